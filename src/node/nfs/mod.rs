//! Serving a volume over NFS version 3, on the nfs3_server crate.

mod attributes;
mod calls;
mod gate;
mod handles;

use std::{io, net::SocketAddr, sync::Arc};

use nfs3_server::tcp::{NFSTcp, NFSTcpListener};
use tokio::{net::TcpListener, sync::SetOnce};

use self::calls::Export;
pub use self::handles::Signing;
use super::Volume;

/// The crate starts each file handle with this, and by default with its start time. It is also the
/// write verifier, which tells clients of a restart. So every write is durable before its reply.
const GENERATION: u64 = 0;

/// Returns only if the disk or the listener fails. A [`Signing`] must have been installed.
pub async fn serve(volume: Volume, listener: TcpListener) -> io::Error {
    let failure = Arc::new(SetOnce::new());
    let serve = async {
        let export = Export::new(volume, failure.clone())?;
        let server =
            NFSTcpListener::bind_with_generation("127.0.0.1:0", export, GENERATION).await?;
        let inner = SocketAddr::new(server.get_listen_ip(), server.get_listen_port());
        tokio::select! {
            ended = server.handle_forever() => ended,
            never = gate::run(listener, inner) => match never {},
            why = failure.wait() => Err(io::Error::other(String::clone(why))),
        }
    };
    serve.await.err().unwrap_or_else(|| io::Error::other("the NFS server has ended"))
}
