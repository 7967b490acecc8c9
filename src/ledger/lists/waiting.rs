//! A list of freed handles that are waiting out the reuse delay.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{
    extent::{ExtentList, Handles},
    ledger::LedgerTime,
};

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stamps {
    /// When the first entry came. The list is sealed a delay after this.
    pub oldest: LedgerTime,
    /// When the last entry came. The list expires a delay after this.
    pub newest: LedgerTime,
    /// The list does not expire before this, since some entries were freed under a longer delay.
    pub not_before: LedgerTime,
}

#[derive(Clone, Default)]
pub struct WaitingList {
    pub extents: ExtentList,
    pub stamps: Stamps,
}

impl WaitingList {
    /// The only way in for new entries, so that none is newer than the list's stamp.
    pub fn entering(&mut self, now: LedgerTime) -> &mut ExtentList {
        if self.extents.is_empty() {
            self.stamps.oldest = now;
        }
        self.stamps.newest = now;
        &mut self.extents
    }

    /// An emptied list loses its stamps, or later entries would inherit `not_before`.
    pub fn remove(&mut self, handles: &Handles<'_>) {
        self.extents.remove_all(handles);
        if self.extents.is_empty() {
            self.stamps = Stamps::default();
        }
    }

    /// When every entry has served its delay. `None` if there are none.
    pub fn expiry(&self, delay: Duration) -> Option<LedgerTime> {
        (!self.extents.is_empty()).then(|| self.stamps.not_before.max(self.stamps.newest + delay))
    }
}
