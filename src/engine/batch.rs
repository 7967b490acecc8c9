//! The calls that one commit serves, from their turn until their answers.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, exponential_buckets};

use super::{
    Draft, Failure, Mailbox, Reply,
    queue::{Answer, Job},
    rehearser::{MAX_UNREHEARSED_COST, Rehearsed},
};

/// A batch takes no more once its calls cost this many extents: some milliseconds of work.
const MAX_BATCH_COST: usize = 16_384;
/// What any call costs, beyond the extents that it touches. Most of that is not the writer's work,
/// so it does not count towards `MAX_UNREHEARSED_COST`.
pub const CALL_COST: usize = 12;

#[derive(Default)]
pub struct Batch {
    /// Each with the replies to as many of its changes as were decided.
    jobs: Vec<(Job, Vec<Reply>)>,
    pub(super) cost: usize,
    changes: usize,
    /// Kept until the views that share its lists are gone.
    rehearsed: Option<Rehearsed>,
}

impl Batch {
    pub fn has_calls(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// How many of its callers' changes were decided.
    pub fn changes(&self) -> usize {
        self.changes
    }

    /// Whether it can take a change of this cost.
    pub(super) fn has_room_for(&self, cost: usize) -> bool {
        let extents = (self.cost + cost).saturating_sub((self.changes + 1) * CALL_COST);
        self.cost + cost <= MAX_BATCH_COST && extents <= MAX_UNREHEARSED_COST
    }

    /// Decides a job's first change, which has this `cost`, and those after it while they fit
    /// and none costs more than `most`.
    pub(super) fn add(&mut self, job: Job, mut cost: usize, most: usize, draft: &mut Draft<'_>) {
        let mut replies = Vec::with_capacity(job.requests.len());
        for request in &job.requests {
            if !replies.is_empty() {
                cost = CALL_COST + draft.state().cost(request);
                if cost > most || !self.has_room_for(cost) {
                    break;
                }
            }
            self.cost += cost;
            self.changes += 1;
            replies.push(draft.decide(request));
        }
        self.jobs.push((job, replies));
    }

    /// Makes a change, with the help of its rehearsal if it has had one.
    pub(super) fn perform(
        &mut self,
        mut rehearsed: Option<Rehearsed>,
        draft: &mut Draft<'_>,
        change: impl FnOnce(&mut Self, &mut Draft<'_>),
    ) {
        match &mut rehearsed {
            Some(it) => it.perform(draft.state().snapshot(), || change(self, draft)),
            None => change(self, draft),
        }
        self.rehearsed = rehearsed;
    }

    pub fn has_calls_of_other_threads(&self) -> bool {
        self.jobs.iter().any(|(job, _)| job.origin.mailbox().is_some_and(|it| it.thread > 0))
    }

    /// Answers each call with its replies, or with the failure to commit or confirm the batch.
    /// `thread` is the socket thread that this runs on, if any, whose calls need no mailbox.
    pub fn answer(self, outcome: Result<(), Failure>, thread: Option<usize>) {
        let mut by_mailbox = Vec::<(Mailbox, Vec<Answer>)>::new();
        for (job, replies) in self.jobs {
            let mailbox = job.origin.mailbox().filter(|it| Some(it.thread) != thread);
            let group = mailbox.map(|mailbox| {
                let known = by_mailbox.iter().position(|(it, _)| it.thread == mailbox.thread);
                known.unwrap_or_else(|| {
                    by_mailbox.push((mailbox.clone(), Vec::new()));
                    by_mailbox.len() - 1
                })
            });
            let answer = Answer(job, outcome.clone().map(|()| replies));
            match group {
                Some(index) => by_mailbox[index].1.push(answer),
                None => answer.give(),
            }
        }
        for (mailbox, answers) in by_mailbox {
            mailbox.send(answers);
        }
    }
}

/// How long each commit took, and how many changes it held.
#[derive(Clone)]
pub struct BatchMetrics {
    pub commit_seconds: Histogram,
    pub changes: Histogram,
}

impl Default for BatchMetrics {
    fn default() -> Self {
        let histogram = |name: &str, help: &str, lowest: f64, count: usize| {
            let buckets = exponential_buckets(lowest, 2.0, count).expect("they rise");
            Histogram::with_opts(HistogramOpts::new(name, help).buckets(buckets))
                .expect("a valid name")
        };
        Self {
            commit_seconds: histogram(
                "commit_duration_seconds",
                "Applying a batch and syncing it.",
                0.000_05,
                17,
            ),
            changes: histogram(
                "batch_changes",
                "Changes in a commit; 0 for a tick or a rotation.",
                1.0,
                13,
            ),
        }
    }
}

impl BatchMetrics {
    pub fn observe(&self, took: Duration, changes: usize) {
        self.commit_seconds.observe(took.as_secs_f64());
        self.changes.observe(changes as f64);
    }
}
