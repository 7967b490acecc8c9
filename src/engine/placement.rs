//! Which thread a single server's writer runs on.
//!
//! Handing a batch to another thread and back can cost as much as a quick sync. So while commits are
//! quick, and all calls come from the first thread that serves sockets, the writer runs on that one.
//! Otherwise it has its own, and the sockets are served during its syncs.

use std::time::Duration;

use super::{Local, Thread, Writer};
use crate::{store::Error, timings::Timings};

/// No read should wait as long as this for a commit.
pub const SLOW_COMMIT: Duration = Duration::from_millis(1);
/// The writer rejoins the sockets after this many batches with no call from another thread.
const LONE_BATCHES: u32 = 64;

#[derive(Default)]
pub struct Placement {
    /// Whether the writer runs on the first thread that serves sockets, and not on its own.
    pub is_with_sockets: bool,
    /// Whether only one thread serves sockets.
    pub is_one_thread: bool,
    commits: Timings,
    is_slow: bool,
    batches_to_wait: u32,
}

impl Placement {
    pub fn note_commit(&mut self, took: Duration) {
        self.commits.note(took);
        if self.is_slow != (took >= SLOW_COMMIT) {
            let typical = if self.is_slow { self.commits.longest() } else { self.commits.usual() };
            self.is_slow = typical >= SLOW_COMMIT;
        }
    }

    pub fn note_batch(&mut self, has_calls_of_other_threads: bool) {
        self.batches_to_wait = match has_calls_of_other_threads {
            true => LONE_BATCHES,
            false => self.batches_to_wait.saturating_sub(1),
        };
    }

    fn should_move(&self) -> bool {
        self.is_with_sockets == (self.is_slow || self.batches_to_wait > 0)
    }
}

impl Writer<Local> {
    /// Like [`run`](Self::run), but moves between this thread and its `own`. It must be spawned on the
    /// first of the `threads` that serve sockets.
    pub async fn run_with_sockets(mut self, threads: usize, own: Thread) -> Result<(), Error> {
        self.placement.is_one_thread = threads == 1;
        while self.run_until_it_should_move(true).await? {
            let away = own.runtime().spawn(async move {
                self.run_until_it_should_move(false).await.map(|goes_on| (self, goes_on))
            });
            let goes_on;
            (self, goes_on) =
                away.await.map_err(|_| Error::Failed("the writer panicked".into()))??;
            if !goes_on {
                break;
            }
        }
        self.close().await
    }

    /// False if it is time to close.
    async fn run_until_it_should_move(&mut self, is_with_sockets: bool) -> Result<bool, Error> {
        (self.placement.is_with_sockets, self.timer) = (is_with_sockets, None);
        self.leases.note_move();
        while !self.placement.should_move() {
            if !self.step().await? {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
