//! When to stand for election: once the leader is silent, and a pre-vote shows that a majority has
//! not heard it either.

use std::{ops::Range, time::Duration};

use futures_util::StreamExt;
use openraft::ServerState;
use tokio::time::{sleep, sleep_until};

use super::{End, LogId, Raft, member::LocalMember, transport::Survey, wire::Report};

const PRE_VOTE_RETRY_MILLIS: Range<u64> = 100..250;

/// Returns only if the others say that this member has been removed.
pub async fn run(member: &LocalMember, raft: &Raft) -> End {
    let leadership = &member.leadership;
    loop {
        let contact = leadership.last_contact();
        if !member.is_sole_voter() {
            // Heartbeats go one at a time, so they come a round trip apart.
            let round_trip = member.peers.round_trip(leader_of(raft));
            sleep_until(contact + leadership.timers().silence() + round_trip * 2).await;
        }
        while leadership.last_contact() == contact {
            if !leadership.is_here() && !leadership.is_electing() {
                let survey = pre_vote(member, raft).await;
                let fellows = || survey.values().flatten().filter(|it| member.is_fellow(it));
                let own = raft.server_metrics().borrow().clone();
                let term = own.vote.leader_id.term;
                if member.is_removed_in(&survey) {
                    return End::Removed;
                } else if own.state == ServerState::Leader {
                    // It cannot stand again, and need not once a majority is back.
                    if has_majority(member, &survey, |_| true) {
                        drop(raft.trigger().heartbeat().await);
                    }
                } else if let Some(leader) = fellows().find(|it| it.leads) {
                    // Its heartbeats wait for a slow sync, or behind a large entry.
                    if (own.current_leader, term) == (Some(leader.node_id), leader.term) {
                        leadership.note_contact();
                    }
                } else if leadership.last_contact() == contact
                    && !leadership.is_electing()
                    && wins(member, &survey)
                {
                    stand(member, raft, term + 1).await;
                }
            }
            sleep(Duration::from_millis(rand::random_range(PRE_VOTE_RETRY_MILLIS))).await;
        }
    }
}

pub async fn stand(member: &LocalMember, raft: &Raft, term: u64) {
    member.begin_election(term);
    drop(raft.trigger().elect().await);
}

fn leader_of(raft: &Raft) -> Option<u64> {
    raft.server_metrics().borrow().current_leader
}

/// Waits for no more answers than decide it, so that a far member delays no failover.
async fn pre_vote(member: &LocalMember, raft: &Raft) -> Survey {
    let (mut survey, leader) = (Survey::new(), leader_of(raft).filter(|&id| id != member.node));
    let mut answers = member.ask_others(member.leadership.timers().pre_vote());
    while let Some((id, report)) = answers.next().await {
        let leads = report.as_ref().is_ok_and(|it| it.leads && member.is_fellow(it));
        survey.insert(id, report);
        if leads || leader.is_none_or(|id| survey.contains_key(&id)) && wins(member, &survey) {
            break;
        }
    }
    survey
}

fn wins(member: &LocalMember, survey: &Survey) -> bool {
    let last = member.log.last();
    let would_vote = |it: &Report| !it.hears_leader && it.last_entry.map(LogId::from) <= last;
    member.may_stand() && has_majority(member, survey, would_vote)
}

/// Whether this member is fit to lead, and makes a majority with those that `agree`.
fn has_majority(member: &LocalMember, survey: &Survey, agree: impl Fn(&Report) -> bool) -> bool {
    let agrees = |it: &Report| member.is_fellow(it) && agree(it);
    member.is_fit()
        && member
            .has_majority_with(|id| survey.get(&id).is_some_and(|it| it.as_ref().is_ok_and(agrees)))
}
