//! A frozen copy of the state, for other threads to read and for a leader to go back to.

use std::sync::Arc;

use super::State;
use crate::{
    ledger::{
        FormatVersion, Ledger, LedgerTime,
        deleted::DeletedLedgers,
        lists::LedgerId,
        retries::{replies::RepliesSnapshot, sessions::SessionsSnapshot},
    },
    token::Keyring,
};

/// The state at one moment. It shares memory with the live state until that changes.
#[derive(Clone)]
pub struct Snapshot {
    pub(in crate::ledger) format: FormatVersion,
    pub(in crate::ledger) now: LedgerTime,
    pub(in crate::ledger) next_id: LedgerId,
    pub(in crate::ledger) ledgers: Vec<Arc<Ledger>>,
    pub(in crate::ledger) deleted: DeletedLedgers,
    pub(in crate::ledger) replies: RepliesSnapshot,
    pub(in crate::ledger) sessions: SessionsSnapshot,
    pub(in crate::ledger) last_incarnation: u64,
    pub(in crate::ledger) keys: Option<Keyring>,
    replay_cost: u64,
}

impl Snapshot {
    pub fn format(&self) -> FormatVersion {
        self.format
    }

    pub fn replay_cost(&self) -> u64 {
        self.replay_cost
    }
}

/// Its cost follows the remembered replies and the sessions, whose indexes a snapshot does not have.
impl From<Snapshot> for State {
    fn from(snapshot: Snapshot) -> Self {
        let Snapshot { format, now, next_id, deleted, last_incarnation, keys, replay_cost, .. } =
            snapshot;
        let mut state = Self {
            format,
            now,
            next_id,
            deleted,
            replies: snapshot.replies.into(),
            sessions: snapshot.sessions.into(),
            last_incarnation,
            keys,
            replay_cost,
            ..Self::default()
        };
        for ledger in snapshot.ledgers {
            state.insert(Arc::unwrap_or_clone(ledger));
        }
        state
    }
}

impl State {
    pub fn snapshot(&self) -> Snapshot {
        Snapshot {
            format: self.format,
            now: self.now,
            next_id: self.next_id,
            ledgers: self.ledgers.values().cloned().collect(),
            deleted: self.deleted.clone(),
            replies: self.replies.snapshot(),
            sessions: self.sessions.snapshot(),
            last_incarnation: self.last_incarnation,
            keys: self.keys.clone(),
            replay_cost: self.replay_cost,
        }
    }
}
