//! Turning a state that may be older than the truth into one that is safe to serve.

use std::num::NonZeroU64;

use crate::{
    ledger::State,
    token::{Key, Secret},
};

/// A restore adds at least this much to every generation and incarnation.
const JUMP: u64 = 1 << 32;
/// Ledger and export numbers that are passed over, since tokens of the lost store may carry them.
const MIN_SKIPPED: u32 = 4096;

impl State {
    /// Generations and incarnations rise far more slowly than one per nanosecond, so the Unix time
    /// in nanoseconds is above any that the lost store issued, even if that store was itself
    /// restored from here. `secret` is used only if there is no key.
    pub fn into_restored(mut self, unix_nanos: u64, secret: Secret) -> Self {
        let used = self.ledgers.iter().map(|ledger| ledger.generation().get());
        let used = used.chain(self.deleted.iter().map(|(_, remains)| remains.generation));
        let floor = used.fold(self.deleted.generation_floor.max(unix_nanos), u64::max);
        self.deleted.generation_floor = floor.saturating_add(JUMP);
        self.last_incarnation = self.last_incarnation.max(unix_nanos).saturating_add(JUMP);
        // It varies with the time, so that two restores of one backup go on from different numbers.
        let skipped = MIN_SKIPPED + u32::from((unix_nanos / 1000) as u16);
        self.next_id.0 = self.next_id.0.saturating_add(skipped.into());

        let generation = NonZeroU64::MIN.saturating_add(self.deleted.generation_floor);
        for id in self.ledgers.ids() {
            self.with_ledger(id, |ledger| {
                (ledger.header.paused, ledger.header.generation) = (true, generation);
                // The lost store may have finished an import and gone on, so no import may resume
                // this.
                ledger.header.import = None;
                // Any of them may have been replaced, or have dropped its lease.
                ledger.owners.end_all();
                let number = &mut ledger.exports.last_number;
                *number = number.saturating_add(skipped);
            });
        }
        if self.keys.is_none() {
            self.alter_keys(|keys| keys.push(Key::new(1, secret)));
        }
        // A remembered reply may grant handles that have changed hands since.
        (self.replies, self.sessions) = Default::default();
        self
    }
}
