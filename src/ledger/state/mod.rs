//! Everything a store holds: the named ledgers, the keys, the replies kept for retries, and the time.

mod apply;
mod decide;
mod keys;
mod lapses;
mod ledgers;
mod schedule;
mod snapshot;

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use smallvec::SmallVec;

use self::schedule::Schedule;
pub use self::{ledgers::Ledgers, snapshot::Snapshot};
use super::{
    Change, FormatVersion, Ledger, LedgerTime, Outcome, Refusal, Request,
    deleted::DeletedLedgers,
    format::change::Edit,
    lists::LedgerId,
    retries::{format_1, replies::Replies, sessions::Sessions},
};
use crate::token::Keyring;

#[derive(Default)]
pub struct State {
    pub(super) format: FormatVersion,
    pub(super) now: LedgerTime,
    pub(super) next_id: LedgerId,
    pub(super) ledgers: Ledgers,
    pub(super) deleted: DeletedLedgers,
    pub(super) replies: Replies,
    pub(super) sessions: Sessions,
    pub(super) last_incarnation: u64,
    pub(super) keys: Option<Arc<Keyring>>,
    /// The last time that a renewal could not have been taken. Not stored.
    excused_at: LedgerTime,
    /// See `replay_cost`. Not stored.
    replay_cost: u64,
    // Indexes of `ledgers`, so that no batch has to look at them all.
    rotations: Schedule,
    lapses: Schedule,
    merging: BTreeSet<LedgerId>,
}

impl State {
    /// With no ledger and no key.
    pub fn empty(format: FormatVersion) -> Self {
        Self { format, ..Self::default() }
    }

    pub fn format(&self) -> FormatVersion {
        self.format
    }

    pub fn now(&self) -> LedgerTime {
        self.now
    }

    pub fn ledger(&self, name: &str) -> Result<&Arc<Ledger>, Refusal> {
        self.ledgers.named(name)
    }

    /// In the order of their names.
    pub fn ledgers(&self) -> impl Iterator<Item = &Arc<Ledger>> {
        self.ledgers.by_name()
    }

    pub fn ledger_count(&self) -> usize {
        self.ledgers.count()
    }

    pub fn remembered_replies(&self) -> u64 {
        self.replies.count()
    }

    pub fn sessions(&self) -> u64 {
        self.sessions.count()
    }

    /// Those that sessions have not acknowledged.
    #[cfg(any(test, fuzzing))]
    #[cfg_attr(fuzzing, allow(dead_code))]
    pub fn session_replies(&self) -> u64 {
        self.sessions.replies()
    }

    #[cfg(test)]
    pub fn replies_dropped_early(&self) -> u64 {
        self.replies.dropped_early
    }

    /// How many extents the changes so far have touched without listing them. It only rises.
    pub fn replay_cost(&self) -> u64 {
        self.replay_cost
    }

    /// The next time that a wait ends. `None` if no delay or lease is running.
    pub fn next_expiry(&self) -> Option<LedgerTime> {
        self.next_delay_end().into_iter().chain(self.next_lapse()).min()
    }

    /// The next time that freed handles have served their delay.
    pub fn next_delay_end(&self) -> Option<LedgerTime> {
        self.rotations.next().into_iter().chain(self.deleted.next_expiry()).min()
    }

    /// The next time that a lease runs out.
    pub fn next_lapse(&self) -> Option<LedgerTime> {
        self.lapses.next()
    }

    /// The next time that `advance` can give memory back. Nothing depends on its being punctual.
    pub fn next_tidying(&self) -> Option<LedgerTime> {
        if self.is_merging() {
            return Some(self.now);
        }
        // A second late, so that one wake-up serves many replies.
        let next = self.replies.next_expiry().into_iter().chain(self.sessions.next_end()).min();
        next.map(|expiry| expiry + Duration::from_secs(1))
    }

    /// Moves time on, does the rotations that are due, and tidies a little.
    pub fn advance(&mut self, now: LedgerTime, changes: &mut Vec<Change>) {
        self.pass_time(now);
        self.rotate_due(changes);
        if let Some(count) = self.sessions.idle(self.now) {
            self.make(Change::EndIdleSessions(count), changes);
        }
        self.merge_slice();
    }

    pub fn is_merging(&self) -> bool {
        !self.merging.is_empty()
    }

    /// Merges a little of a rotated list into a free list, which changes nothing that is stored.
    pub fn merge_slice(&mut self) {
        if let Some(&id) = self.merging.first() {
            self.with_ledger(id, |ledger| ledger.free.merge_slice());
        }
    }

    /// The first reply to this request, or why it can have none. `None` if it is new.
    pub fn recall(&self, request: &Request) -> Option<Result<Outcome, Refusal>> {
        match &request.sequence {
            Some(sequence) => self.sessions.recall(sequence, request.caller),
            None => self.replies.recall(request.id?),
        }
    }

    /// Carries out `request` at the time of the last `advance`, adding what it did to `changes`.
    pub fn execute(
        &mut self,
        request: &Request,
        changes: &mut Vec<Change>,
    ) -> Result<Outcome, Refusal> {
        self.execute_if(request, changes, |_| Ok(()))
    }

    /// Like `execute`, but `allow` sees the changes before they are made, and may refuse them.
    pub fn execute_if<E: From<Refusal>>(
        &mut self,
        request: &Request,
        changes: &mut Vec<Change>,
        allow: impl FnOnce(&[Change]) -> Result<(), E>,
    ) -> Result<Outcome, E> {
        if let Some(reply) = self.recall(request) {
            return Ok(reply?);
        }
        let start = changes.len();
        let outcome = self.decide(request, changes)?;
        let allowed = match self.decide_keeping(request, &outcome, &changes[start..]) {
            Ok(keeping) => {
                changes.extend(keeping);
                allow(&changes[start..])
            }
            Err(refusal) => Err(refusal.into()),
        };
        if let Err(refusal) = allowed {
            changes.truncate(start);
            return Err(refusal);
        }
        let applied = self.apply_all(&changes[start..]);
        assert!(applied || !cfg!(test), "a decided change names a ledger that exists");
        if self.format == FormatVersion::FIRST {
            let made: SmallVec<[Change; 4]> = changes.drain(start..).collect();
            format_1::store(made, changes);
        }
        // With a zero or shortened delay, the request itself makes a rotation due.
        self.rotate_due(changes);
        Ok(outcome)
    }

    /// Says that renewals could not be taken up to `time`, through no fault of the owners. No lease
    /// lapses within a term of that.
    pub fn excuse_leases(&mut self, time: LedgerTime) {
        self.excused_at = time;
    }

    fn pass_time(&mut self, now: LedgerTime) {
        self.now = self.now.max(now);
        self.replies.expire(self.now);
        self.deleted.expire(self.now);
    }

    fn rotate_due(&mut self, changes: &mut Vec<Change>) {
        while let Some(id) = self.rotations.due(self.now) {
            self.make(Change::Edit(id, Edit::Rotate), changes);
        }
    }

    fn make(&mut self, change: Change, changes: &mut Vec<Change>) {
        self.apply(&change, None);
        changes.push(change);
    }
}
