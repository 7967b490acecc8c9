//! Several servers as one, on openraft.
//!
//! The leader's writer decides each batch, and its [`committer`] makes the changes one entry of the
//! log, which every member applies to its state machine. Raft and the calls between members run on
//! the server's thread. `docs/design.md` has the reasons.

mod bootstrap;
mod committer;
mod confirmations;
mod election;
mod handover;
mod heartbeat;
mod leadership;
mod member;
mod membership;
mod startup;
mod status;
mod storage;
mod timers;
mod transport;
mod upgrade;

#[cfg(any(test, fuzzing))]
pub mod fuzz;
#[cfg(test)]
pub mod simulated;
#[cfg(test)]
mod tests;

use std::sync::{Arc, atomic::Ordering::Relaxed};

use tokio::sync::watch;
pub use {
    leadership::Leader,
    membership::{MembershipChanges, Refused},
    startup::{Member, blank_hard_state},
    storage::{Replayed, replay},
    timers::{DEFAULT_ELECTION_TIMEOUT, ELECTION_TIMEOUTS, Timers},
    transport::{Dial, PeerChannel, PeerConnection, wire},
    upgrade::{log_available, log_unused_option},
};

use self::{
    confirmations::Confirmations,
    member::LocalMember,
    status::StatusCache,
    storage::{Commands, MemberInfo},
    transport::RaftServer,
};
use crate::{engine::Views, store::StoreId};

/// Learners and members that are still joining count too.
pub const MAX_MEMBERS: usize = 9;
const MAX_ADDRESS_BYTES: usize = 260;

openraft::declare_raft_types!(
    pub Types: D = storage::Commit, R = (), Node = MemberInfo, SnapshotData = storage::MemberSnapshot,
    AsyncRuntime = timers::Untimed
);

type Raft = openraft::Raft<Types>;
pub type Entry = openraft::Entry<Types>;
pub type LogId = openraft::LogId<u64>;
type Vote = openraft::Vote<u64>;
type Membership = openraft::Membership<u64, MemberInfo>;
/// A membership, and the entry that made it.
type StoredMembership = openraft::StoredMembership<u64, MemberInfo>;
type Metrics = openraft::RaftMetrics<u64, MemberInfo>;
type StorageError = openraft::StorageError<u64>;

/// Why a member cannot go on.
pub enum End {
    Removed,
    Failed(String),
}

/// One running member.
pub struct Cluster {
    member: Arc<LocalMember>,
    commands: Commands,
    pub raft_server: RaftServer,
    pub membership: MembershipChanges,
    pub status: StatusCache,
    pub confirmations: Arc<Confirmations>,
}

/// Checks a node id, and that its address is `HOST:PORT`.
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
        self.member.cluster_id()
    }

    pub fn leader(&self) -> watch::Receiver<Leader> {
        self.member.leadership.subscribe()
    }

    pub fn log_bytes(&self) -> u64 {
        self.member.log.bytes()
    }

    /// Whether this member has any of the cluster's state yet.
    pub fn has_state(&self) -> bool {
        self.member.has_state()
    }

    /// Whether the `views` come to show, within a few seconds, all that the cluster has committed by now.
    pub async fn catch_up(&self, views: &Views) -> bool {
        let (member, Some(raft)) = (&self.member, self.member.raft.get()) else { return false };
        if member.leadership.is_here() {
            return self.confirmations.are_current(views).await;
        }
        let survey = member.survey(transport::CALL_LIMIT).await;
        let leaders = survey.values().flatten().filter(|it| it.leads && member.is_fellow(it));
        let Some(last) = leaders.filter_map(|it| it.last_entry.map(LogId::from)).max() else {
            return false;
        };
        let wait = raft.wait(Some(transport::CALL_LIMIT));
        wait.applied_index_at_least(Some(last.index), "catching up").await.is_ok()
    }

    /// For a member that is about to stop: it hands over if it leads, and stands no more.
    pub async fn step_down(&self) {
        self.member.is_stopping.store(true, Relaxed);
        // A leader may just have asked this member to take over.
        let (leadership, mut leaders) = (&self.member.leadership, self.leader());
        if leadership.is_electing() {
            let elected = leaders.wait_for(|_| !leadership.is_electing());
            drop(tokio::time::timeout(DEFAULT_ELECTION_TIMEOUT, elected).await);
        }
        if leadership.is_here() && !self.member.is_sole_voter() {
            self.membership.step_down().await;
        }
    }

    /// A new connection to a member, apart from the one that Raft uses.
    pub fn connect(&self, id: u64) -> Option<PeerConnection> {
        let (_, address) = self.member.addresses().into_iter().find(|member| member.0 == id)?;
        Some(PeerConnection::new(address, self.member.peers.dial.clone()))
    }
}
