//! The model of owners, incarnations, leases and reconciling.

use std::time::Duration;

use itertools::Itertools;

use super::{Book, HANDLES, Shared};
use crate::{
    extent::{Extent, ExtentList, List, Named},
    ledger::{
        Action, Actor, FormatVersion, Ledger, LedgerTime, Outcome, OwnerAction, OwnerState,
        Reconciled, Request, Sample, Stats, UnixSeconds, objects::owners::Lease,
    },
};

#[derive(Clone)]
pub struct Holder {
    serial: u64,
    quota: Option<u64>,
    heard: Option<UnixSeconds>,
    pub state: OwnerState,
}

impl Book {
    pub fn owned_by(&self, name: &str) -> Vec<usize> {
        self.objects.slots.iter().positions(|it| it.owner.as_deref() == Some(name)).collect()
    }

    pub fn owner_state(&self, name: &str) -> OwnerState {
        self.objects.holders.get(name).map_or(OwnerState::Unstarted, |holder| holder.state)
    }

    /// The owner's name, if this incarnation may act.
    pub fn acting<'a>(&self, actor: &'a Actor) -> Option<&'a str> {
        let running = match self.owner_state(&actor.name) {
            OwnerState::Unstarted => Some(0),
            OwnerState::Started { incarnation, .. } => Some(incarnation),
            OwnerState::Lapsed | OwnerState::Ended => None,
        };
        (running == Some(actor.incarnation) && !actor.name.contains(' ')).then_some(&actor.name)
    }

    /// The started owner that has confirmed the handle.
    pub fn confirmed_by(&self, index: usize) -> Option<String> {
        let object = &self.objects.slots[index];
        object.owner.clone().filter(|name| {
            !object.unconfirmed && matches!(self.owner_state(name), OwnerState::Started { .. })
        })
    }

    fn holder(&mut self, name: &str) -> Option<&mut Holder> {
        self.objects.holders_made += 1;
        let new = Holder {
            serial: self.objects.holders_made,
            quota: None,
            heard: None,
            state: OwnerState::Unstarted,
        };
        (!name.contains(' ')).then(|| self.objects.holders.entry(name.into()).or_insert(new))
    }

    /// How many more handles its quota allows.
    pub fn room(&self, owner: Option<&str>) -> u64 {
        let room = |name| {
            let quota = self.objects.holders.get(name)?.quota?;
            Some(quota.saturating_sub(self.owned_by(name).len() as u64))
        };
        owner.and_then(room).unwrap_or(u64::MAX)
    }

    pub fn give(&mut self, indexes: &[usize], to: Option<&str>) -> Option<()> {
        if let Some(name) = to {
            self.holder(name)?;
        }
        for &index in indexes {
            let object = &mut self.objects.slots[index];
            (object.owner, object.unconfirmed) = (to.map(Into::into), false);
        }
        Some(())
    }

    /// For a request that has succeeded.
    pub fn hear(&mut self, request: &Request) {
        let is_named = matches!(request.action, Action::Owner(OwnerAction::SetQuota(_)));
        let actor = request.owner.as_ref().filter(|actor| !actor.is_forced && !is_named);
        if let Some(holder) = actor.and_then(|actor| self.objects.holders.get_mut(&actor.name)) {
            holder.heard = Some(request.received_at);
        }
    }

    pub fn forget_when_heard(&mut self) {
        for holder in self.objects.holders.values_mut() {
            holder.heard = None;
        }
    }

    fn end(holder: &mut Holder) {
        if let OwnerState::Started { .. } = holder.state {
            holder.state = OwnerState::Ended;
        }
    }

    pub fn lapse(&mut self, excused_at: LedgerTime, now: LedgerTime) {
        let holders = self.objects.holders.iter();
        let leases = holders
            .filter_map(|(name, it)| Some((it.state.lease()?.expires, it.serial, name.clone())));
        for (_, _, name) in leases.filter(|&(expires, ..)| expires <= now).sorted() {
            match &mut self.objects.holders.get_mut(&name).unwrap().state {
                OwnerState::Started { lease: Some(lease), .. } if now < excused_at + lease.term => {
                    lease.expires = excused_at + lease.term;
                }
                state => {
                    *state = OwnerState::Lapsed;
                    self.start_delay(&self.owned_by(&name), false, now);
                }
            }
        }
    }

    pub fn execute_on_owners(
        &mut self,
        action: &OwnerAction,
        actor: Option<&Actor>,
        shared: &mut Shared,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let name = actor.map(|actor| actor.name.as_str());
        let may_act = actor.is_some_and(|it| self.acting(it).is_some());
        let is_running = may_act && actor.is_some_and(|it| it.incarnation > 0);
        let exists = name.is_some_and(|name| self.objects.holders.contains_key(name));
        let may_oversee = actor.is_none_or(|it| exists && (may_act || it.is_forced));
        match action {
            &OwnerAction::Start { lease } => {
                shared.last_incarnation += 1;
                let incarnation = shared.last_incarnation;
                let leased = lease.map(|term| Lease { term, expires: now + term });
                self.holder(name?)?.state = OwnerState::Started { incarnation, lease: leased };
                for index in self.owned_by(name?) {
                    self.objects.slots[index].unconfirmed = true;
                }
                lease
                    .is_none_or(|term| term >= Duration::from_secs(1))
                    .then_some(Outcome::Number(incarnation))
            }
            OwnerAction::Reconcile { in_use, window } => {
                self.reconcile(name.filter(|_| is_running)?, in_use, *window, now)
            }
            OwnerAction::Renew => match &mut self.holder(name.filter(|_| is_running)?)?.state {
                OwnerState::Started { lease: Some(lease), .. } => {
                    lease.expires = now + lease.term;
                    Some(Outcome::Renewed(Some(lease.term)))
                }
                _ => Some(Outcome::Renewed(None)),
            },
            OwnerAction::Transfer { handles, to } => {
                let to = to.as_deref();
                let indexes = match handles {
                    Some(handles) => self.held(handles, name)?,
                    None => self.owned_by(name?),
                };
                let gained =
                    indexes.iter().filter(|&&i| self.objects.slots[i].owner.as_deref() != to);
                let fits = gained.count() as u64 <= self.room(to);
                let is_lapsed = to.is_some_and(|name| self.owner_state(name) == OwnerState::Lapsed);
                self.give(&indexes, to)?;
                if handles.is_none() {
                    Self::end(self.holder(name?)?);
                }
                (may_oversee && fits && !is_lapsed).then_some(Outcome::Number(indexes.len() as u64))
            }
            OwnerAction::ReleaseAll => {
                let indexes = name.map_or(self.on(List::Allocated), |name| self.owned_by(name));
                self.start_delay(&indexes, false, now);
                for (other, holder) in &mut self.objects.holders {
                    if name.is_none_or(|name| name == other) {
                        Self::end(holder);
                    }
                }
                may_oversee.then_some(Outcome::Number(indexes.len() as u64))
            }
            &OwnerAction::SetQuota(quota) => {
                self.holder(name?)?.quota = quota;
                Some(Outcome::Done)
            }
            OwnerAction::Delete => {
                self.objects.holders.remove(name?)?;
                self.owned_by(name?).is_empty().then_some(Outcome::Done)
            }
        }
    }

    fn reconcile(
        &mut self,
        name: &str,
        in_use: &[Named],
        window: Extent,
        now: LedgerTime,
    ) -> Option<Outcome> {
        let stated = in_use.iter().flat_map(|named| {
            self.indexes([named.extent])
                .into_iter()
                .map(|index| (index, named.generation.map(|it| it.get())))
        });
        let stated = stated.sorted().collect_vec();
        let in_window = (0..HANDLES)
            .filter(|&i| (window.first..=window.last).contains(&(self.base + i as u64)));
        let in_window = in_window.collect_vec();
        if !stated.iter().map(|it| it.0).all_unique()
            || stated.iter().any(|it| !in_window.contains(&it.0))
        {
            return None;
        }
        if self.paused {
            self.take_its_word(name, in_use, &stated, now)?;
        }

        let is_held = |&(index, generation): &(usize, Option<u64>)| {
            self.objects.slots[index].owner.as_deref() == Some(name)
                && generation.is_none_or(|it| it == self.slots[index].generation)
        };
        let missing = stated.iter().filter(|it| !is_held(it)).map(|it| it.0).collect_vec();
        let mut freed = Vec::new();
        for index in self.owned_by(name).into_iter().filter(|index| in_window.contains(index)) {
            let was_unconfirmed = std::mem::take(&mut self.objects.slots[index].unconfirmed);
            let is_used = stated.iter().any(|it| it.0 == index) && !missing.contains(&index);
            if was_unconfirmed && !is_used {
                freed.push(index);
            }
        }
        self.start_delay(&freed, false, now);
        let [freed, missing] = [freed, missing].map(|indexes| Sample {
            handles: indexes.len() as u64,
            extents: self.runs(indexes, false).into_iter().map(|run| run.0).collect(),
        });
        Some(Outcome::Reconciled(Box::new(Reconciled { freed, missing })))
    }

    fn take_its_word(
        &mut self,
        name: &str,
        in_use: &[Named],
        stated: &[(usize, Option<u64>)],
        now: LedgerTime,
    ) -> Option<()> {
        let is_possible = |&(index, generation): &(usize, Option<u64>)| {
            self.slots[index].list.is_some() && generation <= Some(self.generation)
        };
        if !stated.iter().all(is_possible) {
            return None;
        }
        let bare =
            in_use.iter().filter(|it| it.generation.is_none()).map(|it| it.extent).collect_vec();
        self.execute_on_lists(&Action::Claim { extents: bare, adopt: true }, now);
        for &(index, generation) in stated {
            let slot = &mut self.slots[index];
            let live = (slot.list == Some(List::Allocated)).then_some(slot.generation);
            if let Some(given) = generation.filter(|_| live < generation) {
                (slot.list, slot.generation) = (Some(List::Allocated), given);
                if let Some(misled) = self.confirmed_by(index).filter(|other| other != name) {
                    Self::end(self.holder(&misled)?);
                }
                self.objects.slots[index] = Default::default();
            }
            if (generation.is_none() || live <= generation) && self.confirmed_by(index).is_none() {
                self.give(&[index], Some(name))?;
            }
        }
        self.forget_empty_lists();
        Some(())
    }

    pub fn assert_owners_match(&self, ledger: &Ledger, stats: &Stats, format: FormatVersion) {
        let holders = &self.objects.holders;
        assert!(ledger.owners().after("").map(|it| &it.record.name).eq(holders.keys()));
        for (name, holder) in holders {
            let (owner, held) = (ledger.owner(name).unwrap(), self.owned_by(name));
            assert_eq!((owner.record.state, owner.record.quota), (holder.state, holder.quota));
            assert!(owner.heard == holder.heard || format == FormatVersion::FIRST, "{name} heard");
            let unconfirmed =
                held.iter().copied().filter(|&i| self.objects.slots[i].unconfirmed).collect();
            let found = |list: &ExtentList| list.untagged().map(|extent| (extent, 0)).collect_vec();
            assert_eq!(
                found(&owner.unconfirmed),
                self.runs(unconfirmed, false),
                "{name}'s unconfirmed"
            );
            assert_eq!(found(&owner.handles), self.runs(held, false), "{name}'s handles");
        }
        for (handle, object) in
            (0..).map(|index| self.base + index).take(HANDLES).zip(&self.objects.slots)
        {
            assert_eq!(
                ledger.owners().of_handle(handle).map(|it| &it.record.name),
                object.owner.as_ref()
            );
        }
        let owned = self.objects.slots.iter().filter(|it| it.owner.is_some()).count();
        let leases = holders.values().filter_map(|holder| holder.state.lease()).count();
        let counts = [holders.len(), owned, leases].map(|count| count as u64);
        assert_eq!([stats.owners, stats.owned.handles, stats.leases], counts);
    }
}
