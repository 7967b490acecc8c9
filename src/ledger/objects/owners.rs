//! The owners of one ledger: who holds which handles, under which incarnation and lease.

use std::{mem, ops::Bound, time::Duration};

use imbl::{OrdMap, OrdSet};
use serde::{Deserialize, Serialize};

use crate::{
    extent::{Extent, ExtentList, ListBuilder, Run, without},
    ledger::{LedgerTime, UnixSeconds},
};

/// The most owners in a ledger.
pub const MAX_OWNERS: usize = 65_536;

/// Numbers an owner within its ledger. Never used twice.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct OwnerId(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub term: Duration,
    pub expires: LedgerTime,
}

/// Which calls may be made as an owner. Stored: add variants only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OwnerState {
    /// Those with incarnation 0.
    Unstarted,
    Started {
        incarnation: u64,
        lease: Option<Lease>,
    },
    /// None, since its lease ran out.
    Lapsed,
    /// None, since its handles were taken from it or the store was restored.
    Ended,
}

impl OwnerState {
    pub fn lease(self) -> Option<Lease> {
        if let Self::Started { lease, .. } = self { lease } else { None }
    }
}

/// Everything about an owner but its handles.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnerRecord {
    pub id: OwnerId,
    pub name: String,
    pub quota: Option<u64>,
    pub state: OwnerState,
}

#[derive(Clone)]
pub struct Owner {
    pub record: OwnerRecord,
    pub handles: ExtentList,
    /// Those of `handles` that it has held since before its start, and has not accounted for.
    pub unconfirmed: ExtentList,
    /// When it last made a call, if that is known.
    pub heard: Option<UnixSeconds>,
}

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct Owners {
    pub(in crate::ledger) next_id: OwnerId,
    by_id: OrdMap<OwnerId, Owner>,
    /// Every owner's handles, tagged with its id.
    owned: ExtentList,
    ids: OrdMap<String, OwnerId>,
    expiries: OrdSet<(LedgerTime, OwnerId)>,
}

impl Owners {
    pub fn count(&self) -> usize {
        self.by_id.len()
    }

    pub fn leases(&self) -> usize {
        self.expiries.len()
    }

    pub fn owned(&self) -> &ExtentList {
        &self.owned
    }

    pub fn get(&self, id: OwnerId) -> Option<&Owner> {
        self.by_id.get(&id)
    }

    pub fn named(&self, name: &str) -> Option<&Owner> {
        self.get(*self.ids.get(name)?)
    }

    pub fn of_handle(&self, handle: u64) -> Option<&Owner> {
        self.get(OwnerId(self.owned.tag_of(handle)?))
    }

    /// Oldest first.
    pub fn iter(&self) -> impl Iterator<Item = &Owner> {
        self.by_id.values()
    }

    /// Those whose names sort after `name`, in that order.
    pub fn after<'a>(&'a self, name: &str) -> impl Iterator<Item = &'a Owner> + use<'a> {
        let ids = self.ids.range::<_, String>((Bound::Excluded(name.to_owned()), Bound::Unbounded));
        ids.filter_map(|(_, &id)| self.get(id))
    }

    /// The parts of `window` that a started owner has confirmed, or got since its start.
    pub(in crate::ledger) fn confirmed(
        &self,
        window: Extent,
    ) -> impl Iterator<Item = (Extent, &Owner)> {
        let owners =
            self.owned.ascending(window).filter_map(|run| Some((run, self.get(OwnerId(run.tag))?)));
        let started =
            owners.filter(|(_, owner)| matches!(owner.record.state, OwnerState::Started { .. }));
        started.flat_map(|(run, owner)| {
            let unconfirmed = owner.unconfirmed.ascending(run.extent).map(|it| it.extent);
            without([run], unconfirmed).map(move |it| (it.extent, owner))
        })
    }

    /// Like `assign`, but leaves what has been confirmed where it is.
    pub(in crate::ledger) fn assign_unconfirmed(&mut self, extent: Extent, to: Option<OwnerId>) {
        let confirmed: Vec<Extent> = self.confirmed(extent).map(|it| it.0).collect();
        without([Run { extent, tag: 0 }], confirmed).for_each(|run| self.assign(run.extent, to));
    }

    /// The lease that runs out first.
    pub(in crate::ledger) fn next_expiry(&self) -> Option<(LedgerTime, OwnerId)> {
        self.expiries.get_min().copied()
    }

    pub(in crate::ledger) fn add(&mut self, name: &str) {
        let id = self.next_id;
        self.next_id.0 = id.0.saturating_add(1);
        self.insert(OwnerRecord {
            id,
            name: name.into(),
            quota: None,
            state: OwnerState::Unstarted,
        });
    }

    /// Returns false, adding nothing, if its name or id is taken.
    pub(in crate::ledger) fn insert(&mut self, record: OwnerRecord) -> bool {
        let id = record.id;
        if self.by_id.contains_key(&id) || self.ids.contains_key(&record.name) {
            return false;
        }
        self.ids.insert(record.name.clone(), id);
        self.expiries.extend(record.state.lease().map(|lease| (lease.expires, id)));
        let (handles, unconfirmed) = Default::default();
        self.by_id.insert(id, Owner { record, handles, unconfirmed, heard: None });
        true
    }

    pub(in crate::ledger) fn remove(&mut self, id: OwnerId) {
        self.take_all(id);
        self.set_state(id, OwnerState::Ended);
        self.by_id.remove(&id).map(|owner| self.ids.remove(&owner.record.name));
    }

    pub(in crate::ledger) fn set_quota(&mut self, id: OwnerId, quota: Option<u64>) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            owner.record.quota = quota;
        }
    }

    pub(in crate::ledger) fn set_heard(&mut self, id: OwnerId, heard: Option<UnixSeconds>) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            owner.heard = heard;
        }
    }

    pub(in crate::ledger) fn forget_when_heard(&mut self) {
        for owner in self.by_id.clone().values().filter(|owner| owner.heard.is_some()) {
            self.set_heard(owner.record.id, None);
        }
    }

    pub(in crate::ledger) fn set_state(&mut self, id: OwnerId, state: OwnerState) {
        let Some(owner) = self.by_id.get_mut(&id) else { return };
        let old = mem::replace(&mut owner.record.state, state);
        old.lease().map(|lease| self.expiries.remove(&(lease.expires, id)));
        self.expiries.extend(state.lease().map(|lease| (lease.expires, id)));
    }

    /// Lets the owner's lease, if it has one, run a whole term from `start`.
    pub(in crate::ledger) fn renew(&mut self, id: OwnerId, start: LedgerTime) {
        let state = self.get(id).map(|owner| owner.record.state);
        if let Some(OwnerState::Started { incarnation, lease: Some(Lease { term, .. }) }) = state {
            let lease = Some(Lease { term, expires: start + term });
            self.set_state(id, OwnerState::Started { incarnation, lease });
        }
    }

    /// Refuses the owner's running incarnation, if it has one, from now on.
    pub(in crate::ledger) fn end(&mut self, id: OwnerId) {
        if self.get(id).is_some_and(|it| matches!(it.record.state, OwnerState::Started { .. })) {
            self.set_state(id, OwnerState::Ended);
        }
    }

    pub(in crate::ledger) fn end_all(&mut self) {
        self.by_id.clone().keys().for_each(|&id| self.end(id));
    }

    pub(in crate::ledger) fn unconfirmed_mut(&mut self, id: OwnerId) -> Option<&mut ExtentList> {
        self.by_id.get_mut(&id).map(|owner| &mut owner.unconfirmed)
    }

    /// Gives `extent` to an owner, or to none. None of it is unconfirmed afterwards.
    pub(in crate::ledger) fn assign(&mut self, extent: Extent, to: Option<OwnerId>) {
        if !self.owned.is_empty() {
            for Run { extent, tag } in self.owned.ascending(extent) {
                if let Some(owner) = self.by_id.get_mut(&OwnerId(tag)) {
                    owner.handles.remove(extent);
                    owner.unconfirmed.remove(extent);
                }
            }
            self.owned.remove(extent);
        }
        if let Some(owner) = to.and_then(|id| self.by_id.get_mut(&id)) {
            owner.handles.insert(extent);
            self.owned.insert_tagged(extent, owner.record.id.0);
        }
    }

    /// Gives an owner `handles`, which must have none.
    pub(in crate::ledger) fn give_all(&mut self, id: OwnerId, handles: ExtentList) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            handles.untagged().for_each(|extent| self.owned.insert_tagged(extent, id.0));
            owner.handles.absorb(handles);
        }
    }

    /// Leaves `handles`, which must all be this owner's, with no owner.
    pub(in crate::ledger) fn take(&mut self, id: OwnerId, handles: &ExtentList) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            owner.handles.subtract(handles);
            owner.unconfirmed.subtract(handles);
            self.owned.subtract(handles);
        }
    }

    /// Leaves all of an owner's handles with no owner, and returns them.
    pub(in crate::ledger) fn take_all(&mut self, id: OwnerId) -> ExtentList {
        let Some(owner) = self.by_id.get_mut(&id) else { return ExtentList::default() };
        owner.unconfirmed = ExtentList::default();
        self.owned.subtract(&owner.handles);
        mem::take(&mut owner.handles)
    }

    /// Replaces who holds what. Returns false if a tag is no owner's id.
    pub(in crate::ledger) fn set_owned(&mut self, owned: ExtentList) -> bool {
        let mut lists: std::collections::BTreeMap<OwnerId, ListBuilder> =
            self.by_id.keys().map(|&id| (id, ListBuilder::default())).collect();
        let is_sound = owned.iter().all(|Run { extent, tag }| {
            lists.get_mut(&OwnerId(tag)).is_some_and(|list| list.push(Run { extent, tag: 0 }))
        });
        for (id, list) in lists {
            if let Some(owner) = self.by_id.get_mut(&id) {
                (owner.handles, owner.unconfirmed) = (list.finish(), ExtentList::default());
            }
        }
        self.owned = owned;
        is_sound
    }
}
