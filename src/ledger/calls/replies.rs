//! The replies remembered under request ids, oldest first.

use std::time::Duration;

use bincode::config::standard;
use hashbrown::HashTable;
use imbl::Vector;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::ledger::{LedgerTime, Outcome, Refusal, RequestId};

const REMEMBER_FOR: Duration = Duration::from_secs(600);
/// Long replies have a queue of their own, so that a few of them cannot push out all the others.
const MAX_SHORT_GRANTS: usize = 2;
const MAX_SHORT_REPLIES: usize = 500_000;
/// The most grants in all long replies together.
const MAX_LONG_GRANTS: usize = 1 << 20;
/// Replies forgotten between two batches.
const SLICE_REPLIES: usize = 1024;

impl RequestId {
    fn shard(&self) -> usize {
        self.key[15].into()
    }

    fn hash(&self) -> u64 {
        u128::from_le_bytes(self.key) as u64
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    pub time: LedgerTime,
    pub outcome: Outcome,
}

/// A reply as it is held in memory: encoded, which takes an eighth of the space.
#[derive(Clone)]
pub struct PackedReply {
    pub id: RequestId,
    time: LedgerTime,
    /// Tokens and extents count as grants here.
    pub grants: usize,
    outcome: SmallVec<[u8; 16]>,
}

impl PackedReply {
    fn new(id: RequestId, time: LedgerTime, outcome: &Outcome) -> Self {
        let grants = outcome.size();
        let bytes =
            bincode::serde::encode_to_vec(outcome, standard()).expect("an outcome serializes");
        Self { id, time, grants, outcome: SmallVec::from_slice(&bytes) }
    }

    pub fn unpack(&self) -> Reply {
        let decoded = bincode::serde::decode_from_slice(&self.outcome, standard());
        Reply { id: self.id, time: self.time, outcome: decoded.expect("`new` encoded it").0 }
    }
}

#[derive(Default)]
pub struct Replies {
    short: Queue,
    long: Queue,
    pub dropped_early: u64,
}

impl Replies {
    /// The reverse of `queues`.
    pub fn of(queues: [Vector<PackedReply>; 2], dropped_early: u64) -> Self {
        let [short, long] = queues.map(|replies| {
            let mut queue = Queue::default();
            replies.into_iter().for_each(|reply| queue.push(reply));
            queue
        });
        Self { short, long, dropped_early }
    }
    /// Each is oldest first, and cheap to clone.
    pub fn queues(&self) -> [&Vector<PackedReply>; 2] {
        [&self.short.queue, &self.long.queue]
    }

    pub fn recall(&self, id: RequestId) -> Option<Result<Outcome, Refusal>> {
        // Recovery may still hold an expired reply that the running server had forgotten.
        let found = self.short.find(id).into_iter().chain(self.long.find(id));
        let first = found.max_by_key(|reply| reply.time)?;
        Some(if first.id == id {
            Ok(first.unpack().outcome)
        } else {
            Err(Refusal::RequestIdReused)
        })
    }

    pub fn remember(&mut self, id: RequestId, now: LedgerTime, outcome: &Outcome) {
        let reply = PackedReply::new(id, now, outcome);
        let queue = if reply.grants <= MAX_SHORT_GRANTS { &mut self.short } else { &mut self.long };
        queue.push(reply);
        // Only the queue of short replies can pass the first limit, and only the other the second.
        while queue.queue.len() > MAX_SHORT_REPLIES || queue.grants > MAX_LONG_GRANTS {
            let early = queue.next_expiry().is_some_and(|expiry| now < expiry);
            self.dropped_early = self.dropped_early.saturating_add(early.into());
            queue.forget_oldest();
        }
    }

    pub fn next_expiry(&self) -> Option<LedgerTime> {
        self.short.next_expiry().into_iter().chain(self.long.next_expiry()).min()
    }

    /// Forgets one slice of the replies whose time is up.
    pub fn expire(&mut self, now: LedgerTime) {
        self.short.expire(now);
        self.long.expire(now);
    }
}

struct Queue {
    queue: Vector<PackedReply>,
    /// The serial number of the front of the queue, modulo 2^32.
    front: u32,
    /// Serial numbers by key. In shards, so that no request waits for one huge table to grow.
    index: Vec<HashTable<u32>>,
    grants: usize,
}

impl Default for Queue {
    fn default() -> Self {
        let index = (0..=u8::MAX).map(|_| HashTable::new()).collect();
        Self { queue: Vector::new(), front: 0, index, grants: 0 }
    }
}

impl Queue {
    fn find(&self, id: RequestId) -> Option<&PackedReply> {
        let at = |serial: u32| &self.queue[serial.wrapping_sub(self.front) as usize];
        self.index[id.shard()]
            .find(id.hash(), |&serial| at(serial).id.key == id.key)
            .copied()
            .map(at)
    }

    /// An older reply under the same key stays in the queue, but is no longer found.
    fn push(&mut self, reply: PackedReply) {
        let (id, serial) = (reply.id, self.front.wrapping_add(self.queue.len() as u32));
        self.grants += reply.grants;
        self.queue.push_back(reply);
        let id_at = |serial: &u32| self.queue[serial.wrapping_sub(self.front) as usize].id;
        let same_key = |serial: &u32| id_at(serial).key == id.key;
        self.index[id.shard()]
            .entry(id.hash(), same_key, |other| id_at(other).hash())
            .insert(serial);
    }

    fn next_expiry(&self) -> Option<LedgerTime> {
        self.queue.front().map(|reply| reply.time + REMEMBER_FOR)
    }

    fn expire(&mut self, now: LedgerTime) {
        for _ in 0..SLICE_REPLIES {
            if self.next_expiry().is_none_or(|expiry| now < expiry) {
                break;
            }
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let Some(reply) = self.queue.pop_front() else { return };
        let shard = &mut self.index[reply.id.shard()];
        if let Ok(entry) = shard.find_entry(reply.id.hash(), |&serial| serial == self.front) {
            entry.remove();
        }
        if shard.is_empty() {
            *shard = HashTable::new();
        }
        self.front = self.front.wrapping_add(1);
        self.grants -= reply.grants;
    }
}
