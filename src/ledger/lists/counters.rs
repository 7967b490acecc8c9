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

/// The counters as they stood at the start of each busy second of the last minute. Not stored.
#[derive(Clone)]
pub struct Meter {
    started: LedgerTime,
    samples: VecDeque<(LedgerTime, Counters)>,
}

impl Meter {
    pub fn new(started: LedgerTime) -> Self {
        Self { started, samples: VecDeque::new() }
    }

    /// Call before the counters change.
    pub fn observe(&mut self, counters: Counters, now: LedgerTime) {
        if self.samples.back().is_none_or(|&(time, _)| now >= time + SAMPLE_EVERY) {
            self.samples.retain(|&(time, _)| now <= time + RATE_WINDOW);
            self.samples.push_back((now, counters));
        }
    }

    /// Handles allocated and freed per second.
    pub fn rates(&self, counters: Counters, now: LedgerTime) -> (f64, f64) {
        let in_window = self.samples.iter().find(|&&(time, _)| now <= time + RATE_WINDOW);
        let before = in_window.map_or(counters, |&(_, before)| before);
        let seconds = now.since(self.started).clamp(SAMPLE_EVERY, RATE_WINDOW).as_secs_f64();
        (
            (counters.allocated - before.allocated) as f64 / seconds,
            (counters.freed - before.freed) as f64 / seconds,
        )
    }
}
