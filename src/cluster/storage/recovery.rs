//! Applying at a start the part of a member's log that is known to be committed.
//!
//! Raft would apply the whole log at once after an election, with all of it in memory beside the
//! state that it makes. Here each entry is freed as it is applied.

use std::collections::BTreeMap;

use openraft::EntryPayload;

use super::{Commit, StateMachine, bytes_of};
use crate::{cluster::Entry, store::Error};

/// Moves committed entries from the front of `entries` into `machine`, until `kept_bytes` are left.
///
/// A leader decides an entry on commits that it has applied. So whatever becomes of that entry, it
/// shows that the commits which it follows had a majority.
pub fn apply_committed(
    machine: &mut StateMachine,
    entries: &mut BTreeMap<u64, Entry>,
    kept_bytes: u64,
) -> Result<(), Error> {
    // Until a snapshot has come, the state is not the one that the entries apply to.
    if machine.applied.entry.is_none() {
        return Ok(());
    }
    let follows = |entry: &Entry| match &entry.payload {
        EntryPayload::Normal(commit) if *commit != Commit::BARRIER => Some(commit.follows),
        _ => None,
    };
    let committed = entries.values().filter_map(follows).max().unwrap_or(0);
    let mut bytes: u64 = entries.values().map(bytes_of).sum();
    while machine.applied.commits < committed
        && bytes > kept_bytes
        && let Some((_, entry)) = entries.pop_first()
    {
        bytes -= bytes_of(&entry);
        machine.apply(entry)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use openraft::CommittedLeaderId;

    use super::*;
    use crate::{
        cluster::{LogId, storage::Applied},
        ledger::State,
    };

    #[test]
    fn only_entries_that_a_later_one_follows_are_applied() {
        let id = |index| LogId::new(CommittedLeaderId::new(1, 1), index);
        let start = || {
            StateMachine::new(
                State::default(),
                Applied { entry: Some(id(0)), ..Applied::default() },
            )
        };
        let commit = |follows| Commit { follows, ..start().propose(&[]) };
        let log = [commit(0), Commit::BARRIER, commit(1), commit(1), commit(2), Commit::BARRIER];
        let entries = (1..).zip(log).map(|(index, commit)| {
            (index, Entry { log_id: id(index), payload: EntryPayload::Normal(commit) })
        });
        let (mut machine, mut entries) = (start(), BTreeMap::from_iter(entries));

        apply_committed(&mut machine, &mut entries, u64::MAX).unwrap();
        assert_eq!(entries.len(), 6);
        apply_committed(&mut machine, &mut entries, 0).unwrap();
        assert_eq!((machine.applied.commits, machine.applied.entry), (2, Some(id(3))));
        assert_eq!(Vec::from_iter(entries.into_keys()), [4, 5, 6]);
    }
}
