//! Keeping request ids fair on a store of format 1, which has no field for a reply's [`Account`].
//!
//! The server that decided a change knows the account. One that reads the change back has to make
//! do: in a commit it goes by the edits before the reply, and in an image by the low bits of the
//! reply's time, which release 0.1 keeps and is not disturbed by.

use std::time::Duration;

use super::{SenderId, replies::Account};
use crate::ledger::{
    Change, LedgerTime, Outcome,
    format::change::{Edit, Extents},
};

/// About a millisecond of the time: one bit for a pinned reply, and the rest for the sender.
const TAG: u64 = (1 << 20) - 1;

fn nanos(time: LedgerTime) -> u64 {
    time.since(LedgerTime::START).as_nanos() as u64
}

fn time_of(nanos: u64) -> LedgerTime {
    LedgerTime::START + Duration::from_nanos(nanos)
}

pub fn tagged(time: LedgerTime, Account { sender, is_pinned }: Account) -> LedgerTime {
    time_of(nanos(time) & !TAG | (sender.0 << 1 | u64::from(is_pinned)) & TAG)
}

/// The time is never earlier than the one that was tagged.
pub fn untagged(time: LedgerTime) -> (Account, LedgerTime) {
    let tag = nanos(time) & TAG;
    (Account { sender: SenderId(tag >> 1), is_pinned: tag & 1 == 1 }, time_of(nanos(time) | TAG))
}

/// For a reply of which nothing else is known. What may be unsafe to repeat is taken to be.
pub fn account_of(outcome: &Outcome) -> Account {
    let is_safe =
        matches!(outcome, Outcome::Granted(_) | Outcome::Signed(_) | Outcome::Reconciled(_));
    Account { sender: SenderId(0), is_pinned: !is_safe }
}

/// For a reply that follows `last` in a commit.
pub fn account_after(last: Option<&Change>, outcome: &Outcome) -> Account {
    let is_pinned = account_of(outcome).is_pinned;
    let Some(Change::Edit(ledger, edit)) = last else {
        // A look-up that found its handle, and took no reference, makes no edit.
        let is_pinned = is_pinned && !matches!(outcome, Outcome::Found(_));
        return Account { sender: SenderId(0), is_pinned };
    };
    let (kind, is_pinned) = match (edit, outcome) {
        (Edit::Free(none), _) if none.is_empty() => (0, true),
        // An unmarked free named generations, or is of release 0.1, which marks none.
        (Edit::Free(_) | Edit::FreeToOverflow(_), Outcome::Number(1..)) => (1, false),
        (Edit::SetReferences(..), _) => (0, true),
        (_, Outcome::Found(_)) => (2, false),
        (Edit::Own(Some(owner), _) | Edit::Reconcile { owner, .. }, _) => {
            (owner.0.wrapping_add(3), is_pinned)
        }
        _ => (0, is_pinned),
    };
    let digest = xxhash_rust::xxh3::xxh3_64_with_seed(&kind.to_le_bytes(), ledger.0);
    Account { sender: SenderId::from_halves(ledger.0.wrapping_add(1), digest), is_pinned }
}

/// As much of one request's changes as format 1 can hold. The rest lives only in the leader's memory.
/// A free of nothing, which release 0.1 passes over, marks the reply to a free as pinned.
pub fn store(made: impl IntoIterator<Item = Change>, stored: &mut Vec<Change>) {
    let mut freed_in = None;
    for change in made {
        match change {
            Change::Edit(_, Edit::Heard(..)) => {}
            Change::RememberFor(account, id, outcome) => {
                let marked = freed_in.filter(|_| account.is_pinned);
                stored.extend(marked.map(|it| Change::Edit(it, Edit::Free(Extents::new()))));
                stored.push(Change::Remember(id, outcome));
            }
            Change::Edit(ledger, Edit::Free(_) | Edit::FreeToOverflow(_)) => {
                freed_in = Some(ledger);
                stored.push(change);
            }
            _ => stored.push(change),
        }
    }
}
