//! The pages of a list by key, in two levels of sorted vectors that are copied on write.
//!
//! A general persistent B-tree took a third of the time of an edit, mostly to find a neighbour.

use std::sync::Arc;

use crate::sizes;

pub type Page = Arc<[u8]>;

/// Sorted by key, with the keys apart so that a search reads few cache lines.
#[derive(Clone)]
struct Level<T> {
    keys: Vec<u64>,
    items: Vec<T>,
}

impl<T> Default for Level<T> {
    fn default() -> Self {
        Self { keys: Vec::new(), items: Vec::new() }
    }
}

impl<T> Level<T> {
    /// The last position whose key is at most `key`, or else 0.
    fn seek(&self, key: u64) -> usize {
        self.keys.partition_point(|&other| other <= key).saturating_sub(1)
    }

    fn insert(&mut self, at: usize, key: u64, item: T) {
        self.keys.insert(at, key);
        self.items.insert(at, item);
    }

    fn remove(&mut self, at: usize) -> T {
        self.keys.remove(at);
        self.items.remove(at)
    }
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

    /// Replaces the page with this key, if there is one.
    pub fn insert(&mut self, key: u64, page: Page) {
        let top = Arc::make_mut(&mut self.0);
        if top.keys.is_empty() {
            top.insert(0, key, Arc::default());
        }
        let at = top.seek(key);
        let group = Arc::make_mut(&mut top.items[at]);
        match group.keys.binary_search(&key) {
            Ok(slot) => group.items[slot] = page,
            Err(slot) => group.insert(slot, key, page),
        }
        top.keys[at] = group.keys[0];
        if group.keys.len() >= sizes::INDEX_GROUP_PAGES.get() {
            let half = sizes::INDEX_GROUP_PAGES.get() / 2;
            let upper =
                Level { keys: group.keys.split_off(half), items: group.items.split_off(half) };
            group.keys.shrink_to_fit();
            group.items.shrink_to_fit();
            top.insert(at + 1, upper.keys[0], Arc::new(upper));
        }
    }

    pub fn remove(&mut self, key: u64) {
        let top = Arc::make_mut(&mut self.0);
        let at = top.seek(key);
        let Some(group) = top.items.get_mut(at).map(Arc::make_mut) else { return };
        let Ok(slot) = group.keys.binary_search(&key) else { return };
        group.remove(slot);
        let Some(&lowest) = group.keys.first() else { return drop(top.remove(at)) };
        top.keys[at] = lowest;
        // A list that has shrunk must not keep the memory of its larger days.
        if group.keys.len() * 4 < group.keys.capacity() {
            group.keys.shrink_to_fit();
            group.items.shrink_to_fit();
        }
    }
}
