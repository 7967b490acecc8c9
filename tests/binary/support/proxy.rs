//! A fixed address in front of servers that come and go, which can also lose or slow what passes.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::{mpsc, watch},
    time::{Instant, sleep_until},
};
use trove_ledger::{Client, Ledger};

use super::Server;

#[derive(Default)]
struct Route {
    target: String,
    lose_requests: bool,
    lose_replies: bool,
    /// For requests, and for replies.
    wires: [Wire; 2],
}

/// One direction of a link, which all of its connections share.
#[derive(Clone, Copy, Default)]
struct Wire {
    delay: Duration,
    time_per_byte: Duration,
    /// `None` unless the wire has been slowed.
    busy_until: Option<Instant>,
}

/// What becomes of the bytes of one read.
#[derive(Clone, Copy)]
enum Delivery {
    Lost,
    AtOnce,
    /// The next bytes may be sent once these have `left`.
    Slowed {
        left: Instant,
        arrival: Instant,
    },
}

impl Wire {
    fn send(&mut self, bytes: usize) -> Delivery {
        let Some(busy_until) = self.busy_until else { return Delivery::AtOnce };
        let start = busy_until.max(Instant::now());
        let left = *self.busy_until.insert(start + self.time_per_byte * bytes as u32);
        Delivery::Slowed { left, arrival: left + self.delay }
    }
}

pub struct Proxy {
    pub address: String,
    route: Arc<Mutex<Route>>,
    cuts: watch::Sender<()>,
    silences: watch::Sender<()>,
}

impl Proxy {
    pub async fn to(server: &Server) -> Self {
        let proxy = Self::new().await;
        proxy.lead_to(server);
        proxy
    }

    /// It leads nowhere yet.
    pub async fn new() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            route: Arc::default(),
            cuts: Default::default(),
            silences: Default::default(),
        };
        let (route, cuts, silences) =
            (proxy.route.clone(), proxy.cuts.clone(), proxy.silences.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let relayed = relay(client, route.clone(), silences.subscribe());
                let mut cut = cuts.subscribe();
                tokio::spawn(async move {
                    tokio::select! {
                        _ = relayed => {}
                        _ = cut.changed() => {}
                    }
                });
            }
        });
        proxy
    }

    /// The default ledger of a new client that calls through this proxy.
    pub async fn default_ledger(&self) -> Ledger {
        Client::connect(&self.address).await.unwrap().default_ledger()
    }

    /// Also stops losing anything.
    pub fn lead_to(&self, server: &Server) {
        let route = &mut *self.route.lock().unwrap();
        *route = Route { target: server.address.clone(), wires: route.wires, ..Route::default() };
    }

    /// In each direction.
    pub fn delay(&self, millis: u64) {
        self.slow(|wire| wire.delay = Duration::from_millis(millis));
    }

    pub fn throttle(&self, bytes_per_second: u32) {
        self.slow(|wire| wire.time_per_byte = Duration::from_secs(1) / bytes_per_second);
    }

    pub fn speed_up(&self) {
        self.route.lock().unwrap().wires = Default::default();
    }

    fn slow(&self, change: impl Fn(&mut Wire)) {
        for wire in &mut self.route.lock().unwrap().wires {
            wire.busy_until = Some(Instant::now());
            change(wire);
        }
    }

    /// Call before a server ends: its port may go to another test's server.
    pub fn lead_nowhere(&self) {
        self.route.lock().unwrap().target.clear();
    }

    /// Leads nowhere, and breaks the connections that are open.
    pub fn cut(&self) {
        self.lead_nowhere();
        self.cuts.send_replace(());
    }

    /// Connections stay open and hear nothing, as behind a firewall that drops packets.
    pub fn lose_requests(&self) {
        self.route.lock().unwrap().lose_requests = true;
    }

    /// The connections that are open now pass nothing more, as when a NAT forgets them. New ones work.
    pub fn silence_open_connections(&self) {
        self.silences.send_replace(());
    }

    pub fn is_losing(&self) -> bool {
        let route = self.route.lock().unwrap();
        route.lose_requests || route.lose_replies
    }

    pub fn lose_replies(&self) {
        self.route.lock().unwrap().lose_replies = true;
    }
}

async fn relay(
    mut client: TcpStream,
    route: Arc<Mutex<Route>>,
    silence: watch::Receiver<()>,
) -> io::Result<()> {
    let is_silent = || silence.has_changed().unwrap_or(true);
    let target = route.lock().unwrap().target.clone();
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let send = |direction: usize, bytes| {
        let route = &mut *route.lock().unwrap();
        let is_lost = is_silent() || [route.lose_requests, route.lose_replies][direction];
        if is_lost { Delivery::Lost } else { route.wires[direction].send(bytes) }
    };
    tokio::select! {
        ended = pass(&mut from_client, &mut to_server, |bytes| send(0, bytes)) => ended,
        ended = pass(&mut from_server, &mut to_client, |bytes| send(1, bytes)) => ended,
    }
}

/// Copies one direction of a connection. `send` is given the length of each read.
async fn pass(
    from: &mut ReadHalf<'_>,
    to: &mut WriteHalf<'_>,
    send: impl Fn(usize) -> Delivery,
) -> io::Result<()> {
    let (packets, mut on_the_way) = mpsc::channel(64);
    let read = async {
        let (packets, mut buffer) = (packets, vec![0; 16 << 10]);
        while let Ok(count @ 1..) = from.read(&mut buffer).await {
            let delivery = send(count);
            if matches!(delivery, Delivery::Lost) {
                continue;
            }
            drop(packets.send((buffer[..count].to_vec(), delivery)).await);
            if let Delivery::Slowed { left, .. } = delivery {
                sleep_until(left).await;
            }
        }
        Ok(())
    };
    let write = async {
        while let Some((packet, delivery)) = on_the_way.recv().await {
            if let Delivery::Slowed { arrival, .. } = delivery {
                sleep_until(arrival).await;
            }
            to.write_all(&packet).await?;
        }
        Ok(())
    };
    tokio::try_join!(read, write).map(drop)
}
