//! The ledgers of a store, by id and by name.

use std::sync::Arc;

use imbl::OrdMap;

use crate::ledger::{Ledger, Refusal, lists::LedgerId};

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct Ledgers {
    by_id: OrdMap<LedgerId, Arc<Ledger>>,
    ids: OrdMap<String, LedgerId>,
}

impl Ledgers {
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn named(&self, name: &str) -> Result<&Arc<Ledger>, Refusal> {
        let ledger = self.ids.get(name).and_then(|&id| self.get(id));
        ledger.ok_or_else(|| Refusal::NoSuchLedger(name.into()))
    }

    pub fn by_name(&self) -> impl Iterator<Item = &Arc<Ledger>> {
        self.ids.values().filter_map(|&id| self.get(id))
    }

    /// Oldest first.
    pub(in crate::ledger) fn iter(&self) -> impl Iterator<Item = &Arc<Ledger>> {
        self.by_id.values()
    }

    pub(in crate::ledger) fn ids(&self) -> Vec<LedgerId> {
        self.by_id.keys().copied().collect()
    }

    pub(in crate::ledger) fn get(&self, id: LedgerId) -> Option<&Arc<Ledger>> {
        self.by_id.get(&id)
    }

    pub(super) fn get_mut(&mut self, id: LedgerId) -> Option<&mut Ledger> {
        self.by_id.get_mut(&id).map(Arc::make_mut)
    }

    /// Returns false if its name or id is taken.
    pub(super) fn insert(&mut self, ledger: Arc<Ledger>) -> bool {
        let id = ledger.header.id;
        let is_new = !self.ids.contains_key(ledger.name()) && !self.by_id.contains_key(&id);
        if is_new {
            self.ids.insert(ledger.name().into(), id);
            self.by_id.insert(id, ledger);
        }
        is_new
    }

    pub(super) fn remove(&mut self, id: LedgerId) -> Option<Arc<Ledger>> {
        let ledger = self.by_id.remove(&id)?;
        self.ids.remove(ledger.name());
        Some(ledger)
    }
}
