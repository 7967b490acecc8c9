//! A fixed address in front of servers that come and go, which can also lose replies.

use std::sync::{Arc, Mutex};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::watch,
};

use super::Server;

#[derive(Default)]
struct Route {
    target: String,
    lose_replies: bool,
}

pub struct Proxy {
    pub address: String,
    route: Arc<Mutex<Route>>,
    cuts: watch::Sender<()>,
}

impl Proxy {
    pub async fn to(server: &Server) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let proxy = Self {
            address: listener.local_addr().unwrap().to_string(),
            route: Arc::default(),
            cuts: Default::default(),
        };
        proxy.lead_to(server);
        let (route, cuts) = (proxy.route.clone(), proxy.cuts.clone());
        tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                let (relayed, mut cut) = (relay(client, route.clone()), cuts.subscribe());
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

    /// Also stops losing replies.
    pub fn lead_to(&self, server: &Server) {
        *self.route.lock().unwrap() = Route { target: server.address.clone(), lose_replies: false };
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

    pub fn lose_replies(&self) {
        self.route.lock().unwrap().lose_replies = true;
    }
}

async fn relay(mut client: TcpStream, route: Arc<Mutex<Route>>) -> io::Result<()> {
    let target = route.lock().unwrap().target.clone();
    let mut server = TcpStream::connect(target).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
        (client.split(), server.split());
    let replies = async {
        let mut buffer = vec![0; 1 << 16];
        while let count @ 1.. = from_server.read(&mut buffer).await? {
            if !route.lock().unwrap().lose_replies {
                to_client.write_all(&buffer[..count]).await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        ended = io::copy(&mut from_client, &mut to_server) => ended.map(drop),
        ended = replies => ended,
    }
}
