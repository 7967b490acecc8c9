//! The invariants of a state, checked in full on everything that is read from a file.

use std::collections::{HashMap, hash_map::Entry};

use itertools::Itertools;

use crate::{
    extent::{Extent, ExtentList, List, excluding},
    ledger::{
        FormatVersion, Inconsistency, Ledger, MAX_LEDGERS, OwnerState, State,
        decide::{check_delay, check_name},
        objects::{
            exports::{MAX_EXPORTS, MAX_NETWORKS},
            owners::MAX_OWNERS,
        },
    },
    sizes,
    token::Scope,
};

/// The highest generation, incarnation or owner id. It leaves 2^62 more before one could wrap.
const MAX_COUNTER: u64 = 3 << 62;

impl State {
    /// Takes time in proportion to the number of extents.
    pub fn audit(&self) -> Result<(), Inconsistency> {
        if self.ledgers.count() > MAX_LEDGERS || self.deleted.iter().count() > MAX_LEDGERS {
            return Err(Inconsistency::new("there are too many ledgers"));
        }
        if self.deleted.iter().any(|(_, remains)| remains.generation > MAX_COUNTER)
            || self.deleted.generation_floor > MAX_COUNTER
        {
            return Err(Inconsistency::new("a deleted ledger has an impossible generation"));
        }
        if self.last_incarnation > MAX_COUNTER {
            return Err(Inconsistency::new("the last incarnation is impossible"));
        }
        if self.sessions.count() > sizes::MAX_SESSIONS.get() {
            return Err(Inconsistency::new("there are too many sessions"));
        }
        let reserves = self.ledgers.iter().any(|ledger| !ledger.reserved().is_empty());
        if self.format == FormatVersion::FIRST && (reserves || self.sessions.count() > 0) {
            return Err(Inconsistency::new("it holds what its format cannot"));
        }
        for ledger in self.ledgers.iter() {
            let attached = || {
                first_fault(
                    self.faults_of_owners(ledger)
                        .chain(faults_of_bindings(ledger))
                        .chain(faults_of_exports(ledger)),
                )
            };
            self.audit_ledger(ledger).and_then(|()| attached()).map_err(|fault| {
                Inconsistency::new(format!("in ledger {:?}, {fault}", ledger.name()))
            })?;
        }
        Ok(())
    }

    fn audit_ledger(&self, ledger: &Ledger) -> Result<(), String> {
        let header = &ledger.header;
        let generation = header.generation.get();
        let (sooner, later) = (&ledger.recently_freed, &ledger.overflow);
        let faults = [
            (header.id >= self.next_id, "the id has not been given out yet"),
            (ledger.number() > Scope::MAX_NUMBER, "the id does not fit a token"),
            (check_delay(header.settings.delay).is_err(), "the reuse delay is too long"),
            (ledger.is_importing() && !header.paused, "an import that is not whole allocates"),
            (ledger.ranges.is_empty(), "there are no ranges"),
            (!is_within(ledger.reserved(), &ledger.ranges), "a reserved handle is not covered"),
            (generation > MAX_COUNTER, "the generation is impossible"),
            (
                ledger.allocated.iter().any(|run| !(1..=generation).contains(&run.tag)),
                "a handle has a generation that was never issued",
            ),
            (
                sooner.stamps.newest.max(later.stamps.newest) > self.now,
                "a waiting list is stamped in the future",
            ),
            (
                !header.paused && sooner.extents.is_empty() && !later.extents.is_empty(),
                "the overflow list is in use without the recently-freed list",
            ),
        ];
        first_fault(faults)?;

        let lists = List::ALL.map(|list| ledger.runs(list, Extent::ALL).map(|run| run.extent));
        let touching = |a: Extent, b: Extent| a.join(b).filter(|_| a.last < b.first).ok_or((a, b));
        let covered = lists.into_iter().kmerge().coalesce(touching);
        if let Some(pair) = covered
            .zip_longest(ledger.ranges())
            .find(|pair| pair.as_ref().both().is_none_or(|(covered, range)| covered != range))
        {
            return Err(format!("the four lists do not cover {} exactly once", pair.into_right()));
        }
        // The free list joins its parts as it is read, which would hide an overlap between them.
        let sizes = ledger.sizes().into_iter().chain([ledger.free.unclaimed().into()]);
        let listed: u128 = sizes.map(|size| u128::from(size.handles)).sum();
        if listed != u128::from(ledger.ranges.handles()) {
            return Err(format!(
                "the lists hold {listed} handles, not {}",
                ledger.ranges.handles()
            ));
        }
        Ok(())
    }

    fn faults_of_owners(&self, ledger: &Ledger) -> impl Iterator<Item = Fault> {
        let owners = &ledger.owners;
        let of_all = [
            (owners.count() > MAX_OWNERS, "there are too many owners"),
            (owners.next_id.0 > MAX_COUNTER, "the next owner's id is impossible"),
            (!is_within(owners.owned(), &ledger.allocated), "an owned handle is not allocated"),
        ];
        let of_each = owners.iter().flat_map(|owner| {
            let record = &owner.record;
            let is_from_the_future = match record.state {
                OwnerState::Started { incarnation, .. } => {
                    !(1..=self.last_incarnation).contains(&incarnation)
                }
                _ => false,
            };
            [
                (record.id >= owners.next_id, "an owner's id has not been given out yet"),
                (check_name("owner", &record.name).is_err(), "an owner's name is not allowed"),
                (is_from_the_future, "an owner has an incarnation that was never issued"),
                (
                    !is_within(&owner.unconfirmed, &owner.handles),
                    "an unconfirmed handle is not its owner's",
                ),
            ]
        });
        of_all.into_iter().chain(of_each)
    }
}

/// Whether it was found, and what it is.
type Fault = (bool, &'static str);

fn first_fault(faults: impl IntoIterator<Item = Fault>) -> Result<(), String> {
    faults.into_iter().find(|&(found, _)| found).map_or(Ok(()), |(_, fault)| Err(fault.into()))
}

fn is_within(part: &ExtentList, whole: &ExtentList) -> bool {
    excluding(part.untagged(), whole.untagged()).next().is_none()
}

fn faults_of_bindings(ledger: &Ledger) -> impl Iterator<Item = Fault> {
    let bindings = &ledger.bindings;
    let is_too_large = bindings.count() > sizes::MAX_BINDINGS.get()
        || bindings.bytes() > sizes::MAX_BINDING_BYTES.get();
    // Each parent, and the first child whose ancestors it was among.
    let mut reached_from = HashMap::new();
    let of_each = bindings.within(Extent::ALL).flat_map(move |(handle, binding)| {
        let mut lineage = ledger.parent_of(handle).into_iter().flat_map(|it| ledger.lineage(it));
        let met = lineage.find_map(|ancestor| match reached_from.entry(ancestor.handle) {
            Entry::Occupied(entry) => Some(*entry.get()),
            Entry::Vacant(entry) => {
                entry.insert(handle);
                None
            }
        });
        [
            (ledger.life_of(handle).is_none(), "a bound handle is not allocated"),
            (binding.references == 0, "an allocated handle has no references"),
            (met == Some(handle), "a handle is its own ancestor"),
        ]
    });
    [(is_too_large, "there are too many bindings")].into_iter().chain(of_each)
}

fn faults_of_exports(ledger: &Ledger) -> impl Iterator<Item = Fault> {
    let of_each = ledger.exports.iter().flat_map(|export| {
        [
            (
                Scope::new(0, Some(export.number)).is_none(),
                "an export's number does not fit a token",
            ),
            (check_name("export", &export.name).is_err(), "an export's name is not allowed"),
            (export.networks.len() > MAX_NETWORKS, "an export has too many networks"),
        ]
    });
    [(ledger.exports.count() > MAX_EXPORTS, "there are too many exports")]
        .into_iter()
        .chain(of_each)
}
