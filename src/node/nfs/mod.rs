//! Serving a volume over NFS version 3, as RFC 1813 has it.
//!
//! A message comes in through `transport`, is decoded by `rpc` and `procedures`, and is handed by
//! `dispatch` to `queries`, `changes` or `mount`.

mod attributes;
mod changes;
mod create;
mod dispatch;
mod following;
#[cfg(all(any(test, fuzzing), feature = "server"))]
pub mod fuzz;
mod handles;
mod listing;
mod mount;
mod permissions;
mod procedures;
mod queries;
mod reply_cache;
mod request;
mod rpc;
mod rules;
mod status;
mod throttle;
mod transport;
mod xdr;

use std::{
    convert::Infallible,
    io,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use nfs3_types::nfs3::writeverf3;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, SetOnce},
    task::block_in_place,
    time::sleep,
};

pub use self::{following::FollowedRules, permissions::Squash, rules::Rules};
use self::{reply_cache::ReplyCache, throttle::Throttle};
use super::{Volume, lock, storage::records::CHUNK_BYTES};
use crate::Grant;

/// Reads, changes and creates each have this many. Creates are apart, as they may wait for the ledger.
const MAX_THREADS: usize = 16;
/// Bounds how long the writes of a client that never commits stay unstable.
const SYNC_EVERY: Duration = Duration::from_secs(5);
/// A client may try a damaged file many times a second.
const REPORT_DAMAGE_EVERY: Duration = Duration::from_secs(10);

#[derive(Clone, Copy)]
pub struct Options {
    pub squash: Squash,
    /// Whether a volume with no export serves nothing, instead of all.
    pub needs_export: bool,
}

struct Server {
    volume: Volume,
    root: Grant,
    port: u16,
    options: Options,
    rules: Arc<FollowedRules>,
    /// Drawn at each start. A client that sees a new one sends its unstable writes again.
    write_verifier: writeverf3,
    replies: Mutex<ReplyCache>,
    reads: Semaphore,
    changes: Semaphore,
    creates: Semaphore,
    damage_log: Throttle,
    /// Why the volume can be served no longer.
    failure: SetOnce<String>,
}

/// Returns only if the disk fails.
pub async fn serve(
    volume: Volume,
    listener: TcpListener,
    rules: Arc<FollowedRules>,
    options: Options,
) -> io::Result<Infallible> {
    let [reads, changes, creates] = [MAX_THREADS; 3].map(Semaphore::new);
    let root = volume.root_id()?;
    let server = Arc::new(Server {
        volume,
        root,
        port: listener.local_addr()?.port(),
        options,
        rules,
        write_verifier: writeverf3(rand::random()),
        replies: Mutex::default(),
        reads,
        changes,
        creates,
        damage_log: Throttle::new(REPORT_DAMAGE_EVERY),
        failure: SetOnce::new(),
    });
    tokio::spawn(server.clone().maintain());
    tokio::select! {
        never = transport::accept(&server, listener) => Ok(never),
        why = server.failure.wait() => Err(io::Error::other(String::clone(why))),
    }
}

impl Server {
    /// Expires cached replies, and makes unstable writes durable.
    async fn maintain(self: Arc<Self>) -> Infallible {
        loop {
            sleep(SYNC_EVERY).await;
            lock(&self.replies).expire(Instant::now());
            let store = self.volume.store();
            // So that FSSTAT shows what deletes have freed.
            let is_full = store.file().room().is_ok_and(|it| it.usable_bytes() < CHUNK_BYTES);
            if let Err(error) =
                block_in_place(|| if is_full { store.find_room() } else { store.sync() })
            {
                self.handle_error(&error);
            }
        }
    }
}
