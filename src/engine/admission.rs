//! Who gets a place in a queue that is filling up.
//!
//! A sender may hold only so much in proportion to the room that is left, as with the dynamic
//! thresholds of a switch's shared buffer. So the senders that fill the queue are refused first, and
//! there is always room for one that holds less than they do.

use std::{
    collections::hash_map::Entry,
    hash::Hash,
    sync::{Arc, Mutex},
};

use foldhash::HashMap;

use crate::sync::lock;

/// The most extents that waiting calls may hold together.
const MAX_SIZE: usize = 1 << 22;
/// What the smallest call counts for, which limits the queue to 16,384 calls.
const MIN_SIZE: usize = 256;
/// A sender may hold this many times the room that is left.
const SENDER_FACTOR: usize = 8;
/// The same for all the senders of one connection, and for one caller on all its connections.
const GROUP_FACTOR: usize = 32;

/// What fairness is counted by. The names are digests under a key of this process, so tables
/// of them need no strong hash.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Sender {
    pub connection: u64,
    /// Covers the caller's name as well as the ledger's.
    pub ledger: u64,
    pub owner: u64,
}

struct Tally<K>(HashMap<K, usize>);

impl<K> Default for Tally<K> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<K: Eq + Hash> Tally<K> {
    fn of(&self, key: K) -> usize {
        self.0.get(&key).copied().unwrap_or(0)
    }

    fn add(&mut self, key: K, size: isize) {
        match self.0.entry(key) {
            Entry::Occupied(held) if held.get().saturating_add_signed(size) == 0 => {
                held.remove();
            }
            entry => {
                let held = entry.or_default();
                *held = held.saturating_add_signed(size);
            }
        }
    }
}

#[derive(Default)]
struct Held {
    total: usize,
    senders: Tally<Sender>,
    connections: Tally<u64>,
    callers: Tally<(u64, u64)>,
}

impl Held {
    fn add(&mut self, sender: Sender, size: isize) {
        self.total = self.total.saturating_add_signed(size);
        self.senders.add(sender, size);
        self.connections.add(sender.connection, size);
        self.callers.add((sender.ledger, sender.owner), size);
    }

    fn has_room(&self, sender: Sender, size: usize) -> bool {
        let room = MAX_SIZE - self.total;
        let share = || {
            let caller = self.callers.of((sender.ledger, sender.owner));
            let group = caller.max(self.connections.of(sender.connection));
            self.senders.of(sender) / SENDER_FACTOR + group / GROUP_FACTOR
        };
        size + self.total <= room || size + share() <= room
    }
}

#[derive(Clone, Default)]
pub struct Admission(Arc<Mutex<Held>>);

/// A call's room in the queue, until it is dropped.
pub struct Place {
    admission: Admission,
    pub sender: Sender,
    size: usize,
}

impl Admission {
    /// `size` is the call's memory, in extents.
    pub fn admit(&self, sender: Sender, size: usize) -> Option<Place> {
        let size = size.clamp(MIN_SIZE, MAX_SIZE);
        let mut held = lock(&self.0);
        if !held.has_room(sender, size) {
            return None;
        }
        held.add(sender, size as isize);
        Some(Place { admission: self.clone(), sender, size })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut held = lock(&self.admission.0);
        held.add(self.sender, -(self.size as isize));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sender(connection: u64, owner: u64) -> Sender {
        Sender { connection, ledger: 0, owner }
    }

    #[test]
    fn whoever_fills_the_queue_is_refused_however_it_spreads_its_calls() {
        type Spread = fn(u64) -> Sender;
        let floods: [(Spread, Sender); 5] = [
            (|_| sender(1, 1), sender(1, 0)),
            (|_| sender(1, 1), sender(0, 1)),
            (|call| sender(1 + call % 64, 1), sender(0, 1)),
            (|call| sender(1 + call, 1), sender(0, 0)),
            (|call| sender(1, 1 + call), sender(0, 0)),
        ];
        for ((flood, quiet), size) in itertools::iproduct!(floods, [0, 1000, 20_000]) {
            let admission = Admission::default();
            let held: Vec<Place> =
                (0..40_000).filter_map(|call| admission.admit(flood(call), size)).collect();
            let total = held.iter().map(|place| place.size).sum::<usize>();
            assert!((MAX_SIZE * 3 / 4..MAX_SIZE).contains(&total), "{total} at {size}");
            let fill: Vec<Place> =
                (0..40_000).filter_map(|call| admission.admit(flood(call), 0)).collect();
            assert!(admission.admit(flood(0), size).is_none());
            assert!(admission.admit(quiet, 0).is_some(), "{quiet:?} beside {size}");

            drop((held, fill));
            let held = admission.0.lock().unwrap();
            assert_eq!(held.total + held.senders.0.len() + held.callers.0.len(), 0);
        }
    }
}
