//! Sharing scarce slots among connections, so that no one of them can take all.

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::sync::lock;

/// One permit for each connection, which takes memory only while it is held or awaited.
#[derive(Default)]
pub struct OnePerConnection(Mutex<HashMap<u64, Weak<Semaphore>>>);

impl OnePerConnection {
    pub fn of(&self, connection: u64) -> Arc<Semaphore> {
        let mut all = lock(&self.0);
        if let Some(own) = all.get(&connection).and_then(Weak::upgrade) {
            return own;
        }
        if all.len() == all.capacity() {
            all.retain(|_, other| other.strong_count() > 0);
        }
        let own = Arc::new(Semaphore::new(1));
        all.insert(connection, Arc::downgrade(&own));
        own
    }
}

/// Slots for long calls. A connection's first call takes one of `count` slots, and its further calls
/// one of `count - 1` others. So one connection can use `count`, and never takes another's first.
pub struct Slots {
    firsts: Arc<Semaphore>,
    further: Arc<Semaphore>,
    has_first: OnePerConnection,
}

/// Held until it is dropped.
pub struct Slot {
    shared: OwnedSemaphorePermit,
    _first: Option<OwnedSemaphorePermit>,
}

impl Slots {
    pub fn new(count: usize) -> Self {
        let [firsts, further] = [count, count - 1].map(Semaphore::new).map(Arc::new);
        Self { firsts, further, has_first: OnePerConnection::default() }
    }

    fn choose(&self, connection: u64) -> (Arc<Semaphore>, Option<OwnedSemaphorePermit>) {
        let first = self.has_first.of(connection).try_acquire_owned().ok();
        (if first.is_some() { &self.firsts } else { &self.further }.clone(), first)
    }

    pub fn try_take(&self, connection: u64) -> Option<Slot> {
        let (slots, _first) = self.choose(connection);
        Some(Slot { shared: slots.try_acquire_owned().ok()?, _first })
    }

    pub async fn take(&self, connection: u64) -> Option<Slot> {
        let (slots, _first) = self.choose(connection);
        Some(Slot { shared: slots.acquire_owned().await.ok()?, _first })
    }
}

impl Slot {
    /// Whether all of its kind are taken.
    pub fn is_scarce(&self) -> bool {
        self.shared.semaphore().available_permits() == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_connection_that_takes_all_it_can_leaves_the_others_their_first() {
        let slots = Slots::new(4);
        let greedy: Vec<Slot> = std::iter::from_fn(|| slots.try_take(0)).collect();
        let others: Vec<Slot> = (1..10).filter_map(|other| slots.try_take(other)).collect();
        assert_eq!((greedy.len(), others.len()), (4, 3));
    }
}
