//! What a member says of the whole cluster to an operator.

use std::{sync::Arc, time::Duration};

use tokio::{
    runtime::Handle,
    sync::Mutex,
    time::{Instant, timeout},
};

use super::{Leader, member::LocalMember, transport::Survey, upgrade};
use crate::{
    ledger::FormatVersion,
    proto::{GetClusterResponse, Member, MemberState},
};

/// A member that takes longer than this, and than two of its round trips, is shown as down.
pub const REPORT_WAIT: Duration = Duration::from_secs(1);
/// The longest that a caller waits for news of another leader.
const LEADER_WAIT: Duration = Duration::from_secs(8);

/// Callers that come together share one survey, so they cannot flood the other members.
pub struct StatusCache {
    member: Arc<LocalMember>,
    /// The last status, and when its survey began.
    latest: Mutex<Option<(Instant, GetClusterResponse)>>,
    /// Surveys run there, because the connections that they make must outlive a caller's runtime.
    runtime: Handle,
}

impl StatusCache {
    pub(super) fn new(member: Arc<LocalMember>) -> Self {
        Self { member, latest: Mutex::default(), runtime: Handle::current() }
    }

    /// This member's own view, without the list of members, for which it would have to ask them.
    pub fn own(&self) -> GetClusterResponse {
        let LocalMember { node, raft, leadership, .. } = &*self.member;
        GetClusterResponse {
            store_id: self.member.cluster_id().map(|id| id.to_string()).unwrap_or_default(),
            node_id: *node,
            leader_id: self.id_of(leadership.leader()),
            term: raft.get().map_or(0, |raft| raft.metrics().borrow().current_term),
            ..GetClusterResponse::default()
        }
    }

    fn id_of(&self, leader: Leader) -> u64 {
        match leader {
            Leader::Here { .. } | Leader::Yielding { .. } => self.member.node,
            Leader::There(id) => id,
            Leader::None => 0,
        }
    }

    pub async fn until_leader_is_not(&self, known: u64) {
        let mut leaders = self.member.leadership.subscribe();
        drop(timeout(LEADER_WAIT, leaders.wait_for(|&it| self.id_of(it) != known)).await);
    }

    pub async fn whole(&self) -> GetClusterResponse {
        let (asked, mut latest) = (Instant::now(), self.latest.lock().await);
        if let Some((_, status)) = latest.as_ref().filter(|(begun, _)| *begun >= asked) {
            return status.clone();
        }
        let (begun, member) = (Instant::now(), self.member.clone());
        let survey = self.runtime.spawn(async move { member.survey(REPORT_WAIT).await });
        let mut survey = survey.await.unwrap_or_default();
        survey.insert(self.member.node, Ok(self.member.report()));
        let addresses = self.member.addresses().into_iter();
        let members = addresses.map(|(id, address)| self.describe(id, address, &survey)).collect();
        let status = GetClusterResponse {
            members,
            format_version: if self.member.has_state() { self.member.format().0 } else { 0 },
            upgrade_available: upgrade::is_available(&self.member, &survey),
            ..self.own()
        };
        latest.insert((begun, status)).1.clone()
    }

    fn describe(&self, node_id: u64, address: String, survey: &Survey) -> Member {
        let leading = survey.values().flatten().filter(|it| it.leads && self.member.is_fellow(it));
        let leader = leading.max_by_key(|report| report.term);
        let (membership, report) = (self.member.membership(), survey.get(&node_id));
        let format = FormatVersion::stated(leader.map_or(0, |leader| leader.format_version));
        let down = |problem: &str| (MemberState::Down, problem.to_owned());
        let (state, problem) = match report {
            None => down("it has not been asked yet"),
            Some(Err(cause)) => down(cause),
            Some(Ok(it)) if let Some(problem) = it.problem() => down(problem),
            Some(Ok(it)) if let Some(problem) = it.too_old_for(format) => down(&problem),
            Some(Ok(it)) if it.cluster_id.is_empty() || self.member.cluster_id().is_none() => {
                (MemberState::Joining, String::new())
            }
            Some(Ok(it)) if !self.member.is_fellow(it) => down("it belongs to another cluster"),
            _ if leader.is_some_and(|leader| leader.node_id == node_id) => {
                (MemberState::Leader, String::new())
            }
            _ if membership.voter_ids().any(|id| id == node_id) => {
                (MemberState::Follower, String::new())
            }
            _ if membership.membership().get_node(&node_id).is_some_and(|it| it.is_learner) => {
                (MemberState::Learner, String::new())
            }
            _ => (MemberState::Joining, String::new()),
        };
        let seat =
            leader.and_then(|leader| leader.seats.iter().find(|seat| seat.node_id == node_id));
        let report = report.and_then(|it| it.as_ref().ok());
        Member {
            node_id,
            address,
            state: state.into(),
            lag: seat.and_then(|seat| seat.lag),
            problem,
            server_version: report.map(|it| it.server_version.clone()).unwrap_or_default(),
            newest_format_version: report.map_or(0, |it| it.newest_format().0),
        }
    }
}
