//! The gRPC port's connections: their handshake, their limits, and draining them at shutdown.

use std::{convert::Infallible, io, net::SocketAddr, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use prometheus::IntGauge;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    net::{TcpListener, TcpStream},
    sync::watch,
    time::{sleep, timeout},
};
use tokio_util::either::Either;

use super::{
    Edge,
    access::{Peer, Port},
    budget::Budget,
    gate::Routes,
    listener::{HANDSHAKE_LIMIT, accept},
    members::Standing,
};
use crate::engine::Queue;

/// A client's further calls wait on its side until one of these ends.
const MAX_CALLS_PER_CONNECTION: u32 = 1024;
/// A peer is pinged after this long in silence, and dropped if it is silent as long again.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// A member takes this many beyond its limit, so that clients cannot keep the other members out.
/// Each is closed unless it calls as a member in time.
pub const SPARE_CONNECTIONS: usize = 64;
const SPARE_LIMIT: Duration = Duration::from_secs(1);
const DRAIN_LIMIT: Duration = Duration::from_secs(3);
/// The length of the greeting that an HTTP/2 client opens with.
const PREFACE_BYTES: usize = 24;

pub async fn serve(
    listener: TcpListener,
    limit: usize,
    (queue, standing): (Queue, Standing),
    edge: Edge,
    stopped: impl Future<Output = ()>,
) {
    let spare = standing.cluster().map_or(0, |_| SPARE_CONNECTIONS);
    let (drain, draining) = watch::channel(());
    let routes = Arc::new(Routes::new(queue, standing, edge.clone(), draining.clone()).await);
    let budget = Budget::default();
    let serve = |stream: TcpStream, address: SocketAddr, open: usize| {
        let budget =
            if open < limit { budget.for_connection() } else { budget.for_spare_connection() };
        let served =
            Box::pin(connection(stream, address, routes.clone(), budget.clone(), draining.clone()));
        async move {
            match open < limit {
                true => served.await,
                false => keep_for_member(served, &budget).await,
            }
        }
    };
    let mut connections = tokio::select! {
        connections = accept(listener, limit + spare, &edge.meters, stopped, serve) => connections,
        never = routes.track_health() => match never {},
    };

    tracing::info!("stopping");
    routes.set_serving(false).await;
    drop(drain);
    // Dropping the set then cuts off what is left: open streams, and peers that do not answer.
    let _ = timeout(DRAIN_LIMIT, async { while connections.join_next().await.is_some() {} }).await;
}

async fn keep_for_member(mut served: impl Future<Output = ()> + Unpin, budget: &Budget) {
    if timeout(SPARE_LIMIT, &mut served).await.is_err() && budget.may_stay() {
        served.await;
    }
}

struct Counted(IntGauge);

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}

/// Also waits for the client's greeting, which hyper would wait for without limit.
async fn handshake(
    stream: TcpStream,
    address: SocketAddr,
    edge: &Edge,
) -> io::Result<(impl AsyncRead + AsyncWrite + Unpin + use<>, Peer)> {
    let (stream, peer) = edge.guard.greet(Port::Grpc, stream, address).await?;
    let mut preface = [0; PREFACE_BYTES];
    let stream = match stream {
        Either::Left(plain) => {
            while let 1..PREFACE_BYTES = plain.peek(&mut preface).await? {
                sleep(Duration::from_millis(50)).await;
            }
            Either::Left(plain)
        }
        // TLS cannot peek, so what is read is put back in front.
        Either::Right(mut tls) => {
            tls.read_exact(&mut preface).await?;
            let (rest, out) = tokio::io::split(tls);
            Either::Right(tokio::io::join(io::Cursor::new(preface).chain(rest), out))
        }
    };
    Ok((stream, peer))
}

async fn connection(
    stream: TcpStream,
    address: SocketAddr,
    routes: Arc<Routes>,
    budget: Budget,
    mut draining: watch::Receiver<()>,
) {
    let counted = Counted(routes.edge.meters.connections.clone());
    counted.0.inc();
    let greeted = tokio::select! {
        greeted = timeout(HANDSHAKE_LIMIT, handshake(stream, address, &routes.edge)) => greeted,
        _ = draining.changed() => return,
    };
    let (stream, peer) = match greeted {
        Ok(Ok((stream, peer))) => (stream, Arc::new(peer)),
        Ok(Err(error)) => return routes.edge.note_failed_handshake(address, &error),
        Err(_) => return,
    };
    let service = service_fn(move |request| {
        let (routes, budget, peer) = (routes.clone(), budget.clone(), peer.clone());
        async move { Ok::<_, Infallible>(routes.call(request, budget, &peer).await) }
    });
    let mut connection = pin!(
        http2::Builder::new(TokioExecutor::new())
            .timer(TokioTimer::new())
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            .keep_alive_interval(KEEP_ALIVE)
            .keep_alive_timeout(KEEP_ALIVE)
            // A client may give up on all of its calls at once, when they share a deadline.
            .max_pending_accept_reset_streams(MAX_CALLS_PER_CONNECTION as usize)
            .auto_date_header(false)
            .serve_connection(TokioIo::new(stream), service)
    );
    // An error here is the peer's: it left, or does not speak HTTP/2.
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = draining.changed() => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
