//! Accepting connections within a limit, for both ports.

use std::{net::SocketAddr, pin::pin, time::Duration};

use tokio::{
    net::{TcpListener, TcpStream},
    task::JoinSet,
    time::sleep,
};

use crate::{server::metrics::Metrics, store::shortage::return_freed_memory};

/// For a peer to do the TLS handshake and open its protocol.
pub const HANDSHAKE_LIMIT: Duration = Duration::from_secs(10);
/// Memory is given back when this many connections have closed, and a quarter of them.
const CLOSED_PER_TRIM: usize = 256;

/// Must be called on the runtime that will accept from it.
pub fn adopt(listener: std::net::TcpListener) -> std::io::Result<TcpListener> {
    // As long a backlog as the system allows. With the usual 128, most of a fleet that connects at
    // once would wait seconds to be tried again.
    rustix::net::listen(&listener, i32::MAX)?;
    listener.set_nonblocking(true)?;
    TcpListener::from_std(listener)
}

/// Until `stopped`, has `serve` add a task for each connection to those of the others. Returns the
/// tasks that still run.
pub async fn accept(
    listener: TcpListener,
    limit: usize,
    metrics: &Metrics,
    stopped: impl Future<Output = ()>,
    serve: impl Fn(TcpStream, SocketAddr, &mut JoinSet<()>),
) -> JoinSet<()> {
    let (mut connections, mut stopped, mut most) = (JoinSet::new(), pin!(stopped), 0);
    loop {
        most = most.max(connections.len());
        if most - connections.len() >= CLOSED_PER_TRIM.max(most / 4) {
            return_freed_memory();
            most = connections.len();
        }
        let accepted = tokio::select! {
            biased;
            () = &mut stopped => return connections,
            Some(_) = connections.join_next() => continue,
            accepted = listener.accept() => accepted,
        };
        let cause = match accepted {
            Ok((stream, address)) if connections.len() < limit => {
                serve(stream, address, &mut connections);
                continue;
            }
            Ok(_) => format!("the limit of {limit} is reached"),
            Err(error) => {
                sleep(Duration::from_millis(50)).await;
                error.to_string()
            }
        };
        if metrics.may_warn("connections") {
            let port = listener.local_addr().ok().map(|address| address.port());
            tracing::warn!(port, cause, "refusing connections");
        }
    }
}
