//! The replicated state, and the leader's draft of the next commit.
//!
//! The leader decides a batch on the state itself, and keeps a snapshot to go back to. The entry
//! carries the changes, so a follower never runs the rules, and members of different releases
//! cannot come to disagree.

use openraft::EntryPayload;

use super::{
    Founding,
    format::{self, Applied, Commit},
};
use crate::{
    cluster::{Entry, LogId, StoredMembership},
    ledger::{Change, LedgerTime, Snapshot, State},
    store::{Error, MemberData, codec},
};

/// All that the entries up to one of them amount to: Raft's snapshot.
#[derive(Clone)]
pub struct MemberSnapshot {
    pub applied: Applied,
    pub state: Snapshot,
}

pub struct StateMachine {
    state: State,
    pub applied: Applied,
    pub stored_time: LedgerTime,
    /// The state as of `applied`, while a draft has moved on from it.
    before: Option<Snapshot>,
    proposed: Option<Commit>,
    /// Rises whenever the state changes other than by this member's own drafts.
    pub epoch: u64,
}

impl StateMachine {
    pub fn new(state: State, applied: Applied) -> Self {
        Self { stored_time: state.now(), state, applied, before: None, proposed: None, epoch: 0 }
    }

    /// With the draft, if there is one.
    pub fn state(&self) -> &State {
        &self.state
    }

    /// Without the draft.
    pub fn snapshot(&self) -> MemberSnapshot {
        let state = self.before.clone().unwrap_or_else(|| self.state.snapshot());
        MemberSnapshot { applied: self.applied.clone(), state }
    }

    pub fn draft(&mut self) -> &mut State {
        self.before.get_or_insert_with(|| self.state.snapshot());
        &mut self.state
    }

    /// The commit that makes the draft everyone's state. `changes` are all that it made.
    pub fn propose(&mut self, changes: &[Change]) -> Commit {
        let record = codec::encoded(&(self.state.now(), changes)).into();
        self.proposed.insert(Commit { follows: self.applied.commits, record }).clone()
    }

    pub fn is_proposing(&self) -> bool {
        self.proposed.is_some()
    }

    /// If the draft's commit is applied after all, it is replayed like another leader's.
    pub fn drop_draft(&mut self) {
        (self.proposed, self.epoch) = (None, self.epoch + 1);
        if let Some(before) = self.before.take() {
            self.state = before.into();
        }
    }

    pub fn merge_slice(&mut self) {
        self.state.merge_slice();
    }

    pub fn install(&mut self, snapshot: MemberSnapshot) {
        *self =
            Self { epoch: self.epoch + 1, ..Self::new(snapshot.state.into(), snapshot.applied) };
    }

    /// Founds the cluster as if entry 0 had made this state, so that the others get it as a snapshot.
    pub fn found(&mut self, Founding { membership, format }: Founding) -> Result<LogId, Error> {
        self.state.replay(self.state.now(), &[Change::Upgrade(format)])?;
        let first = LogId::default();
        self.applied.entry = Some(first);
        self.applied.membership = StoredMembership::new(Some(first), membership);
        Ok(first)
    }

    pub fn apply(&mut self, entry: Entry) -> Result<(), Error> {
        self.applied.entry = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Normal(commit) if commit.follows == self.applied.commits => {
                if self.proposed.take().is_some_and(|own| own == commit) {
                    self.before = None;
                } else {
                    self.drop_draft();
                    codec::replay(&mut self.state, &commit.record)?;
                }
                self.applied.commits = commit.follows.saturating_add(1);
                self.stored_time = self.state.now();
            }
            EntryPayload::Membership(next) => {
                let Applied { membership, retired, .. } = &mut self.applied;
                let members = membership.nodes().map(|(&id, _)| id);
                retired.extend(members.filter(|id| next.get_node(id).is_none()));
                *membership = StoredMembership::new(Some(entry.log_id), next);
            }
            EntryPayload::Normal(_) | EntryPayload::Blank => {}
        }
        Ok(())
    }
}

/// What a stopped member's whole log amounts to. Its last entries may never have been committed.
pub struct Replayed {
    pub state: State,
    pub commits: u64,
    /// `None` if it never joined.
    pub identity: Option<format::Identity>,
}

pub fn replay(checkpoint: State, data: MemberData) -> Result<Replayed, Error> {
    let (hard_state, entries) = format::read(data)?;
    // Until a snapshot has come, the image is only what it would have founded a cluster with.
    let state = if hard_state.applied.entry.is_some() { checkpoint } else { State::default() };
    let mut machine = StateMachine::new(state, hard_state.applied);
    for entry in entries.into_values() {
        machine.apply(entry)?;
    }
    machine.state.audit()?;
    Ok(Replayed {
        state: machine.state,
        commits: machine.applied.commits,
        identity: hard_state.identity,
    })
}
