//! The gRPC port's connections: their limits, and draining them at shutdown.

use std::{
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use prometheus::IntGauge;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, watch},
    time::{sleep, timeout},
};

use super::{
    Budget,
    http2::Http2,
    listener::{HANDSHAKE_LIMIT, accept},
};
use crate::{
    engine::Failure,
    server::{
        access::{Peer, Port},
        gate::Routes,
    },
};

/// A member takes this many beyond its limit, so that clients cannot keep the other members out.
/// Each is closed unless it calls as a member in time.
pub const SPARE_CONNECTIONS: usize = 64;
const SPARE_LIMIT: Duration = Duration::from_secs(1);
const DRAIN_LIMIT: Duration = Duration::from_secs(3);
/// Health and reflection calls on one connection at once. Anyone can make the first kind.
const STANDARD_CALLS: usize = 64;

/// What the calls of one connection share.
pub struct Connection {
    /// No other connection to this process has it.
    pub id: u64,
    pub peer: Peer,
    pub budget: Arc<Budget>,
    /// For its streams of requests.
    pub stream_budget: Arc<Budget>,
    standard_calls: Arc<Semaphore>,
    /// Of a connection beyond the limit, which only a member may keep: whether it has called as one.
    spare: Option<Arc<AtomicBool>>,
}

impl Connection {
    pub fn new_id() -> u64 {
        static LAST: AtomicU64 = AtomicU64::new(0);
        LAST.fetch_add(1, Relaxed) + 1
    }

    pub fn admit_member(&self) {
        if let Some(is_members) = &self.spare {
            is_members.store(true, Relaxed);
        }
    }

    pub fn admit_client(&self) -> Result<(), Failure> {
        self.spare.is_none().then_some(()).ok_or(Failure::Overloaded("it has too many connections"))
    }

    /// A place for a health or reflection call, until it is dropped.
    pub fn standard_call(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let place = self.standard_calls.clone().try_acquire_owned();
        place.map_err(|_| {
            Failure::Overloaded("this connection has too many health or reflection calls")
        })
    }
}

/// `drain` is dropped once `stopped` has completed, which tells the streams to end.
pub async fn serve(
    listener: TcpListener,
    limit: usize,
    (routes, drain): (Routes, watch::Sender<()>),
    stopped: impl Future<Output = ()>,
) {
    let (routes, budgets) = (Arc::new(routes), [Budget::for_calls(), Budget::for_streams()]);
    routes.set_serving(!routes.is_members()).await;
    let spare = if routes.is_members() { SPARE_CONNECTIONS } else { 0 };
    let serve = |stream: TcpStream, address: SocketAddr, open: usize| {
        let (routes, draining) = (routes.clone(), drain.subscribe());
        let (budgets, spare) = (
            budgets.each_ref().map(Budget::sibling),
            (open >= limit).then(Arc::<AtomicBool>::default),
        );
        let served =
            Box::pin(connection(stream, address, routes, (budgets, spare.clone()), draining));
        async move {
            tokio::select! {
                () = served => {}
                () = until_unwelcome(spare) => {}
            }
        }
    };
    let mut connections = tokio::select! {
        connections = accept(listener, limit + spare, &routes.edge.meters, stopped, serve) => connections,
        never = routes.track_health() => match never {},
    };

    tracing::info!("stopping");
    routes.set_serving(false).await;
    drop(drain);
    // Dropping the set then cuts off what is left: open streams, and peers that do not answer.
    let _ = timeout(DRAIN_LIMIT, async { while connections.join_next().await.is_some() {} }).await;
}

/// Returns only for a spare connection that has not called as a member in time.
async fn until_unwelcome(spare: Option<Arc<AtomicBool>>) {
    if let Some(is_members) = spare {
        sleep(SPARE_LIMIT).await;
        if !is_members.load(Relaxed) {
            return;
        }
    }
    std::future::pending().await
}

struct Counted(IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

async fn connection(
    stream: TcpStream,
    address: SocketAddr,
    routes: Arc<Routes>,
    ([budget, stream_budget], spare): ([Arc<Budget>; 2], Option<Arc<AtomicBool>>),
    mut draining: watch::Receiver<()>,
) {
    let counted = Counted(routes.edge.meters.connections.clone());
    counted.0.inc();
    let handshake = async {
        let greeted = routes.edge.guard.greet(Port::Grpc, stream, address).await;
        let note = |error: &_| routes.edge.note_failed_handshake(address, error);
        let (stream, peer) = greeted.inspect_err(note).ok()?;
        // An error here is the peer's: it left, or does not speak HTTP/2.
        Some((Http2::handshake(stream).await.ok()?, peer))
    };
    let (http2, peer) = tokio::select! {
        opened = timeout(HANDSHAKE_LIMIT, handshake) => match opened {
            Ok(Some(opened)) => opened,
            _ => return,
        },
        _ = draining.changed() => return,
    };
    let (id, standard_calls) = (Connection::new_id(), Arc::new(Semaphore::new(STANDARD_CALLS)));
    let connection =
        Arc::new(Connection { id, peer, budget, stream_budget, standard_calls, spare });
    let call = |request| {
        let (routes, connection) = (routes.clone(), connection.clone());
        async move { routes.call(request, &connection).await }
    };
    http2.serve(call, &connection.budget, draining).await;
}
