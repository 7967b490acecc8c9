//! Several servers as one, on openraft.
//!
//! The leader's [`writer`] decides each batch and commits its changes as one entry of the [`log`],
//! which every member applies to its [`machine`]. Raft and the calls between members run on the
//! server's thread. `docs/design.md` has the reasons.

mod inbound;
mod joining;
mod line;
mod log;
mod machine;
mod opening;
mod orders;
mod outbound;
mod peers;
mod roster;
mod status;
mod steward;
mod stored;
mod writer;

#[cfg(test)]
mod tests;

/// The calls between members.
#[allow(clippy::all, dead_code)]
pub mod wire {
    tonic::include_proto!("trove.member.v1");
}

use std::{
    collections::BTreeSet,
    sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError},
};

use tokio::{sync::watch, time::Instant};
pub use {
    line::{Dial, Line, Open},
    machine::{Replayed, replay},
    opening::{Member, blank_annex},
    roster::Refused,
};

use self::{log::SharedLog, orders::Orders, peers::Peers, stored::Seat};
use crate::{proto::GetClusterResponse, store::StoreId};

/// With those that are still joining.
pub const MAX_MEMBERS: usize = 9;
const MAX_ADDRESS_BYTES: usize = 260;

openraft::declare_raft_types!(
    pub Types: D = stored::Commit, R = (), Node = Seat, SnapshotData = machine::Image
);

type Raft = openraft::Raft<Types>;
type Entry = openraft::Entry<Types>;
type LogId = openraft::LogId<u64>;
type Vote = openraft::Vote<u64>;
type Membership = openraft::Membership<u64, Seat>;
/// A membership, and the entry that made it.
type Roster = openraft::StoredMembership<u64, Seat>;
type Metrics = openraft::RaftMetrics<u64, Seat>;
type StorageError = openraft::StorageError<u64>;

/// Where calls can be served, as far as this member knows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    None,
    Here { term: u64 },
    There(u64),
}

/// Why a member cannot go on.
#[derive(Clone)]
pub enum End {
    Removed,
    Failed(String),
}

/// One running member.
pub struct Cluster {
    node: u64,
    /// Of this member's own store.
    store: StoreId,
    /// Whether that was a single server's when it was opened.
    had_data: bool,
    id: OnceLock<StoreId>,
    raft: OnceLock<Raft>,
    log: SharedLog,
    orders: Orders,
    peers: Arc<Peers>,
    leader: watch::Sender<Leader>,
    retired: watch::Receiver<BTreeSet<u64>>,
    ended: watch::Sender<Option<End>>,
    /// The last word from a leader, or from a candidate that got this member's vote.
    contact: Mutex<Instant>,
    /// Notified when a member asks for a report or sends a letter.
    called: tokio::sync::Notify,
    installing: tokio::sync::Mutex<()>,
    /// Held for a change of members.
    changing: tokio::sync::Mutex<()>,
    /// With the time that its survey began.
    latest_status: tokio::sync::Mutex<Option<(Instant, GetClusterResponse)>>,
    runtime: tokio::runtime::Handle,
}

/// A panic under one of these locks ends the server anyway.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub fn check_member(id: u64, address: &str) -> Result<(), String> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:[]".contains(c);
    let authority = address.parse::<http::uri::Authority>().ok();
    if id == 0 {
        Err("0 is not a node id; use 1 or more".into())
    } else if address.len() > MAX_ADDRESS_BYTES {
        Err(format!("the address of member {id} is over {MAX_ADDRESS_BYTES} bytes"))
    } else if !address.chars().all(is_plain)
        || authority.is_none_or(|it| it.port_u16().unwrap_or(0) == 0 || it.host().is_empty())
    {
        Err(format!("{address:?} is not an address for member {id}; write it as HOST:PORT"))
    } else {
        Ok(())
    }
}

impl Cluster {
    /// The store id that clients know every member by. `None` until this one has joined.
    pub fn id(&self) -> Option<StoreId> {
        self.id.get().copied()
    }

    pub fn leader(&self) -> watch::Receiver<Leader> {
        self.leader.subscribe()
    }

    pub fn log_bytes(&self) -> u64 {
        self.log.lock().bytes()
    }

    /// Whether this member has any of the cluster's state yet.
    pub fn has_state(&self) -> bool {
        self.roster().log_id().is_some()
    }

    /// A new connection to a member, apart from the one that Raft uses.
    pub fn line(&self, id: u64) -> Option<Line> {
        let (_, address) = self.members().into_iter().find(|member| member.0 == id)?;
        Some(Line::new(address, self.peers.dial.clone()))
    }
}
