//! The keys that sign a store's tokens: adding one, and retiring one.

use super::State;
use crate::{
    ledger::{Change, Refusal},
    token::{Key, Keyring, MAX_KEYS, Secret},
};

impl State {
    /// `None` only before the first key is made.
    pub fn keys(&self) -> Option<&Keyring> {
        self.keys.as_deref()
    }

    fn key_ids(&self) -> Vec<u8> {
        self.keys().into_iter().flat_map(Keyring::ids).collect()
    }

    /// Ids go round, so that a retired one comes back as late as can be.
    pub(super) fn decide_key_rotation(&self, secret: Secret) -> Result<(Change, u8), Refusal> {
        let ids = self.key_ids();
        let newest = ids.last().copied().unwrap_or(0);
        let mut later = (1..=u8::MAX).map(|step| newest.wrapping_add(step));
        let id = later.find(|id| *id > 0 && !ids.contains(id)).filter(|_| ids.len() < MAX_KEYS);
        let id = id.ok_or(Refusal::Limit("signing keys", MAX_KEYS as u64, "retire one first"))?;
        Ok((Change::AddKey(id, secret), id))
    }

    pub(super) fn decide_key_retirement(&self, given: u32) -> Result<Change, Refusal> {
        let ids = self.key_ids();
        match u8::try_from(given) {
            Ok(id) if ids.last() == Some(&id) => Err(Refusal::SigningKeyInUse(id)),
            Ok(id) if ids.contains(&id) => Ok(Change::RetireKey(id)),
            _ => Err(Refusal::NoSigningKey(given)),
        }
    }

    /// Returns false, changing nothing, if the result is not a valid keyring.
    pub(in crate::ledger) fn alter_keys(&mut self, alter: impl FnOnce(&mut Vec<Key>)) -> bool {
        let mut keys = self.keys().map_or(&[][..], Keyring::keys).to_vec();
        alter(&mut keys);
        let Some(keys) = Keyring::new(keys) else { return false };
        self.keys = Some(keys.into());
        true
    }
}
