//! Adding handles to a ledger, and taking them out.

use super::{Decision, distinct, done};
use crate::{
    extent::{Extent, ExtentList, MAX_EXTENTS},
    ledger::{Ledger, Refusal, format::change::Edit},
};

impl Ledger {
    pub(super) fn decide_add_ranges(&self, ranges: &[Extent]) -> Decision {
        let ranges = distinct(ranges.iter().copied())?;
        if let Some(run) = ranges.iter().find_map(|&new| self.ranges.ascending(new).next()) {
            return Err(Refusal::AlreadyCovered(run.extent.first));
        }
        self.check_ranges(&ranges, ExtentList::insert)?;
        done(Edit::AddRanges(ranges))
    }

    pub(super) fn decide_remove_ranges(&self, ranges: &[Extent]) -> Decision {
        let ranges = self.all_free(ranges)?;
        self.check_ranges(&ranges, ExtentList::remove)?;
        done(Edit::RemoveRanges(ranges))
    }

    /// Checks that the ledger's ranges stay within limits when `edit` is done with each extent.
    fn check_ranges(
        &self,
        extents: &[Extent],
        edit: fn(&mut ExtentList, Extent),
    ) -> Result<(), Refusal> {
        let mut ranges = self.ranges.clone();
        extents.iter().for_each(|&extent| edit(&mut ranges, extent));
        match ranges.extents() {
            0 => Err(Refusal::LastRange),
            count if count > MAX_EXTENTS as u64 => Err(Refusal::TooManyRanges(count)),
            _ => Ok(()),
        }
    }
}
