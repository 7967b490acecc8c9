//! Following a binding's parents, as far as they are still allocated.

use std::iter;

use crate::ledger::{Ledger, Link};

impl Ledger {
    /// The handle's present life, if it is allocated.
    pub fn life_of(&self, handle: u64) -> Option<Link> {
        Link::new(handle, self.allocated.tag_of(handle)?)
    }

    pub fn is_live(&self, link: Link) -> bool {
        self.life_of(link.handle.get()) == Some(link)
    }

    /// `None` if it has none, or that one has been freed.
    pub fn parent_of(&self, handle: u64) -> Option<Link> {
        self.bindings.get(handle).parent.filter(|&parent| self.is_live(parent))
    }

    /// `object`, its parent, and so on. It can be longer than `MAX_DEPTH`, after a move of a whole
    /// subtree, so every caller stops by itself.
    pub(in crate::ledger) fn lineage(&self, object: Link) -> impl Iterator<Item = Link> {
        iter::successors(Some(object), |child| self.parent_of(child.handle.get()))
    }
}
