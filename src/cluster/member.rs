//! This member: who it is, and what it knows of the others. The jobs of a member all share this.

use std::{
    collections::BTreeSet,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{Stream, StreamExt, stream::FuturesUnordered};
use openraft::{CommittedLeaderId, LogIdOptionExt};
use tokio::{sync::watch, time::Instant};

use super::{
    LogId, Raft, StoredMembership,
    leadership::{Health, Leadership},
    storage::RaftLog,
    transport::{Peers, Survey},
    wire::{self, EntryId, Report},
};
use crate::{
    ledger::{FormatVersion, RELEASE},
    store::{Room, StoreId},
};

pub struct LocalMember {
    pub node: u64,
    /// The id of this member's own store.
    pub store: StoreId,
    /// Whether that store was a single server's when it was opened.
    pub had_data: bool,
    /// The newest format that its options allow a new cluster.
    pub founding_format: FormatVersion,
    /// The store id that clients know every member by, once this one has joined.
    pub cluster: OnceLock<StoreId>,
    pub raft: OnceLock<Raft>,
    pub log: RaftLog,
    pub peers: Arc<Peers>,
    pub leadership: Leadership,
    /// The node ids of the members that have been removed.
    pub retired: watch::Receiver<BTreeSet<u64>>,
    /// It has been told to stop, and so wants no leadership.
    pub is_stopping: AtomicBool,
    /// It is stopping, and leads no more although nobody has taken over.
    pub has_resigned: AtomicBool,
}

impl Report {
    /// Why the member takes no entries, although it answers.
    pub fn problem(&self) -> Option<&'static str> {
        if self.is_full {
            Some("its disk is full")
        } else if self.is_behind {
            Some("its disk has fallen behind, so it takes no entries until a fold has ended")
        } else {
            None
        }
    }
}

impl From<EntryId> for LogId {
    fn from(id: EntryId) -> Self {
        Self::new(CommittedLeaderId::new(id.term, id.leader), id.index)
    }
}

pub fn is_majority(voters: &BTreeSet<u64>, some: &BTreeSet<u64>) -> bool {
    voters.intersection(some).count() * 2 > voters.len()
}

impl LocalMember {
    pub fn cluster_id(&self) -> Option<StoreId> {
        self.cluster.get().copied()
    }

    /// The latest in this member's log. Empty until it has had a snapshot.
    pub fn membership(&self) -> Arc<StoredMembership> {
        let latest = |raft: &Raft| raft.server_metrics().borrow().membership_config.clone();
        self.raft.get().map(latest).unwrap_or_default()
    }

    pub fn has_state(&self) -> bool {
        self.membership().log_id().is_some()
    }

    pub fn format(&self) -> FormatVersion {
        self.log.format()
    }

    /// Whether it could lead: its disk has room, and it has not resigned.
    pub fn is_fit(&self) -> bool {
        self.log.store().room() != Room::DiskFull && !self.has_resigned.load(Relaxed)
    }

    pub fn votes(&self, id: u64) -> bool {
        self.membership().voter_ids().any(|voter| voter == id)
    }

    pub fn is_sole_voter(&self) -> bool {
        self.membership().voter_ids().eq([self.node])
    }

    pub fn may_stand(&self) -> bool {
        self.votes(self.node) && (!self.is_stopping.load(Relaxed) || self.is_sole_voter())
    }

    /// Whether this member and those that `count` are a majority, also while the voters change.
    pub fn has_majority_with(&self, counts: impl Fn(u64) -> bool) -> bool {
        let membership = self.membership();
        let ids = membership.voter_ids().filter(|&id| id == self.node || counts(id)).collect();
        membership.membership().get_joint_config().iter().all(|voters| is_majority(voters, &ids))
    }

    /// What an election takes beyond its timeout: a vote and a first entry, each a round trip and
    /// two syncs, with the nearest majority.
    pub fn election_work(&self) -> Duration {
        let trips = self
            .membership()
            .voter_ids()
            .map(|id| self.peers.round_trip(Some(id)))
            .collect::<Vec<_>>();
        let suffices = |&trip: &Duration| {
            self.has_majority_with(|id| {
                self.peers.round_trip(Some(id)) <= trip && self.peers.is_up(id)
            })
        };
        let nearest = trips.iter().copied().filter(suffices).min().or(trips.iter().copied().max());
        (nearest.unwrap_or_default() + self.log.syncs().usual() * 2) * 2
    }

    pub fn begin_election(&self, term: u64) {
        self.leadership.begin_election(term, self.election_work());
    }

    /// The last index that a member has, if this one leads and knows.
    pub fn matched(&self, id: u64) -> Option<u64> {
        let metrics = self.raft.get()?.metrics();
        metrics.borrow().replication.as_ref()?.get(&id)?.map(|entry| entry.index)
    }

    pub fn last_index(&self) -> u64 {
        self.log.last().map_or(0, |entry| entry.index)
    }

    pub fn report(&self) -> Report {
        let metrics = self.raft.get().map(|raft| raft.metrics().borrow().clone());
        let (membership, last, room) =
            (self.membership(), self.log.last(), self.log.store().room());
        let lag = |id: u64| {
            let matched = metrics.as_ref()?.replication.as_ref()?.get(&id)?;
            Some(last.next_index().saturating_sub(matched.next_index()))
        };
        let seats = membership.nodes().map(|(&id, info)| wire::Seat {
            node_id: id,
            address: info.address.clone(),
            store_id: info.store.into(),
            votes: membership.voter_ids().any(|voter| voter == id),
            lag: lag(id),
            is_learner: info.is_learner,
        });
        Report {
            node_id: self.node,
            store_id: self.store.into(),
            cluster_id: self.cluster_id().map(Into::into).unwrap_or_default(),
            server_version: RELEASE.into(),
            format_version: self.format().0,
            newest_format_version: FormatVersion::NEWEST.0,
            founding_format_version: self.founding_format.0,
            has_data: self.had_data && self.cluster_id().is_none(),
            peers: self.peers.addresses.keys().copied().collect(),
            is_full: room == Room::DiskFull,
            is_behind: room == Room::Backlog,
            leads: self.leadership.is_here(),
            hears_leader: self.leadership.has_lease() || self.leadership.is_electing(),
            is_stopping: self.is_stopping.load(Relaxed),
            has_slow_call: None,
            term: metrics.as_ref().map_or(0, |it| it.current_term),
            last_entry: last.map(|id| EntryId {
                term: id.leader_id.term,
                leader: id.leader_id.node_id,
                index: id.index,
            }),
            seats: seats.collect(),
            retired: self.retired.borrow().iter().copied().collect(),
        }
    }

    /// Every member's node id and address: by the membership or, while there is none, by the options.
    pub fn addresses(&self) -> Vec<(u64, String)> {
        let address =
            |id: &u64, own: &String| (*id, self.peers.addresses.get(id).unwrap_or(own).clone());
        match self.membership() {
            none if none.log_id().is_none() => self.peers.addresses.clone().into_iter().collect(),
            known => known.nodes().map(|(id, info)| address(id, &info.address)).collect(),
        }
    }

    /// The others' reports as they come. Each is awaited as in [`Peer::report`](super::transport::Peer::report).
    pub fn ask_others(
        &self,
        wait: Duration,
    ) -> impl Stream<Item = (u64, Result<Report, String>)> + Unpin + use<> {
        let others = self.addresses().into_iter().filter(|&(id, _)| id != self.node);
        let ask = |(id, address): (u64, String)| {
            let peer = self.peers.get(id, &address);
            async move { (id, peer.report(wait).await) }
        };
        others.map(ask).collect::<FuturesUnordered<_>>()
    }

    pub async fn survey(&self, wait: Duration) -> Survey {
        self.ask_others(wait).collect().await
    }

    /// Whether a report comes from the store that has that node id in this cluster.
    pub fn is_fellow(&self, report: &Report) -> bool {
        let store = self.membership().membership().get_node(&report.node_id).map(|info| info.store);
        self.cluster_id().is_some_and(|id| report.cluster_id == id.0[..])
            && store.is_none_or(|store| store == StoreId::of(&report.store_id))
    }

    pub fn is_removed_in(&self, survey: &Survey) -> bool {
        survey.values().flatten().any(|it| self.is_fellow(it) && it.retired.contains(&self.node))
    }

    /// What a member that has lost data is told.
    pub fn must_rejoin(&self, loss: &str) -> String {
        format!(
            "member {0} has lost {loss}, so it may not take part under that node id again. Run \
             `trove-ledger cluster remove {0}`, start it on an empty folder with a new --node-id, and \
             run `trove-ledger cluster add` for that (see docs/cluster.md)",
            self.node
        )
    }
}

impl Health for LocalMember {
    fn is_fit(&self) -> bool {
        self.is_fit()
    }

    fn has_quorum(&self, elected: Instant, limit: Duration) -> bool {
        // Raft sends nothing while it syncs.
        let limit = limit + self.log.syncs().usual() * 2;
        self.has_majority_with(|id| {
            let heard = self.peers.last_answer(id).map_or(elected, |it| elected.max(it.into()));
            heard.elapsed() < limit + self.round_trip(id) * 4
        })
    }

    fn round_trip(&self, id: u64) -> Duration {
        self.peers.round_trip(Some(id))
    }
}
