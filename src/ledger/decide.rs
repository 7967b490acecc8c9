//! Deciding a request against one ledger: a refusal, or the edits that carry it out.
//!
//! Nothing here alters the ledger, which is why a refused request changes nothing.

use std::time::Duration;

use itertools::Itertools;
use smallvec::{SmallVec, smallvec};

use super::{
    Action, Basis, Grants, Ledger, LedgerTime, Outcome, Refusal, Release, Selection,
    change::{Edit, Extents},
    stored::AsRun,
};
use crate::extent::{Extent, ExtentList, Grant, Handle, List, MAX_EXTENTS, Order, count_handles};

const MAX_DELAY: Duration = Duration::from_secs(3650 * 24 * 3600);

type Edits = SmallVec<[Edit; 2]>;

pub fn check_delay(delay: Duration) -> Result<(), Refusal> {
    if delay > MAX_DELAY { Err(Refusal::DelayTooLong(delay)) } else { Ok(()) }
}

/// Sorts and coalesces a request's extents, of which there must be some and none named twice.
pub fn distinct(extents: impl IntoIterator<Item = Extent>) -> Result<Extents, Refusal> {
    let mut extents: Extents = extents.into_iter().collect();
    extents.sort_unstable();
    match extents.windows(2).find(|pair| pair[0].last >= pair[1].first) {
        Some(pair) => Err(Refusal::Overlap(pair[0], pair[1])),
        None if extents.is_empty() => Err(Refusal::NoExtents),
        None => Ok(joined(extents)),
    }
}

fn joined(sorted: Extents) -> Extents {
    sorted.into_iter().coalesce(|a, b| a.join(b).ok_or((a, b))).collect()
}

/// The lowest handle of `extent` that `parts`, its ascending pieces on some list, leave out.
fn first_missing(extent: Extent, parts: impl Iterator<Item = Extent>) -> Option<u64> {
    let mut next = extent.first;
    for part in parts {
        if part.first > next {
            break;
        }
        if part.last == extent.last {
            return None;
        }
        next = part.last + 1;
    }
    Some(next)
}

impl Ledger {
    /// For a creation or deletion this only refuses; `State` makes those changes itself.
    pub(super) fn decide(
        &self,
        action: &Action,
        now: LedgerTime,
    ) -> Result<(Edits, Outcome), Refusal> {
        let done = |edit: Edit| (smallvec![edit], Outcome::Done);
        match action {
            // A paused ledger does not know yet which of its free handles are in use.
            Action::Claim { adopt: false, .. } | Action::Delete { force: false }
                if self.header.paused =>
            {
                Err(Refusal::Paused)
            }
            Action::Allocate(selection) => Ok(self.grant(self.select(selection, now)?)),
            Action::Free(releases) => self.decide_free(releases, now),
            Action::Claim { extents, adopt: false } => Ok(self.grant(self.all_free(extents)?)),
            Action::Claim { extents, adopt: true } => self.decide_adopt(extents, now),
            Action::AddRanges(ranges) => {
                let ranges = distinct(ranges.iter().copied())?;
                if let Some(run) = ranges.iter().find_map(|&new| self.ranges.ascending(new).next())
                {
                    return Err(Refusal::AlreadyCovered(run.extent.first));
                }
                self.check_ranges(&ranges, ExtentList::insert)?;
                Ok(done(Edit::AddRanges(ranges)))
            }
            Action::RemoveRanges(ranges) => {
                let ranges = self.all_free(ranges)?;
                self.check_ranges(&ranges, ExtentList::remove)?;
                Ok(done(Edit::RemoveRanges(ranges)))
            }
            &Action::Update { delay, cutoff, shorten_waiting } => {
                let delay = delay.unwrap_or(self.header.settings.delay);
                check_delay(delay)?;
                let mut edits: Edits = smallvec![Edit::SetDelay { delay, shorten_waiting }];
                edits.extend(cutoff.map(Edit::SetCutoff));
                Ok((edits, Outcome::Done))
            }
            Action::Resume(Basis::Margin(0)) => Err(Refusal::Zero("margin")),
            Action::Resume(_) if !self.header.paused => Err(Refusal::NotPaused),
            Action::Resume(Basis::Margin(_)) if self.header.reshaped => Err(Refusal::Reshaped),
            Action::Resume(basis) => Ok(done(Edit::Resume(*basis))),
            Action::Create { .. } => Err(Refusal::LedgerExists(self.name().into())),
            Action::Delete { force: false } if !self.allocated.is_empty() => {
                Err(Refusal::InUse(self.allocated.handles()))
            }
            Action::Delete { .. } => Ok((Edits::new(), Outcome::Done)),
        }
    }

    /// What allocating `selection` would give.
    pub fn peek(&self, selection: &Selection, now: LedgerTime) -> Result<Grants, Refusal> {
        Ok(self.stamped(&self.select(selection, now)?))
    }

    fn stamped(&self, extents: &[Extent]) -> Grants {
        extents.iter().map(|&extent| Grant::new(extent, self.generation())).collect()
    }

    fn grant(&self, extents: Extents) -> (Edits, Outcome) {
        let outcome = Outcome::Granted(self.stamped(&extents));
        (smallvec![Edit::Take(extents)], outcome)
    }

    fn select(&self, selection: &Selection, now: LedgerTime) -> Result<Extents, Refusal> {
        let &Selection { count, ref within, partial } = selection;
        if count == 0 {
            return Err(Refusal::Zero("count"));
        }
        if self.header.paused {
            return Err(Refusal::Paused);
        }
        let needed = if partial { 1 } else { count };
        let order = self.header.settings.order;
        let mut windows: Extents = within.iter().copied().sorted_unstable().collect();
        windows = if windows.is_empty() { smallvec![Extent::ALL] } else { joined(windows) };
        if order == Order::HighestFirst {
            windows.reverse();
        }
        let exhausted = |free: u64| Refusal::Exhausted {
            wanted: count,
            free,
            retry_after: self.wait_for(needed - free, &windows).map(|time| time.since(now)),
        };
        if within.is_empty() && self.free.handles() < needed {
            return Err(exhausted(self.free.handles()));
        }

        let (mut taken, mut found) = (Extents::new(), 0);
        for extent in windows.iter().flat_map(|&window| self.free.walk(window, order)) {
            if taken.len() == MAX_EXTENTS {
                return if partial { Ok(taken) } else { Err(Refusal::ReplyTooLarge(count)) };
            }
            taken.extend(extent.split(count - found, order).0);
            found = count.min(found.saturating_add(extent.count()));
            if found == count {
                break;
            }
        }
        if found < needed { Err(exhausted(found)) } else { Ok(taken) }
    }

    /// The rotation that frees `missing` handles in `windows`, or else the last that frees any.
    fn wait_for(&self, missing: u64, windows: &[Extent]) -> Option<LedgerTime> {
        let has = |list: &ExtentList, wanted: u64| {
            if windows == [Extent::ALL] {
                return list.handles() >= wanted;
            }
            let mut found = 0;
            let runs = windows.iter().flat_map(|&window| list.ascending(window));
            runs.take(MAX_EXTENTS).any(|run| {
                found += run.extent.count();
                found >= wanted
            })
        };
        let (sooner, later) = (&self.recently_freed.extents, &self.overflow.extents);
        if !has(sooner, missing) && has(later, 1) {
            self.last_expiry()
        } else {
            self.next_rotation().filter(|_| has(sooner, 1))
        }
    }

    fn decide_free(
        &self,
        releases: &[Release],
        now: LedgerTime,
    ) -> Result<(Edits, Outcome), Refusal> {
        let extents = distinct(releases.iter().map(|release| release.extent))?;
        releases.iter().try_for_each(|&release| self.check_release(release))?;

        let freed = count_handles(extents.iter().copied());
        let mut room = self.room_before_overflow(now);
        let (mut recent, mut overflow) = (Extents::new(), Extents::new());
        for extent in extents {
            let (fits, rest) = extent.split(room, Order::LowestFirst);
            room = room.saturating_sub(extent.count());
            recent.extend(fits);
            overflow.extend(rest);
        }
        let mut edits = Edits::new();
        edits.extend((!recent.is_empty()).then_some(Edit::Release(recent)));
        edits.extend((!overflow.is_empty()).then_some(Edit::ReleaseToOverflow(overflow)));
        Ok((edits, Outcome::Freed(freed)))
    }

    /// Takes a few look-ups however many extents the release spans, so that refusals stay cheap.
    fn check_release(&self, Release { extent, generation }: Release) -> Result<(), Refusal> {
        let mut runs = self.allocated.ascending(extent).peekable();
        if runs.peek().is_none_or(|run| run.extent != extent) {
            let others = [List::Free, List::RecentlyFreed, List::Overflow];
            let listed = others.into_iter().filter_map(|list| self.runs(list, extent).next());
            let outside =
                first_missing(extent, self.ranges.ascending(extent).map(|run| run.extent));
            if let Some(handle) = listed.map(|run| run.extent.first).chain(outside).min() {
                return Err(Refusal::NotAllocated { handle, list: self.list_of(handle) });
            }
        }
        // Neighbouring runs differ in generation, so this looks at two at the most.
        let Some(given) = generation else { return Ok(()) };
        match runs.find(|run| run.tag != given.get()) {
            Some(run) => {
                Err(Refusal::StaleGeneration { handle: run.extent.first, given, live: run.tag })
            }
            None => Ok(()),
        }
    }

    fn decide_adopt(&self, named: &[Extent], now: LedgerTime) -> Result<(Edits, Outcome), Refusal> {
        let extents = distinct(named.iter().copied())?;
        if !self.header.paused {
            return Err(Refusal::NotPaused);
        }
        for &extent in &extents {
            let covered = self.ranges.ascending(extent).map(|run| run.extent);
            if let Some(handle) = first_missing(extent, covered) {
                return Err(Refusal::NotFree { handle, list: None });
            }
        }
        // The reply mixes kept generations with new ones, so read it off a trial on a copy.
        let edit = Edit::Adopt(extents.clone());
        let mut after = self.clone();
        after.apply(&edit, now);
        let runs = extents.iter().flat_map(|&extent| after.allocated.ascending(extent));
        let grants: Grants = runs.filter_map(Grant::from_run).take(MAX_EXTENTS + 1).collect();
        if grants.len() > MAX_EXTENTS {
            return Err(Refusal::ReplyTooLarge(count_handles(extents)));
        }
        Ok((smallvec![edit], Outcome::Granted(grants)))
    }

    fn all_free(&self, named: &[Extent]) -> Result<Extents, Refusal> {
        let extents = distinct(named.iter().copied())?;
        let gap =
            |&extent: &Extent| first_missing(extent, self.free.walk(extent, Order::LowestFirst));
        match extents.iter().find_map(gap) {
            Some(handle) => Err(Refusal::NotFree { handle, list: self.list_of(handle) }),
            None => Ok(extents),
        }
    }

    fn list_of(&self, handle: u64) -> Option<List> {
        self.resolve(Handle::new(handle)?).map(|(list, _)| list)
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
