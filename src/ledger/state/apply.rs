//! What each change does to the state. Stored commits are replayed through this, so it never changes.

use std::{num::NonZeroU64, sync::Arc};

use super::State;
use crate::{
    ledger::{
        Change, Inconsistency, Ledger, LedgerTime,
        format::change::Edit,
        lists::{Header, LedgerId, counters::Counters},
        retries::format_1,
    },
    token::Key,
};

impl State {
    /// Repeats a commit that was read back from storage.
    pub fn replay(&mut self, time: LedgerTime, changes: &[Change]) -> Result<(), Inconsistency> {
        if time < self.now {
            return Err(Inconsistency::new("a commit is older than the one before it"));
        }
        self.pass_time(time);
        changes.iter().filter_map(Change::upgrade).try_for_each(Inconsistency::check_version)?;
        if self.apply_all(changes) {
            Ok(())
        } else {
            Err(Inconsistency::new(
                "a commit changes a ledger or session that is not there, or makes one or a key twice",
            ))
        }
    }

    pub(super) fn apply_all(&mut self, changes: &[Change]) -> bool {
        let mut last = None;
        changes.iter().all(|change| self.apply(change, last.replace(change)))
    }

    /// Returns false if the change does not fit what exists. It follows `last` in its commit.
    pub(super) fn apply(&mut self, change: &Change, last: Option<&Change>) -> bool {
        let now = self.now;
        match change {
            Change::Edit(id, edit @ Edit::AddRanges(_)) => {
                let ledger = self.ledgers.get(*id);
                let remains = ledger.and_then(|ledger| self.deleted.get(ledger.name())).cloned();
                self.replay_cost += remains.as_ref().map_or(0, |it| it.held.extents());
                self.with_ledger(*id, |ledger| {
                    ledger.apply(edit, now);
                    if let Some(remains) = remains {
                        ledger.hold_back(&remains.held, remains.until, now);
                    }
                })
            }
            Change::Edit(id, edit) => {
                if let &Edit::Start { incarnation, .. } = edit {
                    self.last_incarnation = self.last_incarnation.max(incarnation);
                }
                let mut cost = 0;
                let exists =
                    self.with_ledger(*id, |ledger| cost = ledger.apply_counting(edit, now));
                self.replay_cost += cost;
                exists
            }
            &Change::AddKey(id, secret) => self.alter_keys(|keys| keys.push(Key::new(id, secret))),
            &Change::RetireKey(id) => self.alter_keys(|keys| keys.retain(|key| key.id != id)),
            &Change::Upgrade(version) if version <= self.format => true,
            &Change::Upgrade(version) => {
                self.format = version;
                // Only the leader knew, and from here on every member must have the same.
                for id in self.ledgers.ids() {
                    self.with_ledger(id, |ledger| ledger.owners.forget_when_heard());
                }
                true
            }
            Change::Remember(id, outcome) => {
                self.replies.remember(format_1::account_after(last, outcome), *id, now, outcome);
                true
            }
            Change::RememberFor(account, id, outcome) => {
                self.replies.remember(*account, *id, now, outcome);
                true
            }
            Change::OpenSession(record) => self.sessions.open(record.clone()),
            Change::Answer(sequence, outcome) => self.sessions.answer(sequence, outcome, Some(now)),
            &Change::EndSession(id) => self.sessions.end(id),
            &Change::EndIdleSessions(count) => self.sessions.end_idlest(count),
            &Change::Create { ref name, settings, paused } => {
                let header = Header {
                    id: self.next_id,
                    name: name.clone(),
                    settings,
                    paused,
                    reshaped: false,
                    generation: NonZeroU64::MIN.saturating_add(self.deleted.used_generation(name)),
                    counters: Counters::default(),
                    import: None,
                };
                self.next_id.0 = self.next_id.0.saturating_add(1);
                self.insert(Ledger::new(header, now).into())
            }
            Change::Delete(id) => {
                let Some(ledger) = self.ledgers.remove(*id) else { return false };
                self.rotations.update(*id, ledger.next_rotation(), None);
                self.lapses.update(*id, ledger.next_lapse(), None);
                self.merging.remove(id);
                self.replay_cost += ledger.all_extents();
                self.deleted.add(Arc::unwrap_or_clone(ledger), now);
                true
            }
        }
    }

    /// Returns false if its name or id is taken.
    pub(in crate::ledger) fn insert(&mut self, ledger: Arc<Ledger>) -> bool {
        let (id, is_new) = (ledger.header.id, self.ledgers.insert(ledger.clone()));
        if is_new {
            self.rotations.update(id, None, ledger.next_rotation());
            self.lapses.update(id, None, ledger.next_lapse());
            if !ledger.free.is_merged() {
                self.merging.insert(id);
            }
        }
        is_new
    }

    /// The one way to alter a ledger, which keeps the indexes true. False if there is none.
    pub(in crate::ledger) fn with_ledger(
        &mut self,
        id: LedgerId,
        alter: impl FnOnce(&mut Ledger),
    ) -> bool {
        let Some(ledger) = self.ledgers.get_mut(id) else { return false };
        let (rotation, lapse) = (ledger.next_rotation(), ledger.next_lapse());
        alter(ledger);
        self.rotations.update(id, rotation, ledger.next_rotation());
        self.lapses.update(id, lapse, ledger.next_lapse());
        if ledger.free.is_merged() {
            self.merging.remove(&id);
        } else {
            self.merging.insert(id);
        }
        true
    }
}
