//! The bindings of one ledger: a key, a value, a parent and references for some allocated handles.

use std::num::NonZeroU64;

use bincode::config::standard;
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    extent::{Extent, Generation, Grant, Handle, Table},
    sizes,
};

/// The most bytes in a key, and in a value.
pub const MAX_FIELD_BYTES: usize = 4096;

/// One life of a handle. It leads nowhere once that is freed, even if its number is used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Link {
    pub handle: NonZeroU64,
    pub generation: NonZeroU64,
}

impl Link {
    pub fn new(handle: u64, generation: u64) -> Option<Self> {
        Some(Self { handle: NonZeroU64::new(handle)?, generation: NonZeroU64::new(generation)? })
    }

    pub fn numbers(link: Option<Self>) -> (u64, u64) {
        link.map_or((0, 0), |link| (link.handle.get(), link.generation.get()))
    }

    pub fn grant(self) -> Grant {
        Grant::new(Handle(self.handle), Generation(self.generation))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Binding<'a> {
    /// Empty for none.
    pub key: &'a [u8],
    pub value: &'a [u8],
    /// It may have been freed since.
    pub parent: Option<Link>,
    pub references: u64,
}

impl<'a> Binding<'a> {
    /// What every allocated handle has until it is given more. It is not stored.
    pub const BARE: Self = Self { key: &[], value: &[], parent: None, references: 1 };

    pub fn bytes(self) -> u64 {
        (self.key.len() + self.value.len()) as u64
    }

    fn pack(self) -> Vec<u8> {
        let fields = (self.key, self.value, Link::numbers(self.parent), self.references);
        bincode::encode_to_vec(fields, standard()).expect("a Vec takes any bytes")
    }

    fn unpack(record: &'a [u8]) -> Self {
        let decoded = bincode::borrow_decode_from_slice(record, standard());
        let ((key, value, (parent, generation), references), _) = decoded.expect("`pack` made it");
        Self { key, value, parent: Link::new(parent, generation), references }
    }
}

/// What is `None` stays as it is. It is stored within a change, so its fields never change.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebinding {
    pub handle: NonZeroU64,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
    pub parent: Option<Option<Link>>,
}

impl Rebinding {
    pub fn onto<'a>(&'a self, old: Binding<'a>) -> Binding<'a> {
        Binding {
            key: self.key.as_deref().unwrap_or(old.key),
            value: self.value.as_deref().unwrap_or(old.value),
            parent: self.parent.unwrap_or(old.parent),
            references: old.references,
        }
    }
}

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct Bindings {
    by_handle: Table,
    /// The handles whose keys have each digest, 8 bytes apiece.
    by_key: Table,
    count: u64,
    bytes: u64,
}

/// Cryptographic, so that callers cannot pile their keys onto one digest.
fn digest(key: &[u8]) -> u64 {
    let whole = Sha256::digest(key);
    let digest = u64::from_le_bytes(std::array::from_fn(|index| whole[index]));
    sizes::KEY_DIGESTS.get().map_or(digest, |count| digest % count)
}

impl Bindings {
    pub fn count(&self) -> u64 {
        self.count
    }

    /// Of all keys and values.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn get(&self, handle: u64) -> Binding<'_> {
        self.by_handle.get(handle).map_or(Binding::BARE, Binding::unpack)
    }

    /// Lowest handle first.
    pub fn within(&self, window: Extent) -> impl Iterator<Item = (u64, Binding<'_>)> {
        let records = self.by_handle.range(window.first..=window.last);
        records.map(|(handle, record)| (handle, Binding::unpack(record)))
    }

    pub fn find(&self, key: &[u8]) -> Option<u64> {
        self.sharing(digest(key)).find(|&handle| self.get(handle).key == key)
    }

    fn sharing(&self, digest: u64) -> impl Iterator<Item = u64> {
        let handles = self.by_key.get(digest).unwrap_or_default().as_chunks().0;
        handles.iter().copied().map(u64::from_le_bytes)
    }

    /// Returns false, changing nothing, if a field is too long or the key is another handle's.
    pub(in crate::ledger) fn set(&mut self, handle: u64, new: Binding<'_>) -> bool {
        let old = self.get(handle);
        if new.key.len().max(new.value.len()) > MAX_FIELD_BYTES {
            return false;
        }
        let (count, bytes) = self.totals_with(handle, new);
        if old.key != new.key {
            let [left, joined] = [old.key, new.key].map(|it| (!it.is_empty()).then(|| digest(it)));
            let is_taken = |digest| self.sharing(digest).any(|it| self.get(it).key == new.key);
            if joined.is_some_and(is_taken) {
                return false;
            }
            left.into_iter().for_each(|digest| self.index(digest, handle, false));
            joined.into_iter().for_each(|digest| self.index(digest, handle, true));
        }
        self.by_handle.set(handle, &if new == Binding::BARE { Vec::new() } else { new.pack() });
        (self.count, self.bytes) = (count, bytes);
        true
    }

    /// What `count` and `bytes` would be if `handle` had this binding.
    pub(in crate::ledger) fn totals_with(&self, handle: u64, new: Binding<'_>) -> (u64, u64) {
        let old = self.get(handle);
        let count = self.count + u64::from(new != Binding::BARE) - u64::from(old != Binding::BARE);
        (count, self.bytes + new.bytes() - old.bytes())
    }

    fn index(&mut self, digest: u64, handle: u64, is_listed: bool) {
        let others = self.sharing(digest).filter(|&other| other != handle);
        let handles = others.chain(is_listed.then_some(handle)).flat_map(u64::to_le_bytes);
        self.by_key.set(digest, &handles.collect::<Vec<u8>>());
    }

    pub(in crate::ledger) fn alter(
        &mut self,
        handle: u64,
        fields: Option<&Rebinding>,
        references: Option<u64>,
    ) {
        let record = self.by_handle.get(handle).map(<[u8]>::to_vec);
        let old = record.as_deref().map_or(Binding::BARE, Binding::unpack);
        let new = fields.map_or(old, |fields| fields.onto(old));
        self.set(handle, Binding { references: references.unwrap_or(old.references), ..new });
    }

    /// Removes the bindings of `handles`, which must ascend.
    pub(in crate::ledger) fn remove(&mut self, handles: impl IntoIterator<Item = Extent>) {
        if self.count == 0 {
            return;
        }
        let bound = handles.into_iter().flat_map(|extent| self.within(extent));
        let (gone, sizes): (Vec<u64>, Vec<u64>) =
            bound.map(|(handle, it)| (handle, it.bytes())).unzip();
        if (gone.len() as u64) < self.count / sizes::BINDINGS_PER_REMOVAL.get() {
            return gone.into_iter().for_each(|handle| _ = self.set(handle, Binding::BARE));
        }
        (self.count, self.bytes) =
            (self.count - gone.len() as u64, self.bytes - sizes.iter().sum::<u64>());
        if self.count == 0 {
            return *self = Self::default();
        }
        let stays = |handle: u64| gone.binary_search(&handle).is_err();
        self.by_handle
            .rewrite(|handle, record, kept| kept.extend(if stays(handle) { record } else { &[] }));
        self.by_key.rewrite(|_, handles, kept| {
            kept.extend(
                handles.as_chunks().0.iter().filter(|&&it| stays(u64::from_le_bytes(it))).flatten(),
            );
        });
    }
}
