//! The owners of one ledger: who holds which handles, under which incarnation and lease.

use std::{collections::BTreeMap, mem, ops::Bound, time::Duration};

use imbl::{OrdMap, OrdSet};
use itertools::Itertools;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    extent::{Extent, ExtentList, Handles, ListBuilder, Run, excluding},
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

/// Decides which calls may be made as an owner. Stored: add variants only at the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OwnerState {
    /// Its calls must have incarnation 0.
    Unstarted,
    /// Its calls must have this incarnation.
    Started { incarnation: u64, lease: Option<Lease> },
    /// Its lease ran out, so it must start again.
    Lapsed,
    /// Its handles were taken from it or the store was restored, so it must start again.
    Ended,
}

impl OwnerState {
    fn is_started(self) -> bool {
        matches!(self, Self::Started { .. })
    }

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
        let started = owners.filter(|(_, owner)| owner.record.state.is_started());
        started.flat_map(|(run, owner)| {
            let unconfirmed = owner.unconfirmed.untagged_in(run.extent);
            excluding([run.extent], unconfirmed).map(move |extent| (extent, owner))
        })
    }

    /// Like `assign`, but leaves what has been confirmed where it is.
    pub(in crate::ledger) fn assign_unconfirmed(&mut self, extent: Extent, to: Option<OwnerId>) {
        let confirmed: Vec<Extent> = self.confirmed(extent).map(|it| it.0).collect();
        for unconfirmed in excluding([extent], confirmed) {
            self.assign(&Handles::Few(&[unconfirmed]), to);
        }
    }

    /// The lease that runs out first.
    pub(in crate::ledger) fn next_expiry(&self) -> Option<(LedgerTime, OwnerId)> {
        self.expiries.get_min().copied()
    }

    /// Those whose leases have run out by `now`, in the order that they did.
    pub(in crate::ledger) fn overdue(&self, now: LedgerTime) -> impl Iterator<Item = &Owner> {
        self.expiries.iter().take_while(move |it| it.0 <= now).filter_map(|it| self.get(it.1))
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
        if let Some(owner) = self.by_id.remove(&id) {
            self.ids.remove(&owner.record.name);
        }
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
        if let Some(lease) = old.lease() {
            self.expiries.remove(&(lease.expires, id));
        }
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
        if self.get(id).is_some_and(|it| it.record.state.is_started()) {
            self.set_state(id, OwnerState::Ended);
        }
    }

    pub(in crate::ledger) fn end_all(&mut self) {
        for &id in self.by_id.clone().keys() {
            self.end(id);
        }
    }

    pub(in crate::ledger) fn unconfirmed_mut(&mut self, id: OwnerId) -> Option<&mut ExtentList> {
        self.by_id.get_mut(&id).map(|owner| &mut owner.unconfirmed)
    }

    /// Gives `handles` to an owner, or to none. None of them is unconfirmed afterwards.
    pub(in crate::ledger) fn assign(&mut self, handles: &Handles<'_>, to: Option<OwnerId>) {
        match handles {
            _ if self.owned.is_empty() => {}
            Handles::Few(extents) => {
                let held = extents.iter().flat_map(|&extent| self.owned.ascending(extent));
                for Run { extent, tag } in SmallVec::<[Run; 4]>::from_iter(held) {
                    self.take(OwnerId(tag), &Handles::Few(&[extent]));
                }
            }
            Handles::List(_) => {
                let held = self.owned.within(handles);
                match held.iter().map(|run| run.tag).all_equal_value() {
                    Ok(only) => self.take(OwnerId(only), handles),
                    Err(_) => {
                        for (id, own) in by_owner(&held) {
                            self.take_from_list(id, &Handles::List(own));
                        }
                        self.owned.remove_all(handles);
                    }
                }
            }
        }
        if let Some(owner) = to.and_then(|id| self.by_id.get_mut(&id)) {
            owner.handles.insert_all(handles, 0);
            self.owned.insert_all(handles, owner.record.id.0);
        }
    }

    /// Gives an owner `handles`, which must have none.
    pub(in crate::ledger) fn give_all(&mut self, id: OwnerId, handles: ExtentList) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            self.owned.insert_all(&Handles::from(&handles), id.0);
            owner.handles.absorb(handles);
        }
    }

    /// Leaves `handles`, of which no other owner may have any, with no owner.
    pub(in crate::ledger) fn take(&mut self, id: OwnerId, handles: &Handles<'_>) {
        self.take_from_list(id, handles);
        self.owned.remove_all(handles);
    }

    fn take_from_list(&mut self, id: OwnerId, handles: &Handles<'_>) {
        if let Some(owner) = self.by_id.get_mut(&id) {
            owner.handles.remove_all(handles);
            owner.unconfirmed.remove_all(handles);
        }
    }

    /// Leaves all of an owner's handles with no owner, and returns them.
    pub(in crate::ledger) fn take_all(&mut self, id: OwnerId) -> ExtentList {
        let Some(owner) = self.by_id.get_mut(&id) else { return ExtentList::default() };
        owner.unconfirmed = ExtentList::default();
        self.owned.remove_all(&Handles::from(&owner.handles));
        mem::take(&mut owner.handles)
    }

    /// Replaces who holds what. Returns false if a tag is no owner's id.
    pub(in crate::ledger) fn set_owned(&mut self, owned: ExtentList) -> bool {
        let mut lists = by_owner(&owned);
        for id in self.by_id.clone().keys() {
            if let Some(owner) = self.by_id.get_mut(id) {
                owner.handles = lists.remove(id).unwrap_or_default();
                owner.unconfirmed = ExtentList::default();
            }
        }
        self.owned = owned;
        lists.is_empty()
    }
}

/// Each owner's part of a list that is tagged with owners.
fn by_owner(owned: &ExtentList) -> BTreeMap<OwnerId, ExtentList> {
    let mut lists = BTreeMap::<OwnerId, ListBuilder>::new();
    for Run { extent, tag } in owned.iter() {
        let is_added = lists.entry(OwnerId(tag)).or_default().push(Run { extent, tag: 0 });
        assert!(is_added || !cfg!(test), "the runs of one tag never touch");
        if lists.len() > MAX_OWNERS {
            break;
        }
    }
    lists.into_iter().map(|(id, list)| (id, list.finish())).collect()
}
