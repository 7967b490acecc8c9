//! How much work a request is, in the extents and bindings that it would really touch.
//!
//! Each estimate counts up to a few hundred, and beyond that gives an upper bound. So it is exact
//! for small work, and cheap for any. The work of an edit that has been applied is counted here
//! too.

use crate::{
    extent::{Extent, ExtentList, MAX_EXTENTS, Order, count_handles},
    ledger::{
        Action, BindingAction, ImportStep, Ledger, LedgerTime, OwnerAction, Request, Selection,
        Shape, State, format::change::Edit, lists::blocks::Block,
    },
    token::MAX_TOKENS,
};

const MAX_COUNTED: usize = 256;
/// This few handles are not worth a look at the lists.
const FEW_HANDLES: u64 = 16;
/// What a walk up an object's parents is charged, however long it is.
const ANCESTORS_COST: u64 = 64;

/// How many `items` there are, or `most` if there are too many to count.
fn count(items: impl Iterator, most: u64) -> u64 {
    match items.take(MAX_COUNTED + 1).count() {
        counted @ ..=MAX_COUNTED => counted as u64,
        _ => most,
    }
}

impl State {
    /// The request's size and what it would touch. A dry run costs the same.
    pub fn cost(&self, request: &Request) -> usize {
        // A new range has to sit out the delay of a deleted ledger of that name.
        let held_back = match &request.action {
            Action::Create { .. }
            | Action::AddRanges(_)
            | Action::Import(_, ImportStep::Begin { .. }) => {
                self.deleted.get(&request.ledger).map_or(0, |remains| remains.held.extents())
            }
            _ => 0,
        };
        let touched = self.ledger(&request.ledger).map_or(0, |ledger| ledger.cost(request));
        request.size() + touched.saturating_add(held_back).min(u32::MAX.into()) as usize
    }
}

impl Ledger {
    /// What the request would touch in this ledger, without the request's own size.
    pub fn cost(&self, request: &Request) -> u64 {
        let held = || {
            let owner = request.owner.as_ref().and_then(|actor| self.owners.named(&actor.name));
            owner.map_or(0, |owner| self.cost_of_all(&owner.handles))
        };
        match &request.action {
            Action::Allocate(selection, signing) => {
                let tokens = selection.count.min(self.free.handles()).min(MAX_TOKENS as u64);
                self.selection_cost(selection) + signing.as_ref().map_or(0, |_| tokens)
            }
            Action::Free(handles)
            | Action::Owner(OwnerAction::Transfer { handles: Some(handles), .. }) => {
                self.cost_of(handles.iter().map(|named| named.extent))
            }
            Action::Claim { extents, adopt: true }
            | Action::Import(_, ImportStep::Claim(extents)) => {
                count_handles(extents.iter().copied()).min(self.all_extents())
            }
            Action::Owner(OwnerAction::Reconcile { in_use, .. }) if self.header.paused => {
                count_handles(in_use.iter().map(|named| named.extent)).min(self.all_extents())
                    + held()
            }
            Action::Owner(OwnerAction::Reconcile { in_use, .. }) => {
                self.cost_of(in_use.iter().map(|named| named.extent)) + held()
            }
            Action::Owner(OwnerAction::ReleaseAll) if request.owner.is_none() => self.all_extents(),
            Action::Owner(OwnerAction::ReleaseAll | OwnerAction::Transfer { .. }) => held(),
            Action::Delete { .. } | Action::Resume(_) => self.all_extents(),
            Action::Reserve(ranges) | Action::Unreserve(ranges) => {
                let most = self.claimable_extents();
                let moved = |&range: &Extent| {
                    let open = self.free.walk(range, Order::LowestFirst).map(drop);
                    open.chain(self.unclaimed().ascending(range).map(drop))
                };
                if ranges.len() > MAX_COUNTED {
                    most
                } else {
                    count(ranges.iter().flat_map(moved), most)
                }
            }
            Action::Binding(action) => match **action {
                BindingAction::GetOrAllocate { parent: Some(_), .. }
                | BindingAction::Bind { parent: Some(Some(_)), .. } => ANCESTORS_COST,
                _ => 0,
            },
            Action::Create { .. }
            | Action::Claim { .. }
            | Action::AddRanges(_)
            | Action::RemoveRanges(_)
            | Action::Update { .. }
            | Action::Owner(_)
            | Action::Export(..)
            | Action::Import(..)
            | Action::RotateKey(_)
            | Action::RetireKey(_)
            | Action::Upgrade(_)
            | Action::Session(_) => 0,
        }
    }

    /// How many free extents it takes, or has to pass over.
    pub fn selection_cost(&self, selection: &Selection) -> u64 {
        let &Selection { count: wanted, ref within, shape } = selection;
        let order = self.header.settings.order;
        if let Shape::Block { align } = shape {
            let (block, most) = (Block { count: wanted.max(1), align, order }, self.free.extents());
            if within.len() > MAX_COUNTED {
                return most;
            }
            let cost =
                |&it: &Extent| self.free.misses(block, it).map_or(most, |it| count(it, most));
            return self.windows(selection).iter().map(cost).sum::<u64>().min(most);
        }
        let most = wanted.min(MAX_EXTENTS as u64).min(self.free.extents());
        if most <= FEW_HANDLES || within.len() > MAX_COUNTED {
            return most;
        }
        let (windows, mut found) = (self.windows(selection), 0_u64);
        let extents = windows.into_iter().flat_map(|window| self.free.walk(window, order));
        let taken = extents.take_while(|extent| {
            let is_needed = found < wanted;
            found = found.saturating_add(extent.count());
            is_needed
        });
        count(taken, most)
    }

    /// The cost of freeing or transferring a whole list of allocated handles.
    pub(in crate::ledger) fn cost_of_all(&self, handles: &ExtentList) -> u64 {
        let spanned = match handles.extents() > MAX_COUNTED as u64 {
            true => handles.handles().min(self.allocated_extents()),
            false => self.cost_of(handles.untagged().collect::<Vec<_>>().into_iter()),
        };
        handles.extents() + spanned
    }

    /// How many generations, owners and bindings there are among allocated handles.
    fn cost_of(&self, extents: impl ExactSizeIterator<Item = Extent> + Clone) -> u64 {
        let most = count_handles(extents.clone()).min(self.allocated_extents());
        if most <= FEW_HANDLES || extents.len() > MAX_COUNTED {
            return most;
        }
        let pieces = extents.flat_map(|extent| {
            let runs =
                self.allocated.ascending(extent).chain(self.owners.owned().ascending(extent));
            runs.map(drop).chain(self.bindings.within(extent).map(drop))
        });
        count(pieces, most)
    }

    /// Of the free list, and of the reserved handles that can be claimed.
    fn claimable_extents(&self) -> u64 {
        self.free.extents() + self.unclaimed().extents()
    }

    /// Of the allocated list and of the owned, and one for each binding.
    fn allocated_extents(&self) -> u64 {
        self.allocated.extents() + self.owners.owned().extents() + self.bindings.count()
    }

    /// Applies an edit, and returns how many extents it touched beyond those that it lists.
    pub(in crate::ledger) fn apply_counting(&mut self, edit: &Edit, now: LedgerTime) -> u64 {
        let (listed, walked) = match *edit {
            Edit::Take(ref extents)
            | Edit::Free(ref extents)
            | Edit::FreeToOverflow(ref extents)
            | Edit::Adopt(ref extents)
            | Edit::Own(_, ref extents) => (extents.len() as u64, 0),
            Edit::OwnAll { from, .. } => {
                (0, self.owners.get(from).map_or(0, |it| it.handles.extents()))
            }
            Edit::Resume(_) => (0, self.all_extents()),
            Edit::Reserve(_) | Edit::Unreserve(_) => (0, self.claimable_extents()),
            _ => (0, 0),
        };
        let before = self.allocated_extents();
        self.apply(edit, now);
        // A listed extent is on the allocated list, and on that of the owned.
        walked + before.abs_diff(self.allocated_extents()).saturating_sub(2 * listed)
    }

    pub(in crate::ledger) fn all_extents(&self) -> u64 {
        let waiting = self.recently_freed.extents.extents() + self.overflow.extents.extents();
        self.allocated_extents() + self.claimable_extents() + waiting + self.owners.count() as u64
    }
}
