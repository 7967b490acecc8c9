//! From a call to its reply: on which thread it runs, and whether it has run before.

use std::{
    io::{self, ErrorKind},
    net::IpAddr,
    time::Instant,
};

use nfs3_types::{
    mount::{mountlist, mountres3},
    nfs3::nfsstat3,
    portmap::IPPROTO_TCP,
    xdr_codec::Void,
};
use tokio::{sync::Semaphore, task::block_in_place};

use super::{
    Server, mount,
    procedures::{Change, Procedure, Query, version_of},
    request::Request,
    rpc::{Call, Reply},
    status::{self, Failure},
};
use crate::node::{handles::errors::is_outage, lock};

/// Runs blocking work once one of `threads` is free.
async fn run_blocking<T>(threads: &Semaphore, work: impl FnOnce() -> T) -> T {
    let _thread = threads.acquire().await;
    block_in_place(work)
}

impl Server {
    pub(super) async fn answer(&self, client: IpAddr, call: &Call) -> Reply {
        let (xid, user) = (call.xid, self.options.squash.apply(call.user.as_ref()));
        let request = || Request { server: self, xid, client, user, rules: self.rules.current() };
        match Procedure::decode(call) {
            Err(why) => xid.failure(why),
            Ok(Procedure::Null) => xid.success(&Void),
            Ok(Procedure::GetPort(it)) => {
                let is_served = version_of(it.prog).is_some() && it.prot == IPPROTO_TCP;
                xid.success(&if is_served { u32::from(self.port) } else { 0 })
            }
            Ok(Procedure::ListMounts) => xid.success(&mountlist::default()),
            Ok(Procedure::ListExports) => {
                self.rules.catch_up().await;
                xid.success(&request().exports())
            }
            Ok(Procedure::Mount(path)) => {
                self.rules.catch_up().await;
                xid.success(&match request().mount(path) {
                    Ok(mounted) => mountres3::Ok(mounted),
                    Err(error) => mountres3::Err(mount::status(self.handle_error(&error))),
                })
            }
            Ok(Procedure::Query(handle, query)) => self.query(&request(), handle, &query).await,
            Ok(Procedure::Change(handle, change @ Change::Commit)) => {
                self.change(&request(), handle, &change).await.unwrap_or_else(|put_off| put_off)
            }
            Ok(Procedure::Change(handle, change)) => {
                let outcome = lock(&self.replies).outcome(client, call, Instant::now());
                let request = request();
                let reply =
                    outcome.get_or_try_init(|| self.change(&request, handle, &change)).await;
                reply.cloned().unwrap_or_else(|put_off| put_off)
            }
        }
    }

    async fn query(&self, request: &Request<'_>, handle: &[u8], query: &Query<'_>) -> Reply {
        let run = || request.query(handle, query);
        // The others read only the index, which is mostly in memory.
        let outcome = match query {
            Query::Read { .. } | Query::FsStat => run_blocking(&self.reads, run).await,
            _ => run(),
        };
        outcome.unwrap_or_else(|error| {
            request.xid.success(&Failure::of_query(query, self.handle_error(&error)))
        })
    }

    /// `Err` is a reply that asks the client to try again, and so must not be cached.
    async fn change(
        &self,
        request: &Request<'_>,
        handle: &[u8],
        change: &Change<'_>,
    ) -> Result<Reply, Reply> {
        let threads =
            if matches!(change, Change::Create(..)) { &self.creates } else { &self.changes };
        run_blocking(threads, || request.change(handle, change)).await.or_else(|error| {
            let failure = Failure::of_change(change, self.handle_error(&error));
            let reply = request.xid.success(&failure);
            if failure.status == nfsstat3::NFS3ERR_JUKEBOX { Err(reply) } else { Ok(reply) }
        })
    }

    /// Acts on what an error means beyond its call, and returns its status.
    pub(super) fn handle_error(&self, error: &io::Error) -> nfsstat3 {
        if error.kind() == ErrorKind::Other {
            drop(self.failure.set(error.to_string()));
        } else if error.kind() == ErrorKind::InvalidData {
            if self.damage_log.admit() {
                tracing::error!(
                    cause = error.to_string(),
                    "a call has failed; run `trove-node check`"
                );
            }
        } else if is_outage(error)
            && let Ok(keeper) = self.volume.keeper()
        {
            keeper.note_outage();
        }
        status::of(error)
    }
}
