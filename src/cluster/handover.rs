//! Passing leadership to another member without waiting for an election timeout.
//!
//! The leader ends its batch and begins no other. Once its successor has the whole log, it stands
//! at once, and the others vote although they have just heard a leader. Calls are held meanwhile.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use futures_util::StreamExt;
use tokio::time::{Instant, timeout, timeout_at};

use super::{
    Leader, Metrics, Raft, Refused,
    member::LocalMember,
    membership::NO_SUCH_MEMBER,
    status::REPORT_WAIT,
    storage::{Command, Commands},
    transport::{Peer, PeerChannel, Stub},
    wire::{RaftRequest, Report},
};
use crate::{engine::Failure, store::codec};

/// How long the successor has to catch up, and again to take over, beyond round trips and syncs.
pub const STEP_LIMIT: Duration = Duration::from_secs(2);
/// How long to wait for a better successor once a fit one has answered. So a frozen member delays
/// a handover by no more than this.
const CHOICE_WAIT: Duration = Duration::from_millis(50);

pub struct Successor {
    peer: Arc<Peer>,
    report: Report,
}

fn refuse<T>(to: Option<u64>, why: &str) -> Result<T, Refused> {
    let whom = to.map(|id| format!(" to member {id}")).unwrap_or_default();
    Err(Refused::Precondition(format!("leadership cannot be handed over{whom}: {why}")))
}

fn obstacle(member: &LocalMember, report: &Report) -> Option<&'static str> {
    if !member.is_fellow(report) {
        Some("it is not in the cluster")
    } else if report.is_stopping {
        Some("it is stopping")
    } else {
        report.problem()
    }
}

/// The member that is `wanted`, or else the best voter: by newest format, then by how far ahead it
/// is, then by how near.
pub async fn choose(member: &LocalMember, wanted: Option<u64>) -> Result<Successor, Refused> {
    let (true, Some(raft)) = (member.leadership.is_here(), member.raft.get()) else {
        return Err(Failure::NoLeader.into());
    };
    // Raft's metrics do not show a change of members until this member has synced it. Raft itself
    // answers after that sync, which a hung disk never ends.
    let latest = raft.with_raft_state(|it| it.membership_state.effective().clone());
    let Ok(Ok(membership)) = timeout(STEP_LIMIT + member.election_work(), latest).await else {
        return Err(Failure::NoLeader.into());
    };
    // While the voters change, those of the last set are the ones that stay.
    let voters = membership.membership().get_joint_config().last();
    let votes = |id| voters.is_some_and(|it| it.contains(&id));
    if let Some(id) = wanted {
        let Some(info) = membership.membership().get_node(&id) else {
            return refuse(wanted, NO_SUCH_MEMBER);
        };
        if !votes(id) {
            let is_leaving = membership.voter_ids().any(|voter| voter == id);
            let why = if is_leaving { "it is being removed" } else { "it has no vote" };
            return refuse(wanted, why);
        }
        let peer = member.peers.get(id, &info.address);
        return match peer.report(REPORT_WAIT).await {
            Err(cause) => refuse(wanted, &format!("it is down ({cause})")),
            Ok(report) if let Some(why) = obstacle(member, &report) => refuse(wanted, why),
            Ok(report) => Ok(Successor { peer, report }),
        };
    }
    let (mut answers, mut fit, mut deadline) = (member.ask_others(REPORT_WAIT), Vec::new(), None);
    while let Some((id, report)) = match deadline {
        Some(deadline) => timeout_at(deadline, answers.next()).await.unwrap_or_default(),
        None => answers.next().await,
    } {
        let report = report.ok().filter(|it| votes(id) && obstacle(member, it).is_none());
        if let Some((peer, report)) = member.peers.known(id).zip(report) {
            deadline.get_or_insert(Instant::now() + CHOICE_WAIT);
            fit.push(Successor { peer, report });
        }
    }
    let rank = |it: &Successor| {
        (it.report.newest_format(), member.matched(it.peer.id), Reverse(it.peer.round_trip()))
    };
    fit.into_iter().max_by_key(rank).map_or_else(|| refuse(None, "no other voter is up"), Ok)
}

/// Returns the new leader. After an error, this member goes on leading if it can.
pub async fn run(
    member: &LocalMember,
    commands: &Commands,
    Successor { peer, report }: Successor,
) -> Result<u64, Refused> {
    let (Leader::Here { term }, Some(raft)) = (member.leadership.leader(), member.raft.get())
    else {
        return Err(Failure::NoLeader.into());
    };
    let (to, work) = (Some(peer.id), member.election_work() + peer.round_trip() * 2);
    let limit = STEP_LIMIT + work * 2;
    // Before any call is held, so that a member that is far behind costs the callers nothing.
    if timeout(limit, until_caught_up(member, raft, peer.id)).await.is_err() {
        return refuse(to, "it is still catching up");
    }
    let _yielding = member.leadership.begin_yielding(term).ok_or(Failure::NoLeader)?;
    let hand_over = async {
        commands.ask(Command::FinishBatch).await.map_err(|_| "this member is stopping")?;
        until_caught_up(member, raft, peer.id).await;
        let envelope = RaftRequest {
            cluster_id: report.cluster_id,
            store_id: report.store_id,
            format_version: member.format().0,
            body: codec::encoded(&raft.server_metrics().borrow().vote).into(),
            ..RaftRequest::default()
        };
        let ask =
            async |mut stub: Stub, open: PeerChannel| stub.take_over(open.request(envelope)).await;
        let is_old = report.has_slow_call.is_none();
        peer.call(ask)
            .await
            .map_err(|why| if is_old { "its release is too old".into() } else { why })?;
        let mut leaders = member.leadership.subscribe();
        loop {
            if let Leader::There(id) = *leaders.borrow_and_update() {
                return Ok::<_, String>(id);
            }
            drop(leaders.changed().await);
        }
    };
    match timeout(limit, hand_over).await {
        Ok(Ok(leader)) if leader == peer.id => {
            tracing::info!(leader, "handed leadership over");
            Ok(leader)
        }
        Ok(Ok(other)) => refuse(to, &format!("member {other} was elected instead")),
        Ok(Err(why)) => refuse(to, &why),
        Err(_) => refuse(to, "it was not elected in time"),
    }
}

/// Waits until the member has all that the log has now.
async fn until_caught_up(member: &LocalMember, raft: &Raft, id: u64) {
    let last = member.log.last();
    let has_it = |it: &Metrics| it.replication.as_ref().and_then(|it| *it.get(&id)?) >= last;
    drop(raft.metrics().wait_for(has_it).await);
}
