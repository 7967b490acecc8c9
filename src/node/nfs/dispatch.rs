//! From a call to its reply: on which thread it runs, and whether it has run before.

use std::{
    io::{self, ErrorKind},
    net::IpAddr,
    time::{Duration, Instant},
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
use crate::node::{handles::keeper::is_outage, lock};

/// A client may try a damaged file many times a second.
const REPORT_DAMAGE_EVERY: Duration = Duration::from_secs(10);

async fn on<T>(threads: &Semaphore, work: impl FnOnce() -> T) -> T {
    let _thread = threads.acquire().await;
    block_in_place(work)
}

impl Server {
    pub(super) async fn answer(&self, client: IpAddr, call: &Call<'_>) -> Reply {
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
                    Err(error) => mountres3::Err(mount::status(self.note(&error))),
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
            Query::Read { .. } | Query::FsStat => on(&self.reads, run).await,
            _ => run(),
        };
        outcome.unwrap_or_else(|error| {
            request.xid.success(&Failure::of_query(query, self.note(&error)))
        })
    }

    /// The error is a reply that asks the client to try again, and so must not be remembered.
    async fn change(
        &self,
        request: &Request<'_>,
        handle: &[u8],
        change: &Change<'_>,
    ) -> Result<Reply, Reply> {
        let threads =
            if matches!(change, Change::Create(..)) { &self.creates } else { &self.changes };
        on(threads, || request.change(handle, change)).await.or_else(|error| {
            let failure = Failure::of_change(change, self.note(&error));
            let reply = request.xid.success(&failure);
            if failure.status == nfsstat3::NFS3ERR_JUKEBOX { Err(reply) } else { Ok(reply) }
        })
    }

    /// Acts on what an error means beyond its call, and returns its status.
    pub(super) fn note(&self, error: &io::Error) -> nfsstat3 {
        if error.kind() == ErrorKind::Other {
            drop(self.failure.set(error.to_string()));
        } else if error.kind() == ErrorKind::InvalidData {
            let mut reported = lock(&self.reported_damage);
            if reported.is_none_or(|at| at.elapsed() >= REPORT_DAMAGE_EVERY) {
                *reported = Some(Instant::now());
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
