//! What a deleted ledger leaves behind, so that a new one of the same name keeps its promises.

use imbl::OrdMap;

use super::{Ledger, LedgerTime, MAX_LEDGERS};
use crate::extent::{ExtentList, Handles};

#[derive(Clone, Default)]
pub struct Remains {
    /// The highest generation that the name has used.
    pub generation: u64,
    /// Handles that were allocated or waiting at the deletion. Emptied at `until`.
    pub held: ExtentList,
    pub until: LedgerTime,
}

#[derive(Clone, Default)]
pub struct DeletedLedgers {
    /// At most `MAX_LEDGERS` names.
    names: OrdMap<String, Remains>,
    /// At least the highest generation of every name that is no longer tracked.
    pub generation_floor: u64,
    /// No later than the earliest `until` of the names that hold handles.
    next_expiry: Option<LedgerTime>,
}

impl DeletedLedgers {
    pub fn iter(&self) -> impl Iterator<Item = (&String, &Remains)> {
        self.names.iter()
    }

    pub fn get(&self, name: &str) -> Option<&Remains> {
        self.names.get(name)
    }

    pub fn next_expiry(&self) -> Option<LedgerTime> {
        self.next_expiry
    }

    /// At least the highest generation that any ledger of this name has used.
    pub fn used_generation(&self, name: &str) -> u64 {
        self.get(name).map_or(0, |remains| remains.generation).max(self.generation_floor)
    }

    pub fn has_room_for(&self, name: &str) -> bool {
        self.names.len() < MAX_LEDGERS || self.get(name).is_some() || self.cheapest().is_some()
    }

    /// The name to fold into the floor next: of those that hold no handles, the one with the lowest
    /// generation.
    fn cheapest(&self) -> Option<&String> {
        let idle = self.iter().filter(|(_, remains)| remains.held.is_empty());
        idle.min_by_key(|(_, remains)| remains.generation).map(|(name, _)| name)
    }

    pub fn insert(&mut self, name: String, remains: Remains) {
        if !remains.held.is_empty() {
            self.next_expiry = self.next_expiry.into_iter().chain([remains.until]).min();
        }
        self.names.insert(name, remains);
    }

    /// Treats the ledger's allocated handles as freed now.
    pub fn add(&mut self, ledger: Ledger, now: LedgerTime) {
        let mut remains = self.names.remove(ledger.name()).unwrap_or_default();
        if self.names.len() >= MAX_LEDGERS
            && let Some(name) = self.cheapest().cloned()
        {
            self.generation_floor = self.used_generation(&name);
            self.names.remove(&name);
        }
        remains.generation = ledger.generation().get();
        let delay = ledger.header.settings.delay;
        let freed_now = (!ledger.allocated.is_empty()).then(|| now + delay);
        remains.until = remains.until.max(ledger.last_expiry().max(freed_now).unwrap_or_default());
        remains.held.absorb(ledger.recently_freed.extents);
        remains.held.absorb(ledger.overflow.extents);
        remains.held.insert_all(&Handles::List(ledger.allocated), 0);
        self.insert(ledger.header.name, remains);
        self.expire(now);
    }

    pub fn expire(&mut self, now: LedgerTime) {
        if self.next_expiry.take_if(|expiry| *expiry <= now).is_none() {
            return;
        }
        for (name, mut remains) in self.names.clone() {
            if remains.until <= now {
                remains.held = ExtentList::default();
            }
            self.insert(name, remains);
        }
    }
}
