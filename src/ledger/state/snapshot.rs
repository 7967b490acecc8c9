//! A frozen copy of the state, for other threads to read and for a leader to go back to.

use std::sync::Arc;

use super::{Ledgers, State};
use crate::{
    ledger::{
        FormatVersion, LedgerTime, Outcome, Refusal, Request,
        deleted::DeletedLedgers,
        lists::LedgerId,
        retries::{replies::RepliesSnapshot, sessions::SessionsSnapshot},
    },
    token::Keyring,
};

/// How much is kept for retries.
#[derive(Clone, Copy)]
pub struct RetryCounts {
    pub remembered_replies: u64,
    pub replies_dropped_early: u64,
    pub sessions: u64,
    /// Those that sessions have not acknowledged.
    pub session_replies: u64,
}

/// The state at one moment. Taking it is O(1), and it shares memory with the live state until that
/// changes.
#[derive(Clone)]
pub struct Snapshot {
    pub(in crate::ledger) format: FormatVersion,
    pub(in crate::ledger) now: LedgerTime,
    pub(in crate::ledger) next_id: LedgerId,
    pub ledgers: Ledgers,
    pub(in crate::ledger) deleted: DeletedLedgers,
    pub(in crate::ledger) replies: RepliesSnapshot,
    pub(in crate::ledger) sessions: SessionsSnapshot,
    pub(in crate::ledger) last_incarnation: u64,
    pub(in crate::ledger) keys: Option<Arc<Keyring>>,
    pub retries: RetryCounts,
    replay_cost: u64,
}

impl Snapshot {
    pub fn format(&self) -> FormatVersion {
        self.format
    }

    pub fn replay_cost(&self) -> u64 {
        self.replay_cost
    }

    pub fn now(&self) -> LedgerTime {
        self.now
    }

    /// `None` only before the first key is made.
    pub fn keys(&self) -> Option<&Keyring> {
        self.keys.as_deref()
    }

    /// A state to try a change on. It knows of no retries, and nothing falls due in it.
    pub(super) fn stand_in(&self) -> State {
        let &Self { format, now, next_id, last_incarnation, .. } = self;
        let (ledgers, deleted, keys) =
            (self.ledgers.clone(), self.deleted.clone(), self.keys.clone());
        State { format, now, next_id, ledgers, deleted, last_incarnation, keys, ..State::default() }
    }

    /// What a request would give, with no change made.
    pub fn preview(&self, request: &Request) -> Result<Outcome, Refusal> {
        self.stand_in().preview(request)
    }

    /// Carries out a request on a copy, for the sake of a rehearsal.
    pub fn try_request(&self, request: &Request) {
        let (mut state, mut changes) = (self.stand_in(), Vec::new());
        if state.decide(request, &mut changes).is_ok() {
            state.apply_all(&changes);
        }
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
        for ledger in snapshot.ledgers.iter() {
            state.insert(ledger.clone());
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
            ledgers: self.ledgers.clone(),
            deleted: self.deleted.clone(),
            replies: self.replies.snapshot(),
            sessions: self.sessions.snapshot(),
            last_incarnation: self.last_incarnation,
            keys: self.keys.clone(),
            retries: RetryCounts {
                remembered_replies: self.replies.count(),
                replies_dropped_early: self.replies.dropped_early,
                sessions: self.sessions.count(),
                session_replies: self.sessions.replies(),
            },
            replay_cost: self.replay_cost,
        }
    }
}
