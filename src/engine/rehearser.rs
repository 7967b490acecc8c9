//! Running a long change on a copy of the state, until the writer can make it in a short time.
//!
//! Each run takes as long as it needs to catch up with what was changed during the one before.

use std::{
    mem,
    time::{Duration, Instant},
};

use tokio::sync::oneshot::{self, error::TryRecvError};

use super::Thread;
use crate::{
    extent::Rehearsal,
    ledger::{Snapshot, State},
};

/// A change that costs more extents than this is rehearsed, and a batch takes no more of them.
pub const MAX_UNREHEARSED_COST: usize = 4096;
/// Little can change during a run that is this short.
const SHORT_RUN: Duration = Duration::from_millis(20);
const MAX_RUNS: u32 = 4;

/// Rehearses one change at a time.
pub struct Rehearser {
    /// Without one, each run is made on the spot.
    thread: Option<Thread>,
    runs: u32,
    stage: Stage,
}

#[derive(Default)]
enum Stage {
    #[default]
    Idle,
    Running(oneshot::Receiver<(Rehearsed, Duration)>),
    Behind(Rehearsed),
    Ready(Rehearsed),
}

/// What the runs have left. It may be the last to hold whole lists, so it is freed on their thread.
pub struct Rehearsed {
    rehearsal: Rehearsal,
    state: Option<Snapshot>,
    thread: Option<Thread>,
}

impl Rehearsed {
    /// Makes the change, on a state that is now like `before`.
    pub fn perform<T>(&mut self, before: Snapshot, change: impl FnOnce() -> T) -> T {
        self.state = Some(before);
        self.rehearsal.run(change)
    }
}

impl Drop for Rehearsed {
    fn drop(&mut self) {
        let garbage = (mem::take(&mut self.rehearsal), self.state.take());
        if let Some(thread) = &self.thread {
            thread.run(move || drop(garbage));
        }
    }
}

impl Rehearser {
    pub fn new(thread: Option<Thread>) -> Self {
        Self { thread, runs: 0, stage: Stage::Idle }
    }

    pub fn is_running(&self) -> bool {
        matches!(self.stage, Stage::Running(_))
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.stage, Stage::Ready(_))
    }

    /// Whether it is past its first run, and would be set back by other large changes.
    pub fn is_catching_up(&self) -> bool {
        self.is_running() && self.runs > 1
    }

    fn fresh(&self) -> Rehearsed {
        Rehearsed { rehearsal: Rehearsal::default(), state: None, thread: self.thread.clone() }
    }

    /// Starts a run, unless one is running or no more are needed. Only then is `change` called, to
    /// make what the run does to its copy of the state.
    pub fn go_on<F: FnOnce(&Snapshot) + Send + 'static>(
        &mut self,
        state: &State,
        change: impl FnOnce() -> F,
    ) {
        let mut rehearsed = match mem::take(&mut self.stage) {
            Stage::Idle => self.fresh(),
            Stage::Behind(rehearsed) => rehearsed,
            stage => {
                self.stage = stage;
                return;
            }
        };
        let (change, state, (done, end)) = (change(), state.snapshot(), oneshot::channel());
        let run = move || {
            let start = Instant::now();
            rehearsed.rehearsal.run(|| change(&state));
            drop(state);
            drop(done.send((rehearsed, start.elapsed())));
        };
        (self.runs, self.stage) = (self.runs + 1, Stage::Running(end));
        match &self.thread {
            Some(thread) => drop(thread.run(run)),
            None => run(),
        }
    }

    /// Waits for a run to end, and for ever if there is none. Dropping this future loses nothing.
    pub async fn wait(&mut self) {
        let Stage::Running(end) = &mut self.stage else { return std::future::pending().await };
        let ended = end.await.ok();
        self.end_run(ended);
    }

    /// Takes note of a run that has ended.
    pub fn check(&mut self) {
        let Stage::Running(end) = &mut self.stage else { return };
        match end.try_recv() {
            Err(TryRecvError::Empty) => {}
            ended => self.end_run(ended.ok()),
        }
    }

    fn end_run(&mut self, ended: Option<(Rehearsed, Duration)>) {
        self.stage = match ended {
            Some((it, took))
                if took > SHORT_RUN && self.runs < MAX_RUNS && self.thread.is_some() =>
            {
                Stage::Behind(it)
            }
            Some((rehearsed, _)) => Stage::Ready(rehearsed),
            None => Stage::Ready(self.fresh()),
        };
    }

    /// Ends the rehearsal, and returns it if it is ready.
    pub fn finish(&mut self) -> Option<Rehearsed> {
        self.runs = 0;
        if let Stage::Ready(rehearsed) = mem::take(&mut self.stage) {
            Some(rehearsed)
        } else {
            None
        }
    }
}
