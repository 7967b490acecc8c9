//! Binding keys, values and parents to handles, and counting references to them.

use std::slice;

use bytes::Bytes;
use smallvec::smallvec;

use super::{Context, Decision, Edits, owners::Party};
use crate::{
    extent::{Extent, Named},
    ledger::{
        Binding, BindingAction, Found, Ledger, Link, Outcome, Refusal, Selection,
        format::change::Edit,
        objects::bindings::{MAX_FIELD_BYTES, Rebinding},
    },
    sizes,
};

fn check_length(field: &'static str, bytes: &[u8]) -> Result<(), Refusal> {
    if bytes.len() > MAX_FIELD_BYTES { Err(Refusal::TooLong(field, bytes.len())) } else { Ok(()) }
}

impl Ledger {
    /// The life of the handle that has this key.
    pub fn look_up(&self, key: &[u8]) -> Result<Option<Link>, Refusal> {
        check_length("key", key)?;
        if key.is_empty() {
            return Err(Refusal::EmptyKey);
        }
        Ok(self.bindings.find(key).and_then(|handle| self.life_of(handle)))
    }

    /// The life of one handle, which must be allocated as named.
    pub fn object(&self, named: Named) -> Result<Link, Refusal> {
        self.check_allocated(named)?;
        let handle = named.extent.first;
        self.life_of(handle).ok_or(Refusal::NotAllocated { handle, list: None })
    }

    pub(super) fn decide_binding(
        &self,
        action: &BindingAction,
        party: Option<Party<'_>>,
        context: Context<'_>,
    ) -> Decision {
        let held = |named: Named| self.check_held(named, party).and_then(|()| self.object(named));
        match action {
            BindingAction::GetOrAllocate { key, value, parent, acquire, signing } => {
                let signer =
                    signing.as_ref().map(|it| self.signer(context.keys, it, 1)).transpose()?;
                check_length("value", value)?;
                let found = self.look_up(key)?;
                let (edits, object) = match found {
                    Some(object) if *acquire => {
                        (self.decide_acquire(held(object.grant().into())?, party)?.0, object)
                    }
                    Some(object) => (self.confirm(object, party), object),
                    None => self.decide_new(key, value, *parent, party, context)?,
                };
                if let Some(signing) = signing {
                    self.check_confinement(object.grant(), signing)?;
                }
                let tokens = signer.map_or(Vec::new(), |signer| signer.sign(&[object.grant()]));
                let found = Found { object, created: found.is_none(), tokens };
                Ok((edits, Outcome::Found(Box::new(found))))
            }
            BindingAction::Bind { handle, key, value, parent } => {
                let object = held(*handle)?;
                let mut edits = self.confirm(object, party);
                edits.push(self.rebinding(object, key.clone(), value.clone(), *parent)?);
                Ok((edits, Outcome::Done))
            }
            &BindingAction::Acquire(named) => self.decide_acquire(held(named)?, party),
            &BindingAction::Release(named) => {
                let handle = held(named)?.handle;
                let left = self.bindings.get(handle.get()).references.saturating_sub(1);
                let edits = match left {
                    0 => self.decide_free(slice::from_ref(&named), party, context.now)?.0,
                    _ => smallvec![Edit::SetReferences(handle, left)],
                };
                Ok((edits, Outcome::Number(left)))
            }
        }
    }

    /// An owner that names one of its unconfirmed handles is using it. Confirming it keeps a
    /// reconciliation that is already on its way from freeing it.
    fn confirm(&self, object: Link, party: Option<Party<'_>>) -> Edits {
        let owner = party.and_then(|party| party.known);
        let owner = owner.filter(|owner| owner.unconfirmed.tag_of(object.handle.get()).is_some());
        let extent: Extent = object.grant().extent();
        owner.map(|owner| Edit::Own(Some(owner.record.id), smallvec![extent])).into_iter().collect()
    }

    fn decide_new(
        &self,
        key: &Bytes,
        value: &Bytes,
        parent: Option<Named>,
        party: Option<Party<'_>>,
        context: Context<'_>,
    ) -> Result<(Edits, Link), Refusal> {
        let (mut edits, grants) = self.take_selected(&Selection::any(1), party, context.now)?;
        let object = Link { handle: grants[0].first().0, generation: grants[0].generation().0 };
        edits.push(self.rebinding(object, Some(key.clone()), Some(value.clone()), Some(parent))?);
        Ok((edits, object))
    }

    fn decide_acquire(&self, object: Link, party: Option<Party<'_>>) -> Decision {
        let old = self.bindings.get(object.handle.get());
        let references = old.references.checked_add(1);
        let references =
            references.ok_or(Refusal::Limit("references", u64::MAX, "release some"))?;
        self.check_room(object, Binding { references, ..old })?;
        let mut edits = self.confirm(object, party);
        edits.push(Edit::SetReferences(object.handle, references));
        Ok((edits, Outcome::Number(references)))
    }

    fn rebinding(
        &self,
        object: Link,
        key: Option<Bytes>,
        value: Option<Bytes>,
        parent: Option<Option<Named>>,
    ) -> Result<Edit, Refusal> {
        check_length("value", value.as_deref().unwrap_or_default())?;
        if let Some(key) = key.as_deref().filter(|key| !key.is_empty())
            && let Some(other) = self.look_up(key)?.filter(|&other| other != object)
        {
            return Err(Refusal::key_exists(key, other.handle.get()));
        }
        let check =
            |parent: Option<Named>| parent.map(|it| self.parent_for(object, it)).transpose();
        let parent = parent.map(check).transpose()?;
        let rebinding = Rebinding { handle: object.handle, key, value, parent };
        self.check_room(object, rebinding.onto(self.bindings.get(object.handle.get())))?;
        Ok(Edit::Bind(Box::new(rebinding)))
    }

    fn parent_for(&self, child: Link, parent: Named) -> Result<Link, Refusal> {
        let link = self.object(parent)?;
        for (depth, ancestor) in self.lineage(link).enumerate() {
            if ancestor == child {
                return Err(Refusal::Cycle {
                    handle: child.handle.get(),
                    parent: link.handle.get(),
                });
            }
            if depth == sizes::MAX_DEPTH.get() {
                return Err(Refusal::TooDeep(link.handle.get()));
            }
        }
        Ok(link)
    }

    fn check_room(&self, object: Link, new: Binding<'_>) -> Result<(), Refusal> {
        let advice = "free some, or use another ledger";
        match self.bindings.totals_with(object.handle.get(), new) {
            (count, _) if count > sizes::MAX_BINDINGS.get() => {
                Err(Refusal::Limit("bindings", sizes::MAX_BINDINGS.get(), advice))
            }
            (_, bytes) if bytes > sizes::MAX_BINDING_BYTES.get() => Err(Refusal::Limit(
                "bytes of keys and values",
                sizes::MAX_BINDING_BYTES.get(),
                advice,
            )),
            _ => Ok(()),
        }
    }
}
