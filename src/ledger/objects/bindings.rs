//! The bindings of one ledger: a key, a value, a parent and references for some allocated handles.

use std::{collections::BTreeMap, num::NonZeroU64};

use bincode::config::standard;
use bytes::Bytes;
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{
    extent::{
        Extent, ExtentList, Generation, Grant, Handle, Handles, Table, TableBuilder, rehearsal,
    },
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

    fn is_too_long(self) -> bool {
        self.key.len().max(self.value.len()) > MAX_FIELD_BYTES
    }

    fn pack(self) -> Vec<u8> {
        let fields = (self.key, self.value, Link::numbers(self.parent), self.references);
        let mut record = Vec::with_capacity(self.key.len() + self.value.len() + 40);
        bincode::encode_into_std_write(fields, &mut record, standard())
            .expect("a Vec takes any bytes");
        record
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
        if new.is_too_long() {
            return false;
        }
        let (count, bytes) = self.totals_with(handle, new);
        if old.key != new.key {
            let [old_digest, new_digest] =
                [old.key, new.key].map(|it| (!it.is_empty()).then(|| digest(it)));
            let is_taken = |digest| self.sharing(digest).any(|it| self.get(it).key == new.key);
            if new_digest.is_some_and(is_taken) {
                return false;
            }
            if let Some(digest) = old_digest {
                self.index(digest, handle, false);
            }
            if let Some(digest) = new_digest {
                self.index(digest, handle, true);
            }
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

    /// Removes the bindings of `handles`.
    pub(in crate::ledger) fn remove_all(&mut self, handles: &Handles<'_>) {
        let step = |earlier: Option<&Removal>, list: &ExtentList| {
            let after = earlier.and_then(|it| it.mended(self, list)).unwrap_or_else(|| {
                let mut after = self.clone();
                after.remove(handles);
                after
            });
            (Removal { before: self.clone(), handles: list.clone(), after: after.clone() }, after)
        };
        let rehearsed = match handles {
            _ if self.count == 0 => return,
            Handles::List(list) if list.handles() > sizes::FEW_EXTENTS.get() => {
                rehearsal::step(|earlier| step(earlier, list))
            }
            _ => None,
        };
        match rehearsed {
            Some(after) => *self = after,
            None => self.remove(handles),
        }
    }

    fn remove(&mut self, handles: &Handles<'_>) {
        let bound = handles.iter().flat_map(|extent| self.within(extent));
        let (gone, sizes): (Vec<u64>, Vec<u64>) =
            bound.map(|(handle, it)| (handle, it.bytes())).unzip();
        if matches!(handles, Handles::Few(_)) && !gone.is_sorted_by(|a, b| a < b)
            || (gone.len() as u64) <= self.count / sizes::BINDINGS_PER_REMOVAL.get()
        {
            for handle in gone {
                self.set(handle, Binding::BARE);
            }
            return;
        }
        (self.count, self.bytes) =
            (self.count - gone.len() as u64, self.bytes - sizes.iter().sum::<u64>());
        if self.count == 0 {
            *self = Self::default();
            return;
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

/// A removal as it was rehearsed.
struct Removal {
    before: Bindings,
    handles: ExtentList,
    after: Bindings,
}

impl Removal {
    /// `bindings` without those of `handles`. `None` if it is quicker to start afresh.
    fn mended(&self, bindings: &Bindings, handles: &ExtentList) -> Option<Bindings> {
        let work = self.handles.extents() + self.before.count - self.after.count;
        let most = work.max(sizes::MENDED_PLACES.get());
        let mut changed = self.before.by_handle.differences(&bindings.by_handle, most)?;
        for extent in self.handles.differences(handles, most)? {
            changed.extend(bindings.within(extent).map(|(handle, _)| handle));
        }
        let mut after = self.after.clone();
        // First all of them, since a key may have moved from one to another.
        for &handle in &changed {
            after.set(handle, Binding::BARE);
        }
        for handle in changed.into_iter().filter(|&handle| handles.tag_of(handle).is_none()) {
            after.set(handle, bindings.get(handle));
        }
        Some(after)
    }
}

/// Builds the bindings of a ledger from those that arrive in order, far faster than setting them.
#[derive(Default)]
pub struct BindingsBuilder {
    by_handle: TableBuilder,
    /// Digests and their handles, by the digest's first byte, so that they can be freed bit by bit.
    keys: BTreeMap<u8, Vec<(u64, u64)>>,
    last: u64,
    count: u64,
    bytes: u64,
}

impl BindingsBuilder {
    /// Returns false, adding nothing, if a field is too long or `handle` is not above the last.
    pub fn push(&mut self, handle: u64, binding: Binding<'_>) -> bool {
        if handle <= self.last || binding.is_too_long() {
            return false;
        }
        self.last = handle;
        if binding != Binding::BARE {
            self.by_handle.push(handle, &binding.pack());
            (self.count, self.bytes) = (self.count + 1, self.bytes + binding.bytes());
        }
        if !binding.key.is_empty() {
            let digest = digest(binding.key);
            self.keys.entry(digest.to_be_bytes()[0]).or_default().push((digest, handle));
        }
        true
    }

    /// `None` if two have the same key.
    pub fn finish(self) -> Option<Bindings> {
        let Self { by_handle, keys, count, bytes, .. } = self;
        let by_handle = by_handle.finish();
        let bindings = Bindings { by_handle, by_key: Table::default(), count, bytes };
        let (mut by_key, mut record) = (TableBuilder::default(), Vec::new());
        for mut keys in keys.into_values() {
            keys.sort_unstable();
            for sharing in keys.chunk_by(|a, b| a.0 == b.0) {
                let mut keys = sharing.iter().map(|&(_, handle)| bindings.get(handle).key);
                if sharing.len() > 1 && !keys.all_unique() {
                    return None;
                }
                record.clear();
                record.extend(sharing.iter().flat_map(|(_, handle)| handle.to_le_bytes()));
                by_key.push(sharing[0].0, &record);
            }
        }
        Some(Bindings { by_key: by_key.finish(), ..bindings })
    }
}
