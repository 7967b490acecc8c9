//! Several servers as one, on openraft.
//!
//! The leader's writer decides each batch, and its [`committer`] makes the changes one entry of the
//! log, which every member applies to its state machine. Raft and the calls between members run on
//! the server's thread. `docs/design.md` has the reasons.

mod bootstrap;
mod committer;
mod election;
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

#[cfg(test)]
pub mod simulated;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use tokio::sync::watch;
pub use {
    leadership::Leader,
    membership::Refused,
    startup::{Member, blank_hard_state},
    storage::{Replayed, replay},
    transport::{Dial, PeerChannel, PeerConnection, wire},
    upgrade::{log_available, log_unused_option},
};

use self::{
    member::LocalMember,
    membership::MembershipChanges,
    status::StatusCache,
    storage::{Commands, MemberInfo},
    transport::RaftServer,
};
use crate::{store::StoreId, sync::lock};

/// With those that are still joining.
pub const MAX_MEMBERS: usize = 9;
const MAX_ADDRESS_BYTES: usize = 260;

openraft::declare_raft_types!(
    pub Types: D = storage::Commit, R = (), Node = MemberInfo, SnapshotData = storage::MemberSnapshot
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

    /// A new connection to a member, apart from the one that Raft uses.
    pub fn connect(&self, id: u64) -> Option<PeerConnection> {
        let (_, address) = self.member.addresses().into_iter().find(|member| member.0 == id)?;
        Some(PeerConnection::new(address, self.member.peers.dial.clone()))
    }
}
