//! Noticing that the disk hangs, so that the server exits instead of holding its callers for ever.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use crate::store::Error;

const COMMIT_LIMIT_SECONDS: u32 = 30;
/// One step of a fold can include opening sled.
const FOLD_STEP_LIMIT_SECONDS: u32 = 600;

/// A count that is odd during a piece of work, and moves whenever the work does.
#[derive(Clone, Default)]
pub struct Pulse(Arc<AtomicU64>);

/// The work lasts until this is dropped.
pub struct Busy(Pulse);

impl Pulse {
    pub fn busy(&self) -> Busy {
        self.0.fetch_add(1, Relaxed);
        Busy(self.clone())
    }

    pub(super) fn progress(&self) {
        self.0.fetch_add(2, Relaxed);
    }

    /// Counts its own wake-ups rather than the time, so that a paused machine does not trip it.
    async fn stuck_for(&self, seconds: u32) {
        let (mut last, mut stuck) = (0, 0);
        while stuck < seconds {
            tokio::time::sleep(Duration::from_secs(1)).await;
            let count = self.0.load(Relaxed);
            stuck = if count % 2 == 1 && count == last { stuck + 1 } else { 0 };
            last = count;
        }
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.0.fetch_add(1, Relaxed);
    }
}

#[derive(Clone, Default)]
pub struct Watchdog {
    pub commit: Pulse,
    pub(super) fold: Pulse,
}

impl Watchdog {
    /// Returns only if the disk hangs. Await it on another thread than the writer's.
    pub async fn tripped(&self) -> Error {
        let (action, seconds) = tokio::select! {
            () = self.commit.stuck_for(COMMIT_LIMIT_SECONDS) => ("commit", COMMIT_LIMIT_SECONDS),
            () = self.fold.stuck_for(FOLD_STEP_LIMIT_SECONDS) => ("fold", FOLD_STEP_LIMIT_SECONDS),
        };
        let cause = io::Error::other(format!("the disk has not answered for {seconds} s"));
        Error::Io { action: action.into(), cause }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn watchdog_trips_on_a_stuck_commit_and_not_on_idleness() {
        let watchdog = Watchdog::default();
        drop(watchdog.commit.busy());
        assert!(timeout(Duration::from_secs(3600), watchdog.tripped()).await.is_err());
        let _stuck = watchdog.commit.busy();
        let error = timeout(Duration::from_secs(35), watchdog.tripped()).await.unwrap();
        assert_eq!(error.to_string(), "cannot commit: the disk has not answered for 30 s");
    }
}
