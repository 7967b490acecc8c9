//! When something is next due in each ledger.

use std::collections::BTreeSet;

use crate::ledger::{LedgerTime, lists::LedgerId};

#[derive(Default)]
pub struct Schedule(BTreeSet<(LedgerTime, LedgerId)>);

impl Schedule {
    pub fn next(&self) -> Option<LedgerTime> {
        self.0.first().map(|&(time, _)| time)
    }

    pub fn due(&self, now: LedgerTime) -> Option<LedgerId> {
        self.0.first().filter(|&&(time, _)| time <= now).map(|&(_, id)| id)
    }

    pub fn update(&mut self, id: LedgerId, before: Option<LedgerTime>, after: Option<LedgerTime>) {
        if before != after {
            if let Some(time) = before {
                self.0.remove(&(time, id));
            }
            self.0.extend(after.map(|time| (time, id)));
        }
    }
}
