//! The model of what is attached to a ledger's handles, and of how a request reaches each part.

use std::collections::BTreeMap;

use bytes::Bytes;
use itertools::Itertools;

use super::{Book, HANDLES, Shared, owners::Holder};
use crate::{
    extent::{Grant, List, Named},
    ledger::{
        Action, Export, FormatVersion, LedgerTime, Link, Outcome, Request, Selection, Shape, Signed,
    },
};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Object {
    pub owner: Option<String>,
    pub unconfirmed: bool,
    pub key: Bytes,
    pub value: Bytes,
    /// It stays when the parent is freed, and then leads nowhere.
    pub parent: Option<Link>,
    pub extra_references: u64,
}

#[derive(Clone, Default)]
pub struct Objects {
    pub number: u32,
    pub slots: [Object; HANDLES],
    pub holders: BTreeMap<String, Holder>,
    pub holders_made: u64,
    pub exports: BTreeMap<String, Export>,
    pub exports_made: u32,
}

impl Book {
    pub fn link(&self, index: usize) -> Link {
        Link::new(self.base + index as u64, self.slots[index].generation).unwrap()
    }

    /// The slot of this life of a handle, unless it has ended.
    pub fn follow(&self, link: Link) -> Option<usize> {
        let index = (link.handle.get() - self.base) as usize;
        (self.slots[index].list == Some(List::Allocated) && self.link(index) == link)
            .then_some(index)
    }

    /// The slots of these handles, if they are allocated as named and, given an owner, its own.
    pub fn held(&self, handles: &[Named], owner: Option<&str>) -> Option<Vec<usize>> {
        let is_own =
            |&i: &usize| owner.is_none() || self.objects.slots[i].owner.as_deref() == owner;
        self.live(handles).filter(|indexes| indexes.iter().all(is_own))
    }

    pub fn grants_of(&self, outcome: &Outcome) -> (Vec<Grant>, Vec<usize>) {
        let Outcome::Granted(grants) = outcome else { panic!("{outcome:?}") };
        (grants.to_vec(), self.indexes(grants.iter().map(|grant| grant.extent())))
    }

    pub fn allocate(
        &mut self,
        wanted: &Selection,
        owner: Option<&str>,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let count = wanted.count.min(self.room(owner));
        let selection = Selection { count, ..wanted.clone() };
        let outcome = self.execute_on_lists(&Action::Allocate(selection, None), now)?;
        self.give(&self.grants_of(&outcome).1, owner)?;
        (wanted.shape == Shape::Partial || count == wanted.count).then_some(outcome)
    }

    pub fn execute(
        &mut self,
        request: &Request,
        shared: &mut Shared,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let action = &request.action;
        if matches!(action, Action::Create { .. }) == self.settings.is_some() {
            return None;
        }
        let reserves = match action {
            Action::Create { reserved, .. } => !reserved.is_empty(),
            other => matches!(other, Action::Reserve(_) | Action::Unreserve(_)),
        };
        if reserves && shared.format == FormatVersion::FIRST {
            return None;
        }
        let acting = request.owner.as_ref().map(|actor| self.acting(actor));
        let owner = acting.map_or(Some(None), |name| name.map(Some));
        match action {
            Action::Create { .. } => {
                self.objects.number = shared.ledgers_made;
                shared.ledgers_made += 1;
                self.execute_on_lists(action, now)
            }
            Action::Allocate(selection, signing) => {
                let outcome = self.allocate(selection, owner?, now)?;
                let Some(signing) = signing else { return Some(outcome) };
                let grants = self.grants_of(&outcome).0;
                let tokens = shared.signer.sign(self, &grants, signing)?;
                Some(Outcome::Signed(Box::new(Signed { grants: grants.into(), tokens })))
            }
            Action::Claim { adopt, .. } => {
                let (room, outcome) = (self.room(owner?), self.execute_on_lists(action, now)?);
                let indexes = self.grants_of(&outcome).1;
                if let Some(name) = owner? {
                    if indexes.iter().any(|&i| self.confirmed_by(i).is_some_and(|it| it != name)) {
                        return None;
                    }
                    self.give(&indexes, owner?)?;
                }
                (*adopt || indexes.len() as u64 <= room).then_some(outcome)
            }
            Action::Free(handles) => {
                self.held(handles, owner?).and_then(|_| self.execute_on_lists(action, now))
            }
            Action::Owner(action) => {
                self.execute_on_owners(action, request.owner.as_ref(), shared, now)
            }
            Action::Binding(action) => {
                let outcome = self.execute_on_bindings(action, owner?, shared, now)?;
                let keys =
                    self.objects.slots.iter().map(|it| &it.key).filter(|key| !key.is_empty());
                (keys.clone().all_unique() && self.bindings_fit()).then_some(outcome)
            }
            Action::Export(name, action) => self.execute_on_exports(name, action),
            _ => self.execute_on_lists(action, now),
        }
    }
}
