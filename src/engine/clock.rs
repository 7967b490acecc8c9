//! Ledger time as it runs, and when a writer has to wake by itself.

use std::time::Duration;

use tokio::time::Instant;

use crate::ledger::{LedgerTime, State};

/// How often time is stored while something waits. A crash loses at most this much progress.
pub const TICK: Duration = Duration::from_millis(500);
/// Stands in for "never" in a timer.
const IDLE_WAKE: Duration = Duration::from_secs(3600);

/// A reading of the monotonic clock, and the ledger time that it stood for.
#[derive(Clone, Copy)]
pub struct Clock {
    read_at: Instant,
    time: LedgerTime,
}

/// Time goes on from here.
impl From<LedgerTime> for Clock {
    fn from(time: LedgerTime) -> Self {
        Self { read_at: Instant::now(), time }
    }
}

impl Clock {
    pub fn now(&self) -> LedgerTime {
        self.time + self.read_at.elapsed()
    }

    /// When it will be `time`, for a timer. Far off if there is no clock, or no time.
    pub fn instant(clock: Option<Self>, time: Option<LedgerTime>) -> Instant {
        match clock.zip(time) {
            Some((clock, time)) => clock.read_at + time.since(clock.time),
            None => Instant::now() + IDLE_WAKE,
        }
    }
}

/// When to run a batch even if no request has come.
pub fn next_wake(
    state: &State,
    stored_time: LedgerTime,
    next_lapse: Option<LedgerTime>,
) -> Option<LedgerTime> {
    // There are no ticks while nothing waits: an idle store writes nothing.
    let tick = state.next_expiry().map(|_| stored_time + TICK);
    [tick, state.next_delay_end(), next_lapse, state.next_tidying()].into_iter().flatten().min()
}
