//! A ledger's running totals, and the rates at which they have lately grown.

use std::{collections::VecDeque, time::Duration};

use serde::{Deserialize, Serialize};

use crate::ledger::LedgerTime;

const RATE_WINDOW: Duration = Duration::from_secs(60);
const SAMPLE_EVERY: Duration = Duration::from_secs(1);

/// Counts over a ledger's life. The totals are wide because one call can move 2^64 - 1 handles.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Counters {
    pub rotations: u64,
    pub allocated: u128,
    pub freed: u128,
    pub lapses: u64,
}

impl Counters {
    /// It changes whenever a handle is allocated or freed.
    pub fn moved(self) -> u128 {
        self.allocated.wrapping_add(self.freed)
    }
}

/// Handles allocated and freed.
#[derive(Clone, Copy, Default)]
pub struct Flow<T> {
    pub allocated: T,
    pub freed: T,
}

/// One flow of all handles, then one of those that are not reserved.
pub type Flows<T> = [Flow<T>; 2];

/// The totals as they stood at the start of each busy second of the last minute. Not stored.
#[derive(Clone)]
pub struct Meter {
    started: LedgerTime,
    /// The part of the counters' growth since `started` that was of reserved handles.
    pub reserved: Flow<u128>,
    samples: VecDeque<(LedgerTime, Flows<u128>)>,
}

impl Meter {
    pub fn new(started: LedgerTime) -> Self {
        Self { started, reserved: Flow::default(), samples: VecDeque::new() }
    }

    fn totals(&self, Counters { allocated, freed, .. }: Counters) -> Flows<u128> {
        [Flow::default(), self.reserved].map(|left_out| Flow {
            allocated: allocated.saturating_sub(left_out.allocated),
            freed: freed.saturating_sub(left_out.freed),
        })
    }

    /// Call before the counters change.
    pub fn observe(&mut self, counters: Counters, now: LedgerTime) {
        if self.samples.back().is_none_or(|&(time, _)| now >= time + SAMPLE_EVERY) {
            self.samples.retain(|&(time, _)| now <= time + RATE_WINDOW);
            self.samples.push_back((now, self.totals(counters)));
        }
    }

    /// Per second.
    pub fn rates(&self, counters: Counters, now: LedgerTime) -> Flows<f64> {
        let totals = self.totals(counters);
        let in_window = self.samples.iter().find(|&&(time, _)| now <= time + RATE_WINDOW);
        let before = in_window.map_or(totals, |&(_, before)| before);
        let seconds = now.since(self.started).clamp(SAMPLE_EVERY, RATE_WINDOW).as_secs_f64();
        let rate = |now: u128, before: u128| now.saturating_sub(before) as f64 / seconds;
        [0, 1].map(|at| Flow {
            allocated: rate(totals[at].allocated, before[at].allocated),
            freed: rate(totals[at].freed, before[at].freed),
        })
    }
}
