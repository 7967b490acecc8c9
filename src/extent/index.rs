//! The pages of a list by key, in two levels of sorted vectors that are copied on write.
//!
//! A general persistent B-tree took a third of the time of an edit, mostly to find a neighbour.
//!
//! Each page has a *length*, which for a list is that of its longest extent, and each group has the
//! greatest of its pages'. So a search for a long extent passes over the short ones unread.

use std::{mem, sync::Arc};

use itertools::{EitherOrBoth, Itertools};

use crate::sizes;

pub type Page = Arc<[u8]>;

/// Sorted by key, with the keys apart so that a search reads few cache lines.
#[derive(Clone)]
struct Level<T> {
    keys: Vec<u64>,
    lengths: Vec<u64>,
    items: Vec<T>,
}

impl<T> Default for Level<T> {
    fn default() -> Self {
        Self { keys: Vec::new(), lengths: Vec::new(), items: Vec::new() }
    }
}

impl<T> Level<T> {
    /// The last position whose key is at most `key`, or else 0.
    fn seek(&self, key: u64) -> usize {
        self.keys.partition_point(|&other| other <= key).saturating_sub(1)
    }

    fn longest(&self) -> u64 {
        self.lengths.iter().copied().max().unwrap_or(0)
    }

    /// Those of at least this length that may have something from `first` to `last`.
    fn long(&self, first: u64, last: u64, length: u64) -> impl DoubleEndedIterator<Item = &T> {
        let places = self.seek(first)..self.keys.len().min(self.seek(last) + 1);
        let all = self.lengths[places.clone()].iter().zip(&self.items[places]);
        all.filter(move |&(&own, _)| own >= length).map(|(_, item)| item)
    }

    fn entries(&self) -> impl Iterator<Item = (u64, &T)> {
        self.keys.iter().copied().zip(&self.items)
    }

    fn shrink_to_fit(&mut self) {
        self.keys.shrink_to_fit();
        self.lengths.shrink_to_fit();
        self.items.shrink_to_fit();
    }

    fn insert(&mut self, at: usize, key: u64, length: u64, item: T) {
        self.keys.insert(at, key);
        self.lengths.insert(at, length);
        self.items.insert(at, item);
    }

    /// Returns its length.
    fn remove(&mut self, at: usize) -> u64 {
        self.keys.remove(at);
        self.items.remove(at);
        self.lengths.remove(at)
    }
}

/// What each of two sorted sequences has that the other has not.
fn unshared<'a, T>(
    [left, right]: [impl Iterator<Item = (u64, &'a T)>; 2],
    are_same: fn(&T, &T) -> bool,
) -> impl Iterator<Item = [Option<&'a T>; 2]>
where
    T: 'a,
{
    left.merge_join_by(right, |a, b| a.0.cmp(&b.0)).filter_map(move |pair| match pair {
        EitherOrBoth::Both((_, a), (_, b)) if are_same(a, b) => None,
        pair => Some(<[_; 2]>::from(pair.left_and_right()).map(|side| side.map(|it| it.1))),
    })
}

/// `clone` is O(1). No group is empty, and each is keyed by its lowest key.
#[derive(Clone, Default)]
pub struct PageIndex(Arc<Level<Arc<Level<Page>>>>);

/// One page of an index.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    index: &'a PageIndex,
    group: usize,
    slot: usize,
}

impl<'a> Cursor<'a> {
    pub fn key(self) -> u64 {
        self.index.0.items[self.group].keys[self.slot]
    }

    pub fn bytes(self) -> &'a [u8] {
        &self.index.0.items[self.group].items[self.slot]
    }

    pub fn after(self) -> Option<Self> {
        let groups = &self.index.0.items;
        if self.slot + 1 < groups[self.group].keys.len() {
            return Some(Self { slot: self.slot + 1, ..self });
        }
        (self.group + 1 < groups.len()).then_some(Self { group: self.group + 1, slot: 0, ..self })
    }

    pub fn before(self) -> Option<Self> {
        if self.slot > 0 {
            return Some(Self { slot: self.slot - 1, ..self });
        }
        let group = self.group.checked_sub(1)?;
        Some(Self { group, slot: self.index.0.items[group].keys.len() - 1, ..self })
    }
}

impl PageIndex {
    /// The last page whose key is at most `key`, or else the first.
    pub fn seek(&self, key: u64) -> Option<Cursor<'_>> {
        let group = self.0.seek(key);
        Some(Cursor { index: self, group, slot: self.0.items.get(group)?.seek(key) })
    }

    pub fn longest(&self) -> u64 {
        self.0.longest()
    }

    /// The pages of at least this length that may have something from `first` to `last`.
    pub fn long(
        &self,
        first: u64,
        last: u64,
        length: u64,
    ) -> impl DoubleEndedIterator<Item = &Page> {
        self.0.long(first, last, length).flat_map(move |group| group.long(first, last, length))
    }

    /// The pages of each that the other does not have, in order. `None` if they are more than `most`.
    pub fn unshared<'a>(&'a self, other: &'a Self, most: u64) -> Option<[Vec<&'a [u8]>; 2]> {
        let groups = Vec::from_iter(unshared([self, other].map(|it| it.0.entries()), Arc::ptr_eq));
        let pages = [0, 1].map(|side| {
            groups.iter().filter_map(move |pair| pair[side]).flat_map(|group| group.entries())
        });
        let mut found = [Vec::new(), Vec::new()];
        for (count, pair) in (1..).zip(unshared(pages, |a, b| Arc::ptr_eq(a, b) || a == b)) {
            if count > most {
                return None;
            }
            for (found, page) in found.iter_mut().zip(pair) {
                found.extend(page.map(|page| &page[..]));
            }
        }
        Some(found)
    }

    /// Replaces the page with this key, if there is one.
    pub fn insert(&mut self, key: u64, length: u64, page: Page) {
        let top = Arc::make_mut(&mut self.0);
        if top.keys.is_empty() {
            top.insert(0, key, 0, Arc::default());
        }
        let at = top.seek(key);
        let group = Arc::make_mut(&mut top.items[at]);
        let mut has_shrunk = false;
        match group.keys.binary_search(&key) {
            Ok(slot) => {
                group.items[slot] = page;
                has_shrunk = mem::replace(&mut group.lengths[slot], length) > length;
            }
            Err(slot) => group.insert(slot, key, length, page),
        }
        top.keys[at] = group.keys[0];
        top.lengths[at] = if has_shrunk { group.longest() } else { top.lengths[at].max(length) };
        if group.keys.len() >= sizes::INDEX_GROUP_PAGES.get() {
            let half = sizes::INDEX_GROUP_PAGES.get() / 2;
            let upper = Level {
                keys: group.keys.split_off(half),
                lengths: group.lengths.split_off(half),
                items: group.items.split_off(half),
            };
            group.shrink_to_fit();
            top.lengths[at] = group.longest();
            top.insert(at + 1, upper.keys[0], upper.longest(), Arc::new(upper));
        }
    }

    /// Like `remove` of the page at `old` and `insert` of one that belongs in the same place. A page
    /// that nothing shares is overwritten, if it keeps its size.
    pub fn replace(&mut self, old: u64, key: u64, length: u64, bytes: &[u8]) {
        let top = Arc::make_mut(&mut self.0);
        let at = top.seek(old);
        let group = Arc::make_mut(&mut top.items[at]);
        let slot = group.seek(old);
        match Arc::get_mut(&mut group.items[slot]) {
            Some(page) if page.len() == bytes.len() => page.copy_from_slice(bytes),
            _ => group.items[slot] = bytes.into(),
        }
        group.keys[slot] = key;
        top.keys[at] = group.keys[0];
        let was = mem::replace(&mut group.lengths[slot], length);
        let has_shrunk = was == top.lengths[at] && length < was;
        top.lengths[at] = if has_shrunk { group.longest() } else { top.lengths[at].max(length) };
    }

    pub fn remove(&mut self, key: u64) {
        let top = Arc::make_mut(&mut self.0);
        let at = top.seek(key);
        let Some(group) = top.items.get_mut(at).map(Arc::make_mut) else { return };
        let Ok(slot) = group.keys.binary_search(&key) else { return };
        let length = group.remove(slot);
        let Some(&lowest) = group.keys.first() else {
            top.remove(at);
            return;
        };
        top.keys[at] = lowest;
        if length == top.lengths[at] {
            top.lengths[at] = group.longest();
        }
        // A list that has shrunk must not keep the memory of its larger days.
        if group.keys.len() * 4 < group.keys.capacity() {
            group.shrink_to_fit();
        }
    }
}
