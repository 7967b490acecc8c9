//! Random requests about owners, bindings, keys and exports.

use std::time::Duration;

use bytes::Bytes;
use rand::{RngExt, seq::IndexedRandom};

use super::Traffic;
use crate::{
    extent::{Extent, List, Named},
    ledger::{
        Action, Actor, BindingAction, ExportAction, NewRules, OwnerAction, OwnerState, Signing,
        model::{Book, Shared, tokens::NETWORKS},
    },
    token::Secret,
};

const OWNERS: [&str; 3] = ["n1", "n2", "n3"];
const EXPORTS: [&str; 2] = ["e1", "e2"];
const KEYS: [&[u8]; 9] = [b"", b"a", b"b", b"c", b"d", b"/a", b"/a/b", b"\xff\0", b"longest"];

impl Traffic {
    pub(super) fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices.choose(&mut self.rng).unwrap().clone()
    }

    pub(super) fn sometimes<T>(
        &mut self,
        in_ten: u32,
        make: impl FnOnce(&mut Self) -> T,
    ) -> Option<T> {
        self.rng.random_ratio(in_ten, 10).then(|| make(self))
    }

    fn owner_name(&mut self) -> String {
        if self.rng.random_ratio(1, 50) { "not allowed" } else { self.pick(&OWNERS) }.into()
    }

    /// Mostly as its running incarnation.
    pub(super) fn actor(&mut self, book: &Book, shared: &Shared) -> Actor {
        let name = self.owner_name();
        let incarnation = match book.owner_state(&name) {
            _ if self.rng.random_ratio(1, 8) => self.pick(&[0, 0, shared.last_incarnation, 1]),
            OwnerState::Started { incarnation, .. } => incarnation,
            _ => 0,
        };
        Actor { name, incarnation, is_forced: self.rng.random_ratio(1, 4) }
    }

    /// Mostly an allocated handle and, if there is an owner, one of its own.
    fn one(&mut self, book: &Book, owner: Option<&Actor>) -> Named {
        let owned = owner.map(|actor| book.owned_by(&actor.name)).unwrap_or_default();
        let first = match owned.choose(&mut self.rng).filter(|_| self.rng.random_ratio(7, 8)) {
            Some(&index) => book.base + index as u64,
            None => self.extent(book, Some(List::Allocated)).first,
        };
        self.named(book, Extent { first, last: first })
    }

    fn bytes(&mut self) -> Bytes {
        Bytes::from_static(if self.rng.random_ratio(1, 100) {
            &[7; 4097]
        } else {
            self.pick(&KEYS)
        })
    }

    fn signing(&mut self) -> Option<Signing> {
        self.sometimes(4, |this| Signing {
            export: this.sometimes(7, |this| this.pick(&EXPORTS).into()),
            key: this.sometimes(3, |this| this.pick(&[1, 2, 3, 300])),
            confined_to: None,
        })
    }

    pub(super) fn object_action(
        &mut self,
        book: &Book,
        shared: &Shared,
    ) -> (Option<Actor>, Action) {
        let kind = self.rng.random_range(0..20);
        let owner = self.sometimes(if kind < 12 { 9 } else { 3 }, |this| this.actor(book, shared));
        let action = match kind {
            0..6 => match self.handle_action(book) {
                Action::Allocate(selection, _) => Action::Allocate(selection, self.signing()),
                Action::Claim { extents, .. } => Action::Claim { extents, adopt: book.paused },
                _ if self.rng.random() => Action::Free(vec![self.one(book, owner.as_ref())]),
                free => free,
            },
            6..12 => Action::Owner(self.owner_action(book, owner.as_ref())),
            12..18 => Action::Binding(Box::new(self.binding_action(book, owner.as_ref()))),
            _ => return (None, self.token_action(book, shared)),
        };
        (owner, action)
    }

    fn owner_action(&mut self, book: &Book, owner: Option<&Actor>) -> OwnerAction {
        match self.rng.random_range(0..20) {
            0..5 => {
                let millis = self.sometimes(6, |this| this.pick(&[999, 1000, 1700, 3000, 60_000]));
                OwnerAction::Start { lease: millis.map(Duration::from_millis) }
            }
            5..10 => {
                let count = self.rng.random_range(0..4);
                let mut in_use: Vec<Named> = (0..count).map(|_| self.one(book, owner)).collect();
                let list = self.pick(&List::ALL);
                let other = self.sometimes(3, |this| this.extent(book, Some(list)));
                in_use.extend(other.map(|extent| self.named(book, extent)));
                let window = self.sometimes(3, |this| this.extent(book, Some(List::Allocated)));
                in_use.retain(|it| window.is_none_or(|window| window.contains(it.extent.first())));
                OwnerAction::Reconcile { in_use, window: window.unwrap_or(Extent::ALL) }
            }
            10..13 => OwnerAction::Renew,
            13..16 => {
                let some = if self.rng.random() {
                    self.allocated(book)
                } else {
                    vec![self.one(book, owner)]
                };
                OwnerAction::Transfer {
                    handles: self.sometimes(7, |_| some),
                    to: self.sometimes(8, Self::owner_name),
                }
            }
            16 => OwnerAction::ReleaseAll,
            17 | 18 => {
                OwnerAction::SetQuota(self.sometimes(5, |this| this.rng.random_range(0..12)))
            }
            _ => OwnerAction::Delete,
        }
    }

    fn binding_action(&mut self, book: &Book, owner: Option<&Actor>) -> BindingAction {
        let (handle, parent) =
            (self.one(book, owner), self.sometimes(8, |this| this.one(book, None)));
        match self.rng.random_range(0..10) {
            0..3 => BindingAction::GetOrAllocate {
                key: self.bytes(),
                value: self.bytes(),
                parent,
                acquire: self.rng.random(),
                signing: self.signing(),
            },
            3..7 => BindingAction::Bind {
                handle,
                key: self.sometimes(3, Self::bytes),
                value: self.sometimes(3, Self::bytes),
                parent: self.sometimes(8, |_| parent),
            },
            7 => BindingAction::Acquire(handle),
            _ => BindingAction::Release(handle),
        }
    }

    fn token_action(&mut self, book: &Book, shared: &Shared) -> Action {
        let networks = NETWORKS.iter().filter(|_| self.rng.random_ratio(1, 3));
        let rules = Box::new(NewRules {
            networks: networks.map(|text| text.parse().unwrap()).collect(),
            root: self.one(book, None),
            read_only: self.rng.random(),
            subtree_check: self.rng.random(),
        });
        let (keys, name) = (&shared.signer.keys, self.pick(&EXPORTS).into());
        match self.rng.random_range(0..10) {
            0 | 1 => Action::RotateKey(Secret(self.rng.random())),
            2 | 3 => Action::RetireKey(keys.choose(&mut self.rng).map_or(300, |key| key.0.into())),
            4..7 => Action::Export(name, ExportAction::Create(rules)),
            7 | 8 => Action::Export(name, ExportAction::Update(rules)),
            _ => Action::Export(name, ExportAction::Delete),
        }
    }
}
