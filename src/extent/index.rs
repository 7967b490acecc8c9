//! The pages of a list by key, in a B-tree of sorted vectors that are copied on write.
//!
//! It is our own because a general persistent B-tree is slow to find a page's neighbour, which most
//! edits need. Readers share the tree after every commit, so the next edit copies each node on its
//! path.
//!
//! Each page has a *length*, which for a list is that of its longest extent, and each node has the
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

    /// The items of at least this length that may hold a key from `first` to `last`.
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

    fn remove(&mut self, at: usize) {
        self.keys.remove(at);
        self.items.remove(at);
        self.lengths.remove(at);
        // A list that has shrunk must give its memory back.
        if self.keys.len() * 4 < self.keys.capacity() {
            self.shrink_to_fit();
        }
    }

    /// Takes its upper half away, if it is full.
    fn split(&mut self) -> Option<Self> {
        let most = sizes::INDEX_GROUP_PAGES.get();
        if self.keys.len() < most {
            return None;
        }
        let upper = Self {
            keys: self.keys.split_off(most / 2),
            lengths: self.lengths.split_off(most / 2),
            items: self.items.split_off(most / 2),
        };
        self.shrink_to_fit();
        Some(upper)
    }
}

/// Pairs up two sorted sequences by key, and leaves out the pairs that are the same.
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

/// A group is a leaf. Only the root can be empty, each node is keyed by its lowest key, and all
/// groups are equally deep.
#[derive(Clone)]
enum Node {
    Group(Level<Page>),
    Branch(Level<Arc<Node>>),
}

impl Default for Node {
    fn default() -> Self {
        Self::Group(Level::default())
    }
}

impl Level<Arc<Node>> {
    fn adopt(&mut self, at: usize, node: Arc<Node>) {
        self.insert(at, node.keys()[0], node.longest(), node);
    }
}

impl Node {
    fn keys(&self) -> &[u64] {
        match self {
            Self::Group(level) => &level.keys,
            Self::Branch(level) => &level.keys,
        }
    }

    fn longest(&self) -> u64 {
        match self {
            Self::Group(level) => level.longest(),
            Self::Branch(level) => level.longest(),
        }
    }

    fn height(&self) -> usize {
        match self {
            Self::Group(_) => 0,
            Self::Branch(branch) => 1 + branch.items[0].height(),
        }
    }

    fn split(&mut self) -> Option<Arc<Self>> {
        match self {
            Self::Group(level) => level.split().map(Self::Group),
            Self::Branch(level) => level.split().map(Self::Branch),
        }
        .map(Arc::new)
    }

    fn long(
        &self,
        first: u64,
        last: u64,
        length: u64,
    ) -> Box<dyn DoubleEndedIterator<Item = &Page> + '_> {
        match self {
            Self::Group(group) => Box::new(group.long(first, last, length)),
            Self::Branch(branch) => Box::new(
                branch.long(first, last, length).flat_map(move |it| it.long(first, last, length)),
            ),
        }
    }

    /// `change` edits one page in the group that `key` belongs to, and returns that page's length
    /// before and after.
    fn edit(&mut self, key: u64, change: impl FnOnce(&mut Level<Page>) -> [u64; 2]) -> [u64; 2] {
        let branch = match self {
            Self::Group(group) => return change(group),
            Self::Branch(branch) => branch,
        };
        let at = branch.seek(key);
        let child = Arc::make_mut(&mut branch.items[at]);
        let [was, is] = child.edit(key, change);
        let Some(&lowest) = child.keys().first() else {
            branch.remove(at);
            return [was, is];
        };
        let (upper, longest) = (child.split(), branch.lengths[at]);
        let has_shrunk = upper.is_some() || (was == longest && is < was);
        branch.lengths[at] = if has_shrunk { child.longest() } else { longest.max(is) };
        branch.keys[at] = lowest;
        if let Some(upper) = upper {
            branch.adopt(at + 1, upper);
        }
        [was, is]
    }
}

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct PageIndex(Arc<Node>);

/// One page of an index.
#[derive(Clone, Copy)]
pub struct Cursor<'a> {
    index: &'a PageIndex,
    group: &'a Level<Page>,
    slot: usize,
}

impl<'a> Cursor<'a> {
    pub fn key(self) -> u64 {
        self.group.keys[self.slot]
    }

    pub fn bytes(self) -> &'a [u8] {
        &self.group.items[self.slot]
    }

    pub fn after(self) -> Option<Self> {
        if self.slot + 1 < self.group.keys.len() {
            return Some(Self { slot: self.slot + 1, ..self });
        }
        let (mut node, mut next_key) = (&*self.index.0, None);
        while let Node::Branch(branch) = node {
            let at = branch.seek(self.key());
            (node, next_key) = (&branch.items[at], branch.keys.get(at + 1).or(next_key));
        }
        self.index.seek(*next_key?)
    }

    pub fn before(self) -> Option<Self> {
        if self.slot > 0 {
            return Some(Self { slot: self.slot - 1, ..self });
        }
        let is_first = self.key() == self.index.0.keys()[0];
        if is_first { None } else { self.index.seek(self.key() - 1) }
    }
}

/// The children of all these nodes, in order.
fn children<'a>(nodes: &[&'a Arc<Node>]) -> Vec<&'a Arc<Node>> {
    let of = |node: &&'a Arc<Node>| match &***node {
        Node::Group(_) => &[][..],
        Node::Branch(branch) => &branch.items,
    };
    nodes.iter().flat_map(of).collect()
}

impl PageIndex {
    /// The last page whose key is at most `key`, or else the first.
    pub fn seek(&self, key: u64) -> Option<Cursor<'_>> {
        let mut node = &*self.0;
        loop {
            match node {
                Node::Branch(branch) => node = &branch.items[branch.seek(key)],
                Node::Group(group) if group.keys.is_empty() => return None,
                Node::Group(group) => {
                    return Some(Cursor { index: self, group, slot: group.seek(key) });
                }
            }
        }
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
        self.0.long(first, last, length)
    }

    /// The groups of each that the other does not have, in order.
    fn unshared_groups<'a>(&'a self, other: &'a Self) -> [Vec<&'a Arc<Node>>; 2] {
        let heights = [self, other].map(|it| it.0.height());
        let mut sides = [self, other].map(|it| Vec::from_iter(it.seek(0).map(|_| &it.0)));
        for height in (0..=heights[0].max(heights[1])).rev() {
            for (side, own) in sides.iter_mut().zip(heights) {
                if own > height {
                    *side = children(side);
                }
            }
            let keyed =
                mem::take(&mut sides).map(|side| side.into_iter().map(|it| (it.keys()[0], it)));
            for pair in unshared(keyed, Arc::ptr_eq) {
                for (side, node) in sides.iter_mut().zip(pair) {
                    side.extend(node);
                }
            }
        }
        sides
    }

    /// The pages of each that the other does not have, in order. `None` if they are more than `most`.
    pub fn unshared<'a>(&'a self, other: &'a Self, most: u64) -> Option<[Vec<&'a [u8]>; 2]> {
        let group = |node: &'a Arc<Node>| match &**node {
            Node::Group(group) => Some(group),
            Node::Branch(_) => None,
        };
        let pages = self
            .unshared_groups(other)
            .map(|nodes| nodes.into_iter().filter_map(group).flat_map(Level::entries));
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

    fn edit(&mut self, key: u64, change: impl FnOnce(&mut Level<Page>) -> [u64; 2]) {
        let root = Arc::make_mut(&mut self.0);
        root.edit(key, change);
        if let Some(upper) = root.split() {
            let mut branch = Level::default();
            branch.adopt(0, self.0.clone());
            branch.adopt(1, upper);
            self.0 = Arc::new(Node::Branch(branch));
        }
        while let Node::Branch(Level { items, .. }) = &*self.0
            && let [only] = &items[..]
        {
            self.0 = only.clone();
        }
    }

    /// Replaces the page with this key, if there is one.
    pub fn insert(&mut self, key: u64, length: u64, page: Page) {
        self.edit(key, |group| match group.keys.binary_search(&key) {
            Ok(slot) => {
                group.items[slot] = page;
                [mem::replace(&mut group.lengths[slot], length), length]
            }
            Err(slot) => {
                group.insert(slot, key, length, page);
                [0, length]
            }
        });
    }

    /// Like `remove` of the page at `old` and `insert` of one that belongs in the same place. A page
    /// that nothing shares is overwritten, if it keeps its size.
    pub fn replace(&mut self, old: u64, key: u64, length: u64, bytes: &[u8]) {
        self.edit(old, |group| {
            let slot = group.seek(old);
            match Arc::get_mut(&mut group.items[slot]) {
                Some(page) if page.len() == bytes.len() => page.copy_from_slice(bytes),
                _ => group.items[slot] = bytes.into(),
            }
            group.keys[slot] = key;
            [mem::replace(&mut group.lengths[slot], length), length]
        });
    }

    pub fn remove(&mut self, key: u64) {
        self.edit(key, |group| {
            let Ok(slot) = group.keys.binary_search(&key) else { return [0, 0] };
            let was = group.lengths[slot];
            group.remove(slot);
            [was, 0]
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_edit_after_a_clone_copies_few_entries_however_many_pages_there_are() {
        let mut index = PageIndex::default();
        for key in 0..200_000 {
            index.insert(key, 1, [0].into());
        }
        let before = index.clone();
        index.insert(77_777, 2, [1].into());
        let (mut node, mut copied) = (&*index.0, 0);
        while let Node::Branch(branch) = node {
            (node, copied) = (&branch.items[branch.seek(77_777)], copied + branch.keys.len());
        }
        assert!(copied < 300, "{copied}");
        assert_eq!(index.unshared(&before, 1), Some([vec![&[1][..]], vec![&[0][..]]]));
        assert_eq!(index.long(0, u64::MAX, 2).count(), 1);
    }
}
