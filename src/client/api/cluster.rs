//! The members of a cluster.

use std::fmt;

use super::reports::unless_empty;
use crate::{
    client::{Client, Error, Options, Result, transport::connection::Connection},
    proto,
};

/// A cluster as one member sees it. A single server has no node id, leader or members.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ClusterStatus {
    /// The store's id, which every member shares. `None` if this one has not joined yet.
    pub store_id: Option<String>,
    /// The member that answered.
    pub node_id: Option<u64>,
    /// The leader, as far as that member knows.
    pub leader_id: Option<u64>,
    /// The Raft term, which rises with each election.
    pub term: u64,
    /// The members, in the order of their node ids.
    pub members: Vec<Member>,
    /// The store's format version. `None` from a member that has not joined, and from release 0.1.
    pub format_version: Option<u32>,
    /// Whether every server is up and can write a newer format. See [`Client::upgrade`].
    pub upgrade_available: bool,
}

/// One member of a cluster.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Member {
    /// The number that it was started with.
    pub node_id: u64,
    /// Where the other members reach it.
    pub address: String,
    /// Its part in the cluster.
    pub state: MemberState,
    /// How many entries of the leader's log it lacks. `None` if there is no leader.
    pub lag: Option<u64>,
    /// Why it is down.
    pub problem: Option<String>,
    /// The release that it runs. `None` if it does not answer.
    pub server_version: Option<String>,
    /// The newest format that it can write. `None` if it does not answer, or release 0.1 was asked.
    pub newest_format_version: Option<u32>,
}

/// A member's part in its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum MemberState {
    /// It serves the calls.
    Leader,
    /// It votes, and forwards calls to the leader.
    Follower,
    /// It answers, and has no vote yet.
    Joining,
    /// It cannot take part.
    Down,
    /// A state that is newer than this client.
    Other,
    /// It keeps a copy and forwards calls, and has no vote until it is promoted.
    Learner,
}

impl fmt::Display for MemberState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Leader => "leader",
            Self::Follower => "follower",
            Self::Joining => "joining",
            Self::Down => "down",
            Self::Learner => "learner",
            Self::Other => "other",
        })
    }
}

impl ClusterStatus {
    /// Asks the server at one of these addresses. Unlike connecting a [`Client`], this works while
    /// the cluster has no leader.
    pub async fn of(addresses: &str, options: Options) -> Result<Self> {
        let connection = Connection::new(addresses, &options)?;
        connection
            .greet(proto::GetClusterRequest::default(), options.wait_for_server)
            .await
            .map(Self::read)
    }

    pub(crate) fn read(message: proto::GetClusterResponse) -> Self {
        let member = |it: proto::Member| Member {
            state: match it.state() {
                proto::MemberState::Leader => MemberState::Leader,
                proto::MemberState::Follower => MemberState::Follower,
                proto::MemberState::Joining => MemberState::Joining,
                proto::MemberState::Down => MemberState::Down,
                proto::MemberState::Learner => MemberState::Learner,
                proto::MemberState::Unspecified => MemberState::Other,
            },
            node_id: it.node_id,
            address: it.address,
            lag: it.lag,
            problem: unless_empty(it.problem),
            server_version: unless_empty(it.server_version),
            newest_format_version: unless_empty(it.newest_format_version),
        };
        Self {
            store_id: unless_empty(message.store_id),
            node_id: unless_empty(message.node_id),
            leader_id: unless_empty(message.leader_id),
            term: message.term,
            members: message.members.into_iter().map(member).collect(),
            format_version: unless_empty(message.format_version),
            upgrade_available: message.upgrade_available,
        }
    }
}

impl Client {
    /// The members, and how far behind each is. It needs no leader.
    pub async fn cluster_status(&self) -> Result<ClusterStatus> {
        self.connection.read(proto::GetClusterRequest::default()).await.map(ClusterStatus::read)
    }

    /// Takes in the server that was started at `address` with this node id, on an empty folder.
    /// Returns once it has caught up and votes. That goes on after a timeout, and a repeat is safe.
    pub async fn add_member(&self, node_id: u64, address: &str) -> Result<()> {
        self.connection
            .repeatable(proto::AddMemberRequest { node_id, address: address.into() })
            .await
            .map(drop)
    }

    /// Like [`add_member`](Self::add_member), for a member that gets no vote and so slows no commit.
    pub async fn add_learner(&self, node_id: u64, address: &str) -> Result<()> {
        let request = proto::AddLearnerRequest { node_id, address: address.into() };
        self.connection.repeatable(request).await.map(drop)
    }

    /// Returns once the learner votes. That goes on after a timeout, and a repeat is safe.
    pub async fn promote_learner(&self, node_id: u64) -> Result<()> {
        self.connection.repeatable(proto::PromoteLearnerRequest { node_id }).await.map(drop)
    }

    /// Makes this member lead or, with `None`, any other than the one that does. Returns the new
    /// leader's node id.
    pub async fn transfer_leader(&self, node_id: Option<u64>) -> Result<u64> {
        // So that a retry does not move it on again.
        let from_node_id = match node_id {
            Some(0) => return Err(Error::invalid("0 is not a node id; use 1 or more".into())),
            Some(_) => 0,
            None => {
                self.store_info().await?;
                self.connection
                    .read(proto::GetClusterRequest { only_self: true, known_leader_id: None })
                    .await?
                    .leader_id
            }
        };
        let request = proto::TransferLeaderRequest { node_id: node_id.unwrap_or(0), from_node_id };
        Ok(self.connection.repeatable(request).await?.leader_id)
    }

    /// The member stops, and its node id can never be used again. A repeat is safe.
    pub async fn remove_member(&self, node_id: u64) -> Result<()> {
        self.connection.repeatable(proto::RemoveMemberRequest { node_id }).await.map(drop)
    }
}
