//! Remembered replies in the order of their coming, found by id, and counted by sender.

use std::{
    collections::{BTreeSet, HashMap, VecDeque},
    sync::Arc,
};

use hashbrown::HashTable;
use imbl::OrdMap;

use super::{Packed, SenderId, TenantId};
use crate::{
    ledger::{LedgerTime, RequestId},
    sizes,
};

#[derive(Clone)]
pub struct Entry {
    pub id: RequestId,
    pub time: LedgerTime,
    pub sender: SenderId,
    /// What it counts for against the queue's limit.
    pub weight: u32,
    pub serial: Serial,
    pub outcome: Packed,
}

/// The low half of an entry's place in the order. No entry outlives 2^32 later ones.
pub type Serial = u32;

/// The entries alone. `clone` is O(1), and any entry can be taken out.
#[derive(Clone, Default)]
pub struct Entries {
    /// None is empty.
    chunks: OrdMap<u64, Arc<Vec<Entry>>>,
    next: u64,
}

impl Entries {
    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Entry> {
        self.chunks.values().flat_map(|chunk| chunk.iter())
    }

    fn chunk_of(&self, serial: Serial) -> u64 {
        let age = (self.next as Serial).wrapping_sub(serial);
        self.next.saturating_sub(age.into()) / sizes::CHUNK_REPLIES.get()
    }

    fn get(&self, serial: Serial) -> Option<&Entry> {
        self.chunks.get(&self.chunk_of(serial))?.iter().find(|entry| entry.serial == serial)
    }

    fn push(&mut self, entry: Entry) {
        let chunk = self.chunks.entry(self.next / sizes::CHUNK_REPLIES.get()).or_default();
        Arc::make_mut(chunk).push(entry);
        self.next += 1;
    }

    fn remove(&mut self, serial: Serial) -> Option<Entry> {
        let key = self.chunk_of(serial);
        let chunk = Arc::make_mut(self.chunks.get_mut(&key)?);
        let entry = chunk.remove(chunk.iter().position(|entry| entry.serial == serial)?);
        if chunk.is_empty() {
            self.chunks.remove(&key);
        } else if chunk.len() * 4 <= chunk.capacity() {
            // A quiet sender's entry stays long after the flood around it has gone.
            chunk.shrink_to_fit();
        }
        Some(entry)
    }
}

#[derive(Default)]
struct Held {
    /// Oldest first.
    serials: VecDeque<Serial>,
    weight: u64,
}

#[derive(Default)]
struct Tenant {
    weight: u64,
    by_weight: BTreeSet<(u64, SenderId)>,
}

pub struct Queue {
    entries: Entries,
    /// Some bits of each key, and its entry. In shards, so that no request waits for one huge table
    /// to grow.
    index: Vec<HashTable<(u32, Serial)>>,
    senders: HashMap<SenderId, Held>,
    tenants: HashMap<TenantId, Tenant>,
    by_weight: BTreeSet<(u64, TenantId)>,
    weight: u64,
    count: u64,
}

impl RequestId {
    fn shard(&self) -> usize {
        self.key[15].into()
    }

    fn bits(&self) -> u32 {
        (u128::from_le_bytes(self.key) >> 32) as u32
    }
}

fn spread(bits: u32) -> u64 {
    u64::from(bits) << 32 | u64::from(bits)
}

impl Default for Queue {
    fn default() -> Self {
        let index = (0..=u8::MAX).map(|_| HashTable::new()).collect();
        let (entries, senders, tenants, by_weight) = Default::default();
        Self { entries, index, senders, tenants, by_weight, weight: 0, count: 0 }
    }
}

impl From<Entries> for Queue {
    fn from(entries: Entries) -> Self {
        let mut queue = Self::default();
        for entry in entries.iter() {
            queue.enter(entry);
        }
        Self { entries, ..queue }
    }
}

impl Queue {
    pub fn entries(&self) -> &Entries {
        &self.entries
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn weight(&self) -> u64 {
        self.weight
    }

    pub fn weight_of(&self, sender: SenderId) -> u64 {
        self.senders.get(&sender).map_or(0, |held| held.weight)
    }

    pub fn weight_of_tenant(&self, tenant: TenantId) -> u64 {
        self.tenants.get(&tenant).map_or(0, |it| it.weight)
    }

    pub fn oldest(&self) -> Option<&Entry> {
        self.entries.chunks.get_min()?.1.first()
    }

    pub fn oldest_of(&self, sender: SenderId) -> Option<&Entry> {
        self.entries.get(*self.senders.get(&sender)?.serials.front()?)
    }

    /// The heaviest sender of the heaviest tenant.
    pub fn heaviest(&self) -> Option<SenderId> {
        let tenant = self.tenants.get(&self.by_weight.last()?.1)?;
        tenant.by_weight.last().map(|&(_, sender)| sender)
    }

    /// Those with this id's key.
    pub fn find(&self, id: RequestId) -> impl Iterator<Item = &Entry> {
        let alike = self.index[id.shard()].iter_hash(spread(id.bits()));
        let alike = alike.filter(move |&&(bits, _)| bits == id.bits());
        alike.filter_map(|&(_, it)| self.entries.get(it)).filter(move |it| it.id.key == id.key)
    }

    /// Gives the entry its serial number.
    pub fn push(&mut self, entry: Entry) {
        let entry = Entry { serial: self.entries.next as Serial, ..entry };
        self.enter(&entry);
        self.entries.push(entry);
    }

    fn enter(&mut self, &Entry { id, sender, weight, serial, .. }: &Entry) {
        let shard = &mut self.index[id.shard()];
        shard.insert_unique(spread(id.bits()), (id.bits(), serial), |&(bits, _)| spread(bits));
        let held = self.senders.entry(sender).or_default();
        held.serials.push_back(serial);
        let (old, new) = (held.weight, held.weight + u64::from(weight));
        held.weight = new;
        self.reweigh(sender, old, new);
        self.count += 1;
    }

    fn reweigh(&mut self, sender: SenderId, old: u64, new: u64) {
        let id = sender.tenant();
        let tenant = self.tenants.entry(id).or_default();
        self.by_weight.remove(&(tenant.weight, id));
        tenant.by_weight.remove(&(old, sender));
        if new > 0 {
            tenant.by_weight.insert((new, sender));
        }
        tenant.weight = tenant.weight + new - old;
        self.weight = self.weight + new - old;
        if tenant.weight > 0 {
            self.by_weight.insert((tenant.weight, id));
        } else {
            self.tenants.remove(&id);
        }
    }

    pub fn forget_oldest_of(&mut self, sender: SenderId) -> Option<Entry> {
        let held = self.senders.get_mut(&sender)?;
        let entry @ Entry { id, weight, serial, .. } =
            self.entries.remove(held.serials.pop_front()?)?;
        let (old, new) = (held.weight, held.weight - u64::from(weight));
        held.weight = new;
        if held.serials.is_empty() {
            self.senders.remove(&sender);
        } else if held.serials.len() * 4 <= held.serials.capacity() {
            held.serials.shrink_to(held.serials.len() * 2);
        }
        self.reweigh(sender, old, new);

        let shard = &mut self.index[id.shard()];
        if let Ok(found) = shard.find_entry(spread(id.bits()), |&(_, other)| other == serial) {
            found.remove();
        }
        if shard.is_empty() {
            *shard = HashTable::new();
        }
        self.count -= 1;
        Some(entry)
    }
}
