//! The model of keys, values, parents and references.

use std::iter;

use itertools::Itertools;

use super::{Book, Shared, objects::Object};
use crate::{
    extent::{Extent, Named},
    ledger::{
        Binding, BindingAction, Found, Ledger, LedgerTime, Link, Outcome, Selection, Stats,
        objects::bindings::MAX_FIELD_BYTES,
    },
    sizes,
};

impl Object {
    fn binding(&self) -> Binding<'_> {
        let (parent, references) = (self.parent, self.extra_references + 1);
        Binding { key: &self.key, value: &self.value, parent, references }
    }
}

impl Book {
    /// The slot, its parent's, and so on.
    pub fn lineage(&self, index: usize) -> Vec<usize> {
        let parent = |&child: &usize| self.follow(self.objects.slots[child].parent?);
        iter::successors(Some(index), parent).collect()
    }

    fn bound(&self) -> impl Iterator<Item = (u64, Binding<'_>)> {
        let all = self.objects.slots.iter().enumerate();
        all.map(|(i, it)| (self.base + i as u64, it.binding())).filter(|it| it.1 != Binding::BARE)
    }

    fn binding_totals(&self) -> (u64, u64) {
        (self.bound().count() as u64, self.bound().map(|it| it.1.bytes()).sum())
    }

    pub fn bindings_fit(&self) -> bool {
        let (count, bytes) = self.binding_totals();
        count <= sizes::MAX_BINDINGS.get() && bytes <= sizes::MAX_BINDING_BYTES.get()
    }

    fn parent_for(&self, child: Option<usize>, parent: Option<Named>) -> Option<Option<Link>> {
        let Some(parent) = parent else { return Some(None) };
        let lineage = self.lineage(self.live(&[parent])?[0]);
        let is_fit = lineage.len() <= sizes::MAX_DEPTH.get()
            && child.is_none_or(|it| !lineage.contains(&it));
        is_fit.then(|| Some(self.link(lineage[0])))
    }

    /// The object, which its owner thereby confirms.
    fn reach(&mut self, index: usize, owner: Option<&str>) -> &mut Object {
        let object = &mut self.objects.slots[index];
        object.unconfirmed &= owner.is_none() || object.owner.as_deref() != owner;
        object
    }

    pub fn execute_on_bindings(
        &mut self,
        action: &BindingAction,
        owner: Option<&str>,
        shared: &mut Shared,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let fits = |field: &[u8]| field.len() <= MAX_FIELD_BYTES;
        match action {
            BindingAction::GetOrAllocate { key, value, parent, acquire, signing } => {
                if key.is_empty() || !fits(key) || !fits(value) {
                    return None;
                }
                let found = self.objects.slots.iter().position(|object| object.key == key);
                let index = if let Some(index) = found {
                    self.held(&[self.link(index).grant().into()], owner.filter(|_| *acquire))?;
                    self.reach(index, owner).extra_references += u64::from(*acquire);
                    index
                } else {
                    let parent = self.parent_for(None, *parent)?;
                    let one = Selection::any(1);
                    let outcome = self.allocate(&one, owner, now)?;
                    let index = self.grants_of(&outcome).1[0];
                    let object = &mut self.objects.slots[index];
                    (object.key, object.value, object.parent) =
                        (key.clone(), value.clone(), parent);
                    index
                };
                let object = self.link(index);
                let tokens = match signing {
                    Some(signing) => shared.signer.sign(self, &[object.grant()], signing)?,
                    None => Vec::new(),
                };
                Some(Outcome::Found(Box::new(Found { object, created: found.is_none(), tokens })))
            }
            BindingAction::Bind { handle, key, value, parent } => {
                if !key.iter().chain(value).all(|field| fits(field)) {
                    return None;
                }
                let index = self.held(&[*handle], owner)?[0];
                if let Some(parent) = *parent {
                    self.objects.slots[index].parent = self.parent_for(Some(index), parent)?;
                }
                let object = self.reach(index, owner);
                object.key = key.clone().unwrap_or(object.key.clone());
                object.value = value.clone().unwrap_or(object.value.clone());
                Some(Outcome::Done)
            }
            &BindingAction::Acquire(named) => {
                let object = self.reach(self.held(&[named], owner)?[0], owner);
                object.extra_references += 1;
                Some(Outcome::Number(object.extra_references + 1))
            }
            &BindingAction::Release(named) => {
                let index = self.held(&[named], owner)?[0];
                let left = self.objects.slots[index].extra_references;
                match left {
                    0 => self.start_delay(&[index], true, now),
                    _ => self.objects.slots[index].extra_references -= 1,
                }
                Some(Outcome::Number(left))
            }
        }
    }

    pub fn assert_bindings_match(&self, ledger: &Ledger, stats: &Stats) {
        assert_eq!(ledger.bindings().within(Extent::ALL).collect_vec(), self.bound().collect_vec());
        assert_eq!((stats.bindings, stats.binding_bytes), self.binding_totals());
        for (handle, binding) in self.bound() {
            assert_eq!(
                ledger.parent_of(handle),
                binding.parent.filter(|&it| self.follow(it).is_some())
            );
            assert!(binding.key.is_empty() || ledger.bindings().find(binding.key) == Some(handle));
        }
    }
}
