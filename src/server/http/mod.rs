//! The HTTP port: metrics, health, JSON and the status page. It changes nothing.
//!
//! It has a thread of its own, so that no scrape or page holds up a commit.

mod exposition;
mod map;
mod overview;
mod routes;

use std::{
    convert::Infallible,
    io,
    net::SocketAddr,
    sync::Arc,
    thread::{self, JoinHandle},
    time::Duration,
};

use hyper::{server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::{net::TcpStream, sync::oneshot, task::JoinSet, time::timeout};

pub use self::routes::HttpService;
use super::{
    access::Port,
    transport::listener::{self, HANDSHAKE_LIMIT},
};

const MAX_HEADER_BYTES: usize = 32 << 10;
/// A connection is closed at this age. A reply that is under way gets `HANDSHAKE_LIMIT` more.
const CONNECTION_LIFE: Duration = Duration::from_secs(300);

/// Serves until it is dropped, which closes the port.
pub struct Running(Option<(oneshot::Sender<()>, JoinHandle<()>)>);

impl Drop for Running {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            let _ = thread.join();
        }
    }
}

pub fn start(
    listener: std::net::TcpListener,
    limit: usize,
    service: Arc<HttpService>,
) -> io::Result<Running> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = {
        let _inside = runtime.enter();
        listener::adopt(listener)?
    };
    let (stop, stopped) = oneshot::channel::<()>();
    let serve = move || {
        let serve = |stream: TcpStream, address: SocketAddr, tasks: &mut JoinSet<()>| {
            tasks.spawn(connection(stream, address, service.clone()));
        };
        let stopped = async { drop(stopped.await) };
        runtime.block_on(listener::accept(
            listener,
            limit,
            &service.context.metrics,
            stopped,
            serve,
        ));
        runtime.shutdown_background();
    };
    Ok(Running(Some((stop, thread::Builder::new().name("http".into()).spawn(serve)?))))
}

async fn connection(stream: TcpStream, address: SocketAddr, service: Arc<HttpService>) {
    let established = timeout(
        HANDSHAKE_LIMIT,
        service.context.authenticator.handshake(Port::Http, stream, address),
    )
    .await;
    let (stream, peer) = match established {
        Ok(Ok(established)) => established,
        Ok(Err(error)) => return service.context.note_failed_handshake(address, &error),
        Err(_) => return,
    };
    let (service, peer) = (&service, &peer);
    let answer = service_fn(|request: http::Request<hyper::body::Incoming>| async move {
        Ok::<_, Infallible>(service.answer(request.into_parts().0, peer).await)
    });
    let mut connection = std::pin::pin!(
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(HANDSHAKE_LIMIT)
            .max_buf_size(MAX_HEADER_BYTES)
            .serve_connection(TokioIo::new(stream), answer)
    );
    // An error here is the peer's.
    if timeout(CONNECTION_LIFE, connection.as_mut()).await.is_err() {
        connection.as_mut().graceful_shutdown();
        let _ = timeout(HANDSHAKE_LIMIT, connection).await;
    }
}
