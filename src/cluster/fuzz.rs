//! A fuzz target for what members send each other and keep in their logs. A snapshot is a backup,
//! which has a target of its own.

use std::collections::BTreeMap;

use openraft::{
    CommittedLeaderId, EntryPayload,
    raft::{AppendEntriesRequest, AppendEntriesResponse, VoteRequest, VoteResponse},
};

use super::{
    Entry, LogId, MemberInfo, Types, Vote,
    storage::{self, Applied, Commit, HardState, Record, StateMachine},
};
use crate::{
    fuzzing::{Target, join, sample::Sample, split},
    ledger::State,
    store::{MemberData, codec},
};

/// A byte that names a sample, and then the body of a message, or a member's part of a store.
pub const MEMBER_MESSAGE: Target = Target {
    name: "member_message",
    run: |input| {
        let Some((sample, body)) = Sample::named_by(input) else { return false };
        let Some(state) = append(sample, body).or_else(|| replay(sample, body)) else {
            return is_another_message(body);
        };
        sample.serve(state);
        true
    },
    seeds: || {
        let append = Sample::seeds(|sample| {
            let (vote, prev_log_id, entries) = (vote(), Some(id(0)), entries(sample));
            let leader_commit = prev_log_id;
            let request =
                AppendEntriesRequest::<Types> { vote, prev_log_id, entries, leader_commit };
            codec::encoded(&request)
        });
        let log = Sample::seeds(|sample| {
            let hard_state = HardState { applied: applied(), ..HardState::default() };
            let records =
                [Record::Vote(vote()), Record::Append(entries(sample)), Record::Truncate(7)];
            join(
                [codec::encoded(&hard_state)].into_iter().chain(records.iter().map(codec::encoded)),
            )
        });
        let others = [
            codec::encoded(&VoteRequest::new(vote(), Some(id(3)))),
            codec::encoded(&(vote(), applied())),
            codec::encoded(&AppendEntriesResponse::HigherVote(vote())),
        ];
        [append, log, others.map(|body| [vec![0], body].concat()).into()].concat()
    },
};

fn append(sample: &Sample, body: &[u8]) -> Option<State> {
    let request: AppendEntriesRequest<Types> = codec::decode(body, "").ok()?;
    if !storage::is_sound(request.prev_log_id, &request.entries) {
        return None;
    }
    let mut machine = StateMachine::new(sample.state.clone().into(), applied());
    for entry in request.entries {
        machine.apply(entry).ok()?;
    }
    Some(State::from(machine.snapshot().state)).filter(|state| state.audit().is_ok())
}

fn replay(sample: &Sample, body: &[u8]) -> Option<State> {
    let mut parts = split(body).0.into_iter().map(Vec::from);
    let data = MemberData { raft_state: parts.next()?, records: parts.collect() };
    Some(storage::replay(sample.state.clone().into(), data).ok()?.state)
}

fn is_another_message(body: &[u8]) -> bool {
    codec::decode::<VoteRequest<u64>>(body, "").is_ok()
        || codec::decode::<VoteResponse<u64>>(body, "").is_ok()
        || codec::decode::<AppendEntriesResponse<u64>>(body, "").is_ok()
        || codec::decode::<(Vote, Applied)>(body, "")
            .is_ok_and(|(_, applied)| storage::is_sound(applied.entry, &[]))
}

fn id(index: u64) -> LogId {
    LogId::new(CommittedLeaderId::new(1, 1), index)
}

fn vote() -> Vote {
    Vote::new_committed(1, 1)
}

fn applied() -> Applied {
    Applied { entry: Some(id(0)), ..Applied::default() }
}

fn entries(sample: &Sample) -> Vec<Entry> {
    let member = MemberInfo { address: "a:1".into(), ..MemberInfo::default() };
    let membership = EntryPayload::Membership(BTreeMap::from([(1, member)]).into());
    let commits = (0..).zip(&sample.commits).map(|(follows, record)| {
        EntryPayload::Normal(Commit { follows, record: record.clone().into() })
    });
    let payloads = [EntryPayload::Blank, membership].into_iter().chain(commits);
    (1..).zip(payloads).map(|(index, payload)| Entry { log_id: id(index), payload }).collect()
}
