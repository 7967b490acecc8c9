//! Which files are open, so that none of them is deleted.

use std::{
    collections::{HashMap, hash_map::Entry},
    num::NonZeroU64,
    sync::{Arc, Mutex, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use crate::node::lock;

type Counts = Arc<Mutex<HashMap<NonZeroU64, usize>>>;

#[derive(Default)]
pub struct OpenFiles {
    counts: Counts,
    /// Keeps an open from falling between a delete's look at `counts` and its commit.
    gate: RwLock<()>,
}

/// The file is open for as long as this lives.
#[derive(Debug)]
pub struct Opened(NonZeroU64, Counts);

impl OpenFiles {
    /// To be held from before a file is looked up until it is opened, unless that is in a change.
    pub fn opening(&self) -> RwLockReadGuard<'_, ()> {
        self.gate.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// To be held from before [`is_open`](Self::is_open) until the commit.
    pub fn deleting(&self) -> RwLockWriteGuard<'_, ()> {
        self.gate.write().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn open(&self, handle: NonZeroU64) -> Opened {
        *lock(&self.counts).entry(handle).or_default() += 1;
        Opened(handle, self.counts.clone())
    }

    pub fn is_open(&self, handle: NonZeroU64) -> bool {
        lock(&self.counts).contains_key(&handle)
    }
}

impl Drop for Opened {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = lock(&self.1).entry(self.0) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
