//! Accepting connections, keeping them within limits, and draining them at shutdown.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use hyper::{server::conn::http2, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustix::process::{Resource, getrlimit};
use tokio::{
    net::{TcpListener, TcpStream},
    sync::{oneshot, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout},
};

use super::{budget::Budget, gate::Routes};
use crate::{engine::Queue, store::StoreId};

/// A client's further calls wait on its side until one of these ends.
const MAX_CALLS_PER_CONNECTION: u32 = 1024;
/// Descriptors kept for the store, however many clients call.
const RESERVED_FILES: u64 = 64;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// A peer is pinged after this long in silence, and dropped if it is silent as long again.
const KEEP_ALIVE: Duration = Duration::from_secs(30);
const DRAIN_LIMIT: Duration = Duration::from_secs(3);
const WARN_EVERY: Duration = Duration::from_secs(10);
/// The length of the greeting that an HTTP/2 client opens with.
const PREFACE_BYTES: usize = 24;

pub async fn serve(
    listener: TcpListener,
    queue: Queue,
    store: StoreId,
    max_connections: usize,
    mut stopped: oneshot::Receiver<()>,
) {
    let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let limit = (max_connections as u64).min(files.saturating_sub(RESERVED_FILES)).max(1);
    let (drain, draining) = watch::channel(());
    let routes = Arc::new(Routes::new(queue, store, draining.clone()).await);
    let budget = Budget::default();
    let mut connections = JoinSet::new();
    let mut next_warning = Instant::now();
    loop {
        let accepted = tokio::select! {
            biased;
            _ = &mut stopped => break,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        let trouble = match accepted {
            Ok((stream, _)) if (connections.len() as u64) < limit => {
                let budget = budget.for_connection();
                connections.spawn(connection(stream, routes.clone(), budget, draining.clone()));
                continue;
            }
            Ok(_) => format!("the limit of {limit} is reached"),
            Err(error) => {
                sleep(Duration::from_millis(50)).await;
                error.to_string()
            }
        };
        if Instant::now() >= next_warning {
            tracing::warn!("refusing connections: {trouble}");
            next_warning = Instant::now() + WARN_EVERY;
        }
    }

    tracing::info!("stopping");
    drop(listener);
    routes.stop_serving().await;
    drop(drain);
    // Dropping the set then cuts off what is left: open streams, and peers that do not answer.
    let _ = timeout(DRAIN_LIMIT, async { while connections.join_next().await.is_some() {} }).await;
}

async fn connection(
    stream: TcpStream,
    routes: Arc<Routes>,
    budget: Budget,
    mut draining: watch::Receiver<()>,
) {
    let _ = stream.set_nodelay(true);
    tokio::select! {
        greeted = timeout(HANDSHAKE_LIMIT, preface(&stream)) => if greeted.is_err() { return },
        _ = draining.changed() => return,
    }
    let service = service_fn(move |request| {
        let (routes, budget) = (routes.clone(), budget.clone());
        async move { Ok::<_, Infallible>(routes.call(request, budget).await) }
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

/// Waits for the client's greeting, which hyper would wait for without limit.
async fn preface(stream: &TcpStream) {
    while let Ok(1..PREFACE_BYTES) = stream.peek(&mut [0; PREFACE_BYTES]).await {
        sleep(Duration::from_millis(50)).await;
    }
}
