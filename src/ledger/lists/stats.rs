//! A ledger's statistics, all from counters and indexes: none of them reads a list.

use std::time::Duration;

use super::counters::Counters;
use crate::{
    extent::{ExtentList, Generation},
    ledger::{Ledger, LedgerTime, Settings},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListSize {
    pub handles: u64,
    pub extents: u64,
}

impl From<&ExtentList> for ListSize {
    fn from(list: &ExtentList) -> Self {
        Self { handles: list.handles(), extents: list.extents() }
    }
}

/// How much of the ledger the reuse delay ties up.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Purgatory {
    /// The mean time between two frees (T_r). `None` if there are none.
    pub seconds_per_free: Option<f64>,
    /// How many handles are waiting (N_purg).
    pub handles: f64,
    /// Their share of all the ledger's handles (F_purg).
    pub fraction: f64,
}

#[derive(Clone, Debug)]
pub struct Stats {
    pub total: u64,
    /// In the order of `List::ALL`.
    pub lists: [ListSize; 4],
    /// The reserved handles that are on none of those.
    pub reserved: ListSize,
    pub largest_free_block: u64,
    /// With the cutoff in force, never 0.
    pub settings: Settings,
    pub generation: Generation,
    pub paused: bool,
    pub importing: bool,
    pub counters: Counters,
    pub allocation_rate: f64,
    pub free_rate: f64,
    pub next_rotation_in: Option<Duration>,
    pub predicted: Purgatory,
    pub observed: Purgatory,
    pub seconds_to_exhaustion: Option<f64>,
    pub owners: u64,
    pub owned: ListSize,
    pub leases: u64,
    pub bindings: u64,
    pub binding_bytes: u64,
    pub exports: u64,
}

impl Ledger {
    /// In the order of `List::ALL`.
    pub(in crate::ledger) fn sizes(&self) -> [ListSize; 4] {
        [
            ListSize { handles: self.free.handles(), extents: self.free.extents() },
            (&self.allocated).into(),
            (&self.recently_freed.extents).into(),
            (&self.overflow.extents).into(),
        ]
    }

    pub fn stats(&self, now: LedgerTime) -> Stats {
        let header = &self.header;
        let total = self.ranges.handles();
        let lists @ [free, _, recently_freed, overflow] = self.sizes();
        let [all, allocatable] = self.meter.rates(header.counters, now);
        let (allocation_rate, free_rate) = (all.allocated, all.freed);
        let delay = header.settings.delay;
        let next_rotation_in = self.next_rotation().map(|time| time.since(now));

        let purgatory = |seconds_per_free: Option<f64>, handles: f64| Purgatory {
            seconds_per_free,
            handles,
            fraction: handles / total as f64,
        };
        let per_free = (free_rate > 0.0).then(|| 1.0 / free_rate);
        let predicted = purgatory(per_free, delay.as_secs_f64() * free_rate);
        let waiting = (recently_freed.handles + overflow.handles) as f64;
        let filling = now.since(self.recently_freed.stamps.oldest).as_secs_f64();
        let observed = purgatory((waiting > 0.0).then(|| filling / waiting), waiting);

        // Frees only help once they have rotated. Until then the gross rate drains the list.
        let lasts = |rate: f64| (rate > 0.0).then(|| free.handles as f64 / rate);
        let first_return = next_rotation_in.unwrap_or(delay).as_secs_f64();
        let seconds_to_exhaustion = lasts(allocatable.allocated)
            .filter(|&seconds| seconds < first_return)
            .or(lasts(allocatable.allocated - allocatable.freed))
            .or((free.handles == 0).then_some(0.0));

        Stats {
            total,
            lists,
            reserved: self.unclaimed().into(),
            largest_free_block: self.free.longest(),
            settings: Settings { cutoff: self.cutoff(), ..header.settings },
            generation: self.generation(),
            paused: header.paused,
            importing: self.is_importing(),
            counters: header.counters,
            allocation_rate,
            free_rate,
            next_rotation_in,
            predicted,
            observed,
            seconds_to_exhaustion,
            owners: self.owners.count() as u64,
            owned: self.owners.owned().into(),
            leases: self.owners.leases() as u64,
            bindings: self.bindings.count(),
            binding_bytes: self.bindings.bytes(),
            exports: self.exports.count() as u64,
        }
    }
}
