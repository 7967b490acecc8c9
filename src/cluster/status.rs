//! What a member says of itself to the others, and of them all to an operator.

use std::{sync::Arc, time::Duration};

use openraft::{CommittedLeaderId, LogIdOptionExt};

use super::{
    Cluster, Leader, LogId, Roster,
    peers::{REPORT_LIMIT, Survey},
    steward::LOYALTY,
    wire::{self, EntryId, Report},
};
use crate::{
    proto::{GetClusterResponse, Member, MemberState},
    store::StoreId,
};

impl From<EntryId> for LogId {
    fn from(id: EntryId) -> Self {
        Self::new(CommittedLeaderId::new(id.term, id.leader), id.index)
    }
}

impl Cluster {
    /// The latest in this member's log. Empty until it has had a snapshot.
    pub(super) fn roster(&self) -> Arc<Roster> {
        self.raft
            .get()
            .map(|raft| raft.server_metrics().borrow().membership_config.clone())
            .unwrap_or_default()
    }

    pub(super) fn report(&self) -> Report {
        let metrics = self.raft.get().map(|raft| raft.metrics().borrow().clone());
        let (roster, last) = (self.roster(), self.log.lock().last());
        let lag = |id: u64| {
            let matched = metrics.as_ref()?.replication.as_ref()?.get(&id)?;
            Some(last.next_index().saturating_sub(matched.next_index()))
        };
        let seats = roster.nodes().map(|(&id, seat)| wire::Seat {
            node_id: id,
            address: seat.address.clone(),
            store_id: seat.store.into(),
            votes: roster.voter_ids().any(|voter| voter == id),
            lag: lag(id),
        });
        Report {
            node_id: self.node,
            store_id: self.store.into(),
            cluster_id: self.id().map(Into::into).unwrap_or_default(),
            server_version: env!("CARGO_PKG_VERSION").into(),
            has_data: self.had_data && self.id().is_none(),
            peers: self.peers.addresses.keys().copied().collect(),
            is_full: self.is_full(),
            leads: matches!(*self.leader.borrow(), Leader::Here { .. }),
            hears_leader: self.silence() < LOYALTY,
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

    /// By the roster or, while there is none, by the options.
    pub(super) fn members(&self) -> Vec<(u64, String)> {
        let address =
            |id: &u64, own: &String| (*id, self.peers.addresses.get(id).unwrap_or(own).clone());
        match self.roster() {
            roster if roster.log_id().is_none() => {
                self.peers.addresses.clone().into_iter().collect()
            }
            roster => roster.nodes().map(|(id, seat)| address(id, &seat.address)).collect(),
        }
    }

    /// Asks all the others for their reports.
    pub(super) async fn survey(&self, limit: Duration) -> Survey {
        let others = self.members().into_iter().filter(|&(id, _)| id != self.node);
        self.peers.survey(others.collect(), limit).await
    }

    /// Whether it comes from the store that has that seat in this cluster.
    pub(super) fn is_fellow(&self, report: &Report) -> bool {
        let seat = self.roster().membership().get_node(&report.node_id).map(|seat| seat.store);
        self.id().is_some_and(|id| report.cluster_id == id.0[..])
            && seat.is_none_or(|store| store == StoreId::of(&report.store_id))
    }

    pub fn own_status(&self) -> GetClusterResponse {
        GetClusterResponse {
            store_id: self.id().map(|id| id.to_string()).unwrap_or_default(),
            node_id: self.node,
            leader_id: match *self.leader.borrow() {
                Leader::Here { .. } => self.node,
                Leader::There(id) => id,
                Leader::None => 0,
            },
            term: self.raft.get().map_or(0, |raft| raft.metrics().borrow().current_term),
            members: Vec::new(),
        }
    }

    /// Callers that come together share one survey, so they cannot flood the other members.
    pub async fn status(self: Arc<Self>) -> GetClusterResponse {
        let (asked, mut latest) = (tokio::time::Instant::now(), self.latest_status.lock().await);
        if let Some((_, status)) = latest.as_ref().filter(|(begun, _)| *begun >= asked) {
            return status.clone();
        }
        let (begun, this) = (tokio::time::Instant::now(), self.clone());
        // There, because the connections that it makes must outlive the caller's runtime.
        let survey = self.runtime.spawn(async move { this.survey(REPORT_LIMIT).await });
        let mut survey = survey.await.unwrap_or_default();
        survey.insert(self.node, Ok(self.report()));
        let members =
            self.members().into_iter().map(|(id, address)| self.member(id, address, &survey));
        let status = GetClusterResponse { members: members.collect(), ..self.own_status() };
        latest.insert((begun, status)).1.clone()
    }

    fn member(&self, node_id: u64, address: String, survey: &Survey) -> Member {
        let leading = survey.values().flatten().filter(|it| it.leads && self.is_fellow(it));
        let leader = leading.max_by_key(|report| report.term);
        let (roster, report) = (self.roster(), survey.get(&node_id));
        let down = |problem: &str| (MemberState::Down, problem.to_owned());
        let (state, problem) = match report {
            None => down("it has not been asked yet"),
            Some(Err(cause)) => down(cause),
            Some(Ok(it)) if it.is_full => down("its disk is full"),
            Some(Ok(it)) if it.cluster_id.is_empty() || self.id().is_none() => {
                (MemberState::Joining, String::new())
            }
            Some(Ok(it)) if !self.is_fellow(it) => down("it belongs to another cluster"),
            _ if leader.is_some_and(|leader| leader.node_id == node_id) => {
                (MemberState::Leader, String::new())
            }
            _ if roster.voter_ids().any(|id| id == node_id) => {
                (MemberState::Follower, String::new())
            }
            _ => (MemberState::Joining, String::new()),
        };
        let seat =
            leader.and_then(|leader| leader.seats.iter().find(|seat| seat.node_id == node_id));
        let version = report.and_then(|it| it.as_ref().ok()).map(|it| it.server_version.clone());
        let (lag, server_version) = (seat.and_then(|seat| seat.lag), version.unwrap_or_default());
        Member { node_id, address, state: state.into(), lag, problem, server_version }
    }
}
