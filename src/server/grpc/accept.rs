//! Accepting the gRPC port's connections within their limit, and draining them at shutdown.

use std::{
    net::SocketAddr,
    sync::{Arc, OnceLock},
    time::Duration,
};

use prometheus::IntGauge;
use tokio::{
    net::{TcpListener, TcpStream},
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{router::Router, workers::Call};
use crate::server::{
    access::Port,
    descriptors::Shares,
    threads::{Assignment, SocketThreads},
    transport::{
        Budget, Connection,
        http2::Http2,
        listener::{HANDSHAKE_LIMIT, accept},
    },
};

/// A spare connection is closed unless it calls as a member within this time. While half of them are
/// free, one that has not called at all gets the time of a handshake, which a far member needs.
const SPARE_LIMIT: Duration = Duration::from_secs(1);
const DRAIN_LIMIT: Duration = Duration::from_secs(3);

/// `drain` is dropped once `stopped` has completed, which tells the streams to end.
pub async fn serve(
    listener: TcpListener,
    (Shares { clients: limit, spare, .. }, threads): (Shares, Arc<SocketThreads>),
    (router, drain): (Router, watch::Sender<()>),
    stopped: impl Future<Output = ()>,
) {
    let (router, budgets) = (Arc::new(router), [Budget::for_calls(), Budget::for_streams()]);
    router.set_serving(!router.is_member()).await;
    let serve = |stream: TcpStream, address: SocketAddr, tasks: &mut JoinSet<()>| {
        // The thread that serves it has to watch it.
        let Ok(stream) = stream.into_std() else { return };
        let (router, draining, open) = (router.clone(), drain.subscribe(), tasks.len());
        let (is_patient, assignment) = (open < limit + spare / 2, threads.assign());
        let (budgets, spare) =
            (budgets.each_ref().map(Budget::sibling), (open >= limit).then(Arc::default));
        let runtime = assignment.0.runtime.clone();
        let served = Box::pin(connection(
            (stream, address, assignment),
            router,
            (budgets, spare.clone()),
            draining,
        ));
        let task = async move {
            tokio::select! {
                () = served => {}
                () = until_unwelcome(spare, is_patient) => {}
            }
        };
        tasks.spawn_on(task, &runtime);
    };
    let mut connections = tokio::select! {
        connections = accept(listener, limit + spare, &router.context.metrics, stopped, serve) => connections,
        never = router.track_health() => match never {},
    };

    tracing::info!("stopping");
    router.set_serving(false).await;
    drop(drain);
    // Dropping the set then cuts off what is left: open streams, and peers that do not answer.
    let _ = timeout(DRAIN_LIMIT, async { while connections.join_next().await.is_some() {} }).await;
}

/// Returns only for a spare connection that has not called as a member in time.
async fn until_unwelcome(spare: Option<Arc<OnceLock<bool>>>, is_patient: bool) {
    if let Some(is_member) = spare {
        sleep(SPARE_LIMIT).await;
        if is_patient && is_member.get().is_none() {
            sleep(HANDSHAKE_LIMIT - SPARE_LIMIT).await;
        }
        if is_member.get() != Some(&true) {
            return;
        }
    }
    std::future::pending().await
}

/// Counts a connection as open until it is dropped.
struct Counted(IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

async fn connection(
    (stream, address, assignment): (std::net::TcpStream, SocketAddr, Assignment),
    router: Arc<Router>,
    (budgets, spare): ([Arc<Budget>; 2], Option<Arc<OnceLock<bool>>>),
    mut draining: watch::Receiver<()>,
) {
    let counted = Counted(router.context.metrics.connections.clone());
    counted.0.inc();
    // The handshake and its result are boxed, or the task would keep room for both until it ends.
    let handshake = Box::pin(async {
        let stream = TcpStream::from_std(stream).ok()?;
        let established = router.context.authenticator.handshake(Port::Grpc, stream, address).await;
        if let Err(error) = &established {
            router.context.note_failed_handshake(address, error);
        }
        let (stream, peer) = established.ok()?;
        // An error here is the peer's: it left, or does not speak HTTP/2.
        Some((Box::new(Http2::handshake(stream).await.ok()?), peer))
    });
    let (mut http2, peer) = tokio::select! {
        opened = timeout(HANDSHAKE_LIMIT, handshake) => match opened {
            Ok(Some(opened)) => opened,
            Ok(None) => return,
            Err(_) => return router.context.note_slow_handshake(address),
        },
        _ = draining.changed() => return,
    };
    let workers = assignment.0.workers.clone();
    let connection = Arc::new(Connection::new((peer, assignment), budgets, spare));
    let call = |request, responder| {
        let (router, connection) = (router.clone(), connection.clone());
        workers.serve(Call { router, connection, request, responder });
    };
    http2.serve(call, draining).await;
}
