//! When to stand for election: once the leader is silent, and a pre-vote shows that a majority has
//! not heard it either.

use std::time::Duration;

use openraft::ServerState;
use tokio::time::{sleep, sleep_until};

use super::{
    End, LogId, Raft,
    member::{LocalMember, is_majority},
    timers::{ELECTION_TIMEOUT_MILLIS, PRE_VOTE_RETRY_MILLIS},
    transport::{REPORT_LIMIT, Survey},
    wire::Report,
};

/// Returns only if the others say that this member has been removed.
pub async fn run(member: &LocalMember, raft: &Raft) -> End {
    let (leadership, random) =
        (&member.leadership, |it| Duration::from_millis(rand::random_range(it)));
    loop {
        let contact = leadership.last_contact();
        if member.membership().voter_ids().ne([member.node]) {
            sleep_until(contact + random(ELECTION_TIMEOUT_MILLIS)).await;
        }
        while leadership.last_contact() == contact {
            let mut next = PRE_VOTE_RETRY_MILLIS;
            if !leadership.is_here() {
                let survey = member.survey(REPORT_LIMIT).await;
                let mut reports = survey.values().flatten().filter(|it| member.is_fellow(it));
                if reports.any(|report| report.retired.contains(&member.node)) {
                    return End::Removed;
                }
                if raft.server_metrics().borrow().state == ServerState::Leader {
                    // It cannot stand again, and need not once a majority is back.
                    if has_majority(member, &survey, |_| true) {
                        drop(raft.trigger().heartbeat().await);
                    }
                } else if leadership.last_contact() == contact && wins_pre_vote(member, &survey) {
                    drop(raft.trigger().elect().await);
                    next = ELECTION_TIMEOUT_MILLIS;
                }
            }
            sleep(random(next)).await;
        }
    }
}

fn wins_pre_vote(member: &LocalMember, survey: &Survey) -> bool {
    let last = member.log.last();
    let would_vote = |it: &Report| !it.hears_leader && it.last_entry.map(LogId::from) <= last;
    !survey.values().flatten().any(|report| report.leads && member.is_fellow(report))
        && has_majority(member, survey, would_vote)
}

/// Whether this member is fit to lead, and makes a majority with those that `agree`.
fn has_majority(member: &LocalMember, survey: &Survey, agree: impl Fn(&Report) -> bool) -> bool {
    let others = survey.values().flatten().filter(|it| member.is_fellow(it) && agree(it));
    let (ids, membership) =
        (others.map(|it| it.node_id).chain([member.node]).collect(), member.membership());
    let mut configurations = membership.membership().get_joint_config().iter();
    !member.is_full() && configurations.all(|voters| is_majority(voters, &ids))
}
