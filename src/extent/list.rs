//! An ordered, coalesced list of tagged extents.
//!
//! Extents are packed into small immutable pages under a copy-on-write index. An edit replaces the
//! pages it touches, and `clone` is O(1), which is what lets listings, backups and checkpoints read
//! a frozen list while the writer goes on.

use itertools::{Either, Itertools};
use smallvec::SmallVec;
use std::{iter, mem};

use super::{
    Extent, Order, Run,
    index::{Cursor, PageIndex},
    page::{Reader, Writer},
    run::overlay,
};
use crate::sizes;

/// A smaller page takes in the next one.
fn min_page_bytes() -> usize {
    sizes::LIST_PAGE_BYTES.get() / 3
}

/// Neighbours with the same tag are always one run.
#[derive(Clone, Default)]
pub struct ExtentList {
    /// Keyed by each page's lowest handle. No page is empty.
    pages: PageIndex,
    handles: u64,
    extents: u64,
}

impl ExtentList {
    pub fn handles(&self) -> u64 {
        self.handles
    }

    pub fn extents(&self) -> u64 {
        self.extents
    }

    pub fn is_empty(&self) -> bool {
        self.extents == 0
    }

    pub fn insert(&mut self, extent: Extent) {
        self.assign(extent, Some(0));
    }

    /// Adds `extent`, replacing the tag of any of its handles already here.
    pub fn insert_tagged(&mut self, extent: Extent, tag: u64) {
        self.assign(extent, Some(tag));
    }

    /// Removes whichever handles of `extent` are here.
    pub fn remove(&mut self, extent: Extent) {
        self.assign(extent, None);
    }

    /// The handles that only one of the two has, or that they tag differently. Its cost follows the
    /// pages that they do not share. `None` if those are more than `most`.
    pub fn differences<'a>(
        &'a self,
        other: &'a Self,
        most: u64,
    ) -> Option<impl Iterator<Item = Extent>> {
        let [own, others] = self.pages.unshared(&other.pages, most)?;
        let [own, others] = [own, others].map(|pages| pages.into_iter().flat_map(Reader::new));
        Some(overlay(own, others).filter(|(_, [a, b])| a != b).map(|(extent, _)| extent))
    }

    /// How many of its pages are not in the same memory as one of `other`'s.
    #[cfg(test)]
    pub fn copied_pages(&self, other: &Self) -> usize {
        let places = |list: &Self| {
            let pages = iter::successors(list.pages.seek(0), |page| page.after());
            std::collections::HashSet::<_>::from_iter(pages.map(|page| page.bytes().as_ptr()))
        };
        places(self).difference(&places(other)).count()
    }

    pub fn iter(&self) -> impl Iterator<Item = Run> {
        self.ascending(Extent::ALL)
    }

    /// The runs that meet `window`, cut to fit it, lowest first.
    pub fn ascending(&self, window: Extent) -> impl Iterator<Item = Run> {
        let mut page = self.pages.seek(window.first);
        let mut reader = page.map(|page| Reader::new(page.bytes())).unwrap_or_default();
        reader.skip_below(window.first);
        let mut reached = window.first - 1;
        iter::from_fn(move || {
            if reached == window.last {
                return None;
            }
            if reader.is_empty() {
                page = page?.after().filter(|next| next.key() <= window.last);
                reader = Reader::new(page?.bytes());
            }
            let run = clip(reader.next()?, window);
            reached = run.map_or(window.last, |run| run.extent.last);
            run
        })
    }

    /// The runs that meet `window`, cut to fit it, in the given order.
    pub fn walk(&self, window: Extent, order: Order) -> impl Iterator<Item = Run> {
        if order == Order::LowestFirst {
            return Either::Left(self.ascending(window));
        }
        let mut page = self.pages.seek(window.last);
        let mut pending: SmallVec<[Run; 4]> = SmallVec::new();
        Either::Right(iter::from_fn(move || {
            while pending.is_empty() {
                let read = page?;
                pending.extend(Reader::new(read.bytes()).filter_map(|run| clip(run, window)));
                page = read.before().filter(|_| read.key() > window.first);
            }
            pending.pop()
        }))
    }

    /// How many handles its longest run has.
    pub fn longest(&self) -> u64 {
        self.pages.longest()
    }

    /// Like `walk`, for the runs that have at least `length` handles. Its cost follows those.
    pub fn walk_long(
        &self,
        window: Extent,
        order: Order,
        length: u64,
    ) -> impl Iterator<Item = Extent> {
        let runs = self.pages.long(window.first, window.last, length).flat_map(move |page| {
            let runs = Reader::new(page).filter_map(|run| clip(run, window)).map(|run| run.extent);
            SmallVec::<[Extent; 4]>::from_iter(runs.filter(|extent| extent.count() >= length))
        });
        if order == Order::LowestFirst { Either::Left(runs) } else { Either::Right(runs.rev()) }
    }

    /// Like `longest`, with the runs cut to fit `window`.
    pub fn longest_in(&self, window: Extent) -> u64 {
        let (mut longest, most) = (0, self.longest().min(window.count()));
        // Each step at least halves the range that the answer is in.
        let mut too_long = u128::from(most) + 1;
        while u128::from(longest) + 1 < too_long {
            let length = u128::from(longest).midpoint(too_long) as u64;
            match self.walk_long(window, Order::LowestFirst, length).next() {
                Some(extent) => longest = extent.count(),
                None => too_long = length.into(),
            }
        }
        longest
    }

    /// Gives every handle of `extent` this tag, or takes them out.
    fn assign(&mut self, extent: Extent, tag: Option<u64>) {
        // An insertion also reaches the handle on either side, to join its neighbours.
        let reach = u64::from(tag.is_some());
        let (low, high) = (extent.first - reach, extent.last.saturating_add(reach));

        let mut out = Writer::default();
        let mut replaced: SmallVec<[u64; 3]> = SmallVec::new();
        let (mut handles, mut extents) = (self.handles, self.extents);
        let (mut left, mut right) = (None, None);
        let mut rest = Reader::default();
        let mut page = self.pages.seek(low);
        while let Some(read) = page {
            let bytes = read.bytes();
            rest =
                if replaced.is_empty() { out.copy_below(bytes, low) } else { Reader::new(bytes) };
            replaced.push(read.key());
            while let Some(run) = rest.next_if(|met| met.first <= high) {
                handles -= run.extent.count();
                extents -= 1;
                if run.extent.first < extent.first {
                    left = clip(run, Extent { first: 1, last: extent.first - 1 });
                }
                if run.extent.last > extent.last {
                    right = clip(run, Extent { first: extent.last + 1, last: u64::MAX });
                }
            }
            if !rest.is_empty() {
                break;
            }
            page = read.after().filter(|next| next.key() <= high);
        }
        if tag.is_none() && extents == self.extents {
            return;
        }

        let pieces = [left, tag.map(|tag| Run { extent, tag }), right];
        for run in pieces.into_iter().flatten().coalesce(|a, b| a.join(b).ok_or((a, b))) {
            handles += run.extent.count();
            extents += 1;
            out.push(run);
        }
        out.end_with(rest);
        (self.handles, self.extents) = (handles, extents);
        self.replace_pages(replaced, out);
    }

    /// Puts the runs of `out` where the pages with these keys were, in pages of a proper size.
    fn replace_pages(&mut self, mut keys: SmallVec<[u64; 3]>, mut out: Writer) {
        if (1..min_page_bytes()).contains(&out.bytes().len())
            && let Some(next) =
                keys.last().and_then(|&last| self.pages.seek(last)).and_then(Cursor::after)
        {
            let mut both = Writer::default();
            for run in Reader::new(out.bytes()) {
                both.push(run);
            }
            both.end_with(Reader::new(next.bytes()));
            keys.push(next.key());
            out = both;
        }
        if let ([old], Some(first)) = (&keys[..], Reader::new(out.bytes()).next())
            && out.bytes().len() <= sizes::LIST_PAGE_BYTES.get()
        {
            let longest = Reader::new(out.bytes()).longest();
            self.pages.replace(*old, first.extent.first, longest, out.bytes());
            return;
        }
        let mut put = |bytes: &[u8]| {
            if let Some(key) = put_page(&mut self.pages, bytes) {
                keys.retain(|old| *old != key);
            }
        };
        let length = out.bytes().len();
        if length <= sizes::LIST_PAGE_BYTES.get() {
            put(out.bytes());
        } else {
            let share = length.div_ceil(length.div_ceil(sizes::LIST_PAGE_BYTES.get()));
            let mut part = Writer::default();
            for run in Reader::new(out.bytes()) {
                part.push(run);
                if part.bytes().len() >= share {
                    put(mem::take(&mut part).bytes());
                }
            }
            put(part.bytes());
        }
        for key in keys {
            self.pages.remove(key);
        }
    }
}

/// Returns the page's key. `None`, with nothing stored, if it is empty.
fn put_page(pages: &mut PageIndex, bytes: &[u8]) -> Option<u64> {
    let key = Reader::new(bytes).next()?.extent.first;
    pages.insert(key, Reader::new(bytes).longest(), bytes.into());
    Some(key)
}

fn clip(run: Run, window: Extent) -> Option<Run> {
    let first = run.extent.first.max(window.first);
    let last = run.extent.last.min(window.last);
    (first <= last).then_some(Run { extent: Extent { first, last }, ..run })
}

/// Builds a list from runs that arrive in order, far faster than inserting them.
#[derive(Default)]
pub struct ListBuilder {
    list: ExtentList,
    page: Writer,
    previous: Option<Run>,
}

impl ListBuilder {
    /// Returns false, adding nothing, unless `run` lies above the last one and does not join it.
    #[must_use]
    pub fn push(&mut self, run: Run) -> bool {
        let clashes = |last: Run| last.extent.last >= run.extent.first || last.join(run).is_some();
        if self.previous.is_some_and(clashes) {
            return false;
        }
        self.previous = Some(run);
        self.list.handles += run.extent.count();
        self.list.extents += 1;
        self.page.push(run);
        if self.page.bytes().len() >= sizes::LIST_PAGE_BYTES.get() * 3 / 4 {
            put_page(&mut self.list.pages, mem::take(&mut self.page).bytes());
        }
        true
    }

    pub fn finish(mut self) -> ExtentList {
        put_page(&mut self.list.pages, self.page.bytes());
        self.list
    }
}

#[cfg(test)]
mod tests;
