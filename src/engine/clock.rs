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
pub struct Clock(Instant, LedgerTime);

/// Time goes on from here.
impl From<LedgerTime> for Clock {
    fn from(time: LedgerTime) -> Self {
        Self(Instant::now(), time)
    }
}

impl Clock {
    pub fn now(&self) -> LedgerTime {
        self.1 + self.0.elapsed()
    }

    /// When it will be `time`, for a timer.
    pub fn instant(&self, time: Option<LedgerTime>) -> Instant {
        time.map_or_else(|| Instant::now() + IDLE_WAKE, |time| self.0 + time.since(self.1))
    }
}

/// `None` while nothing waits: an idle store writes nothing.
pub fn next_tick(state: &State, stored_time: LedgerTime) -> Option<LedgerTime> {
    state.next_expiry().map(|_| stored_time + TICK)
}

/// When to run a batch even if no request has come.
pub fn next_wake(
    state: &State,
    stored_time: LedgerTime,
    next_lapse: Option<LedgerTime>,
) -> Option<LedgerTime> {
    let times =
        [next_tick(state, stored_time), state.next_delay_end(), next_lapse, state.next_tidying()];
    times.into_iter().flatten().min()
}
