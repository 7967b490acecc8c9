//! When a writer may let leases lapse.
//!
//! A renewal can wait in a socket, in a task or in the queue. So an ordinary batch ends no lease.
//! When one has run out, the writer notes the time, stops until all that had arrived by then is in
//! the queue, and makes a batch at the noted time: first the waiting renewals, then the lapses.

use std::{mem, time::Duration};

use rustix::time::{ClockId, clock_gettime};

use super::{
    Batch, Clock, Draft, Jobs,
    rehearser::{MAX_UNREHEARSED_COST, Rehearsed, Rehearser},
};
use crate::{
    ledger::{LedgerTime, Snapshot, State},
    timings::Timings,
};

/// While a lease runs there is a batch at every tick, so a longer gap is a stall of the server.
const STALL: Duration = Duration::from_millis(650);
/// How soon to try again when a renewal may be waiting somewhere out of reach.
const RETRY_AFTER: Duration = Duration::from_millis(50);

pub struct LeaseWatch {
    not_before: LedgerTime,
    /// Calls get the next turn, however many leases run out one after another.
    has_just_lapsed: bool,
    /// The writer's processor time at its last batch, if a lease was running.
    worked: Option<Duration>,
    pub commits: Timings,
    pub rehearser: Rehearser,
}

/// What the writer does next.
pub struct Turn {
    pub now: LedgerTime,
    follows_stall: bool,
    lapses: bool,
    rehearsed: Option<Rehearsed>,
}

impl LeaseWatch {
    pub fn new(rehearser: Rehearser) -> Self {
        let (not_before, has_just_lapsed, worked, commits) = Default::default();
        Self { not_before, has_just_lapsed, worked, commits, rehearser }
    }

    pub fn next_lapse(&self, state: &State) -> Option<LedgerTime> {
        let next = state.next_lapse().filter(|_| !self.rehearser.is_running());
        next.map(|time| time.max(self.not_before))
    }

    /// Whether the lapse that is due is a short piece of work by now. If not, it is rehearsed.
    fn is_short(&mut self, state: &State, now: LedgerTime) -> bool {
        let Some(lapse) = state.due_lapse(now).filter(|it| it.cost > MAX_UNREHEARSED_COST) else {
            return true;
        };
        self.rehearser.go_on(state, || move |copy: &Snapshot| copy.try_lapse(&lapse, now));
        self.rehearser.is_ready()
    }

    /// Whether the next turn is for lapses.
    pub fn is_due(&self, state: &State, now: LedgerTime) -> bool {
        !self.has_just_lapsed && self.next_lapse(state).is_some_and(|time| time <= now)
    }

    /// `hear_all` lets the calls that have arrived reach the queue, and is false if it cannot.
    pub async fn begin(
        &mut self,
        state: &State,
        jobs: &mut Jobs,
        clock: Clock,
        hear_all: impl Future<Output = bool>,
    ) -> Turn {
        let noted = clock.now();
        self.rehearser.check();
        if state.next_lapse().is_none_or(|time| time > noted) {
            self.rehearser.finish();
        }
        let is_due = self.is_due(state, noted) && self.is_short(state, noted);
        self.has_just_lapsed = is_due && hear_all.await;
        if is_due && !self.has_just_lapsed {
            self.not_before = noted + RETRY_AFTER;
        }
        jobs.take_in();
        // Read after the calls are taken in, so that no free among them is newer than its stamp.
        let now = if self.has_just_lapsed { noted } else { clock.now() };
        let (follows_stall, lapses) = (self.follows_stall(state, now), self.has_just_lapsed);
        Turn {
            now,
            follows_stall,
            lapses,
            rehearsed: lapses.then(|| self.rehearser.finish()).flatten(),
        }
    }

    /// The writer has moved to another thread, whose processor time cannot be compared with the last.
    pub fn note_move(&mut self) {
        self.worked = None;
    }

    /// Whether the server has stalled since the last batch, which gives every lease a new term.
    ///
    /// Time spent working is no stall, or one caller's bulk calls would keep every lease alive. Nor
    /// is what every commit takes, or a slow disk would.
    fn follows_stall(&mut self, state: &State, now: LedgerTime) -> bool {
        let processor_time = |_| clock_gettime(ClockId::ThreadCPUTime).try_into().ok();
        let before = mem::replace(&mut self.worked, state.next_lapse().and_then(processor_time));
        let worked = self.worked.zip(before).map(|(now, before)| now.saturating_sub(before));
        now.since(state.now()) > STALL + worked.unwrap_or_default() + self.commits.shortest()
    }
}

impl Turn {
    /// A turn that ends no lease.
    pub fn at(now: LedgerTime) -> Self {
        Self { now, follows_stall: false, lapses: false, rehearsed: None }
    }

    pub fn decide(self, jobs: &mut Jobs, draft: &mut Draft<'_>) -> Batch {
        if self.follows_stall {
            draft.excuse_leases();
        }
        if !self.lapses {
            return jobs.next_batch(draft);
        }
        // They stay in the queue, to be answered with a term that starts after they were sent.
        for renewal in jobs.renewals() {
            drop(draft.decide(renewal));
        }
        let mut batch = Batch::default();
        batch.perform(self.rehearsed, draft, |_, draft| draft.lapse_leases());
        batch
    }
}
