//! Adding handles to a ledger, taking them out, and reserving them.

use super::{Decision, distinct, done, first_outside};
use crate::{
    extent::{Extent, ExtentList, MAX_EXTENTS},
    ledger::{
        Ledger, Refusal,
        format::change::{Edit, Extents},
    },
};

/// The most separate reserved ranges in a ledger. A rotation may look at each.
const MAX_RESERVED_RANGES: u64 = 4096;

fn with(list: &ExtentList, extents: &[Extent]) -> ExtentList {
    let mut list = list.clone();
    list.insert_all(&extents.into(), 0);
    list
}

fn without(list: &ExtentList, extents: &[Extent]) -> ExtentList {
    let mut list = list.clone();
    list.remove_all(&extents.into());
    list
}

fn check_ranges(ranges: &ExtentList) -> Result<(), Refusal> {
    match ranges.extents() {
        0 => Err(Refusal::LastRange),
        count if count > MAX_EXTENTS as u64 => Err(Refusal::TooManyRanges(count)),
        _ => Ok(()),
    }
}

fn check_reserved(reserved: &ExtentList) -> Result<(), Refusal> {
    if reserved.extents() > MAX_RESERVED_RANGES {
        return Err(Refusal::Limit("reserved ranges", MAX_RESERVED_RANGES, "join some of them"));
    }
    Ok(())
}

/// `named` as a request's extents, all of which must be among `ranges`.
fn covered(ranges: &ExtentList, named: &[Extent]) -> Result<Extents, Refusal> {
    let extents = distinct(named.iter().copied())?;
    first_outside(ranges, &extents).map_or(Ok(extents), |handle| Err(Refusal::NotCovered(handle)))
}

fn reservation(
    ranges: &ExtentList,
    reserved: &ExtentList,
    named: &[Extent],
) -> Result<Edit, Refusal> {
    let extents = covered(ranges, named)?;
    check_reserved(&with(reserved, &extents))?;
    Ok(Edit::Reserve(extents))
}

impl Ledger {
    /// For a ledger that is being made with these ranges.
    pub(in crate::ledger) fn decide_first_reservation(
        ranges: &[Extent],
        named: &[Extent],
    ) -> Result<Edit, Refusal> {
        let none = ExtentList::default();
        reservation(&with(&none, ranges), &none, named)
    }

    pub(super) fn decide_reserve(&self, named: &[Extent]) -> Decision {
        done(reservation(&self.ranges, self.reserved(), named)?)
    }

    pub(super) fn decide_unreserve(&self, named: &[Extent]) -> Decision {
        let extents = covered(&self.ranges, named)?;
        check_reserved(&without(self.reserved(), &extents))?;
        done(Edit::Unreserve(extents))
    }

    pub(super) fn decide_add_ranges(&self, ranges: &[Extent]) -> Decision {
        let ranges = distinct(ranges.iter().copied())?;
        if let Some(run) = self.ranges.within(&ranges[..].into()).iter().next() {
            return Err(Refusal::AlreadyCovered(run.extent.first));
        }
        check_ranges(&with(&self.ranges, &ranges))?;
        done(Edit::AddRanges(ranges))
    }

    pub(super) fn decide_remove_ranges(&self, ranges: &[Extent]) -> Decision {
        let ranges = self.all_free(ranges)?;
        check_ranges(&without(&self.ranges, &ranges))?;
        check_reserved(&without(self.reserved(), &ranges))?;
        done(Edit::RemoveRanges(ranges))
    }
}
