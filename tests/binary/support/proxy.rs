//! A fixed address in front of servers that come and go, which can also lose what passes.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{ReadHalf, WriteHalf},
    },
    sync::watch,
};

use super::Server;

#[derive(Default)]
struct Route {
    target: String,
    lose_requests: bool,
    lose_replies: bool,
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

    /// Also stops losing anything.
    pub fn lead_to(&self, server: &Server) {
        *self.route.lock().unwrap() = Route { target: server.address.clone(), ..Route::default() };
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
    tokio::select! {
        ended = pass(&mut from_client, &mut to_server, || is_silent() || route.lock().unwrap().lose_requests) => ended,
        ended = pass(&mut from_server, &mut to_client, || is_silent() || route.lock().unwrap().lose_replies) => ended,
    }
}

async fn pass(
    from: &mut ReadHalf<'_>,
    to: &mut WriteHalf<'_>,
    loses: impl Fn() -> bool,
) -> io::Result<()> {
    let mut buffer = vec![0; 1 << 16];
    while let count @ 1.. = from.read(&mut buffer).await? {
        if !loses() {
            to.write_all(&buffer[..count]).await?;
        }
    }
    Ok(())
}
