//! The calls that one commit serves, from their turn until their answers.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, exponential_buckets};

use super::{
    Draft, Durable, Failure, Reply,
    queue::{Decided, Job, Work},
};

/// A batch takes no more once its calls cost this many extents: some milliseconds of work.
pub const MAX_BATCH_COST: usize = 16_384;
/// What any call costs, beyond the extents that it touches.
pub const CALL_COST: usize = 12;

#[derive(Default)]
pub struct Batch {
    /// Each with the replies to as many of its changes as were decided.
    jobs: Vec<(Job, Vec<Reply>)>,
    pub(super) cost: usize,
    changes: usize,
}

impl Batch {
    pub fn has_calls(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// How many of its callers' changes were decided.
    pub fn changes(&self) -> usize {
        self.changes
    }

    /// Decides a job's first change, which has this `cost`, and those after it while they fit
    /// and none costs more than `most`.
    pub(super) fn add(&mut self, job: Job, cost: usize, most: usize, draft: &mut Draft<'_>) {
        self.cost += cost;
        let mut replies = Vec::new();
        if let Work::Changes(requests, _) = &job.work {
            for request in requests {
                if !replies.is_empty() {
                    let cost = CALL_COST + draft.state().cost(request);
                    if cost > most || self.cost + cost > MAX_BATCH_COST {
                        break;
                    }
                    self.cost += cost;
                }
                replies.push(draft.decide(request));
            }
        }
        self.changes += replies.len();
        self.jobs.push((job, replies));
    }

    /// `outcome` says whether the batch is durable, and the state known to be the latest.
    pub fn answer(self, outcome: Result<(), Failure>, store: &dyn Durable) {
        for (job, replies) in self.jobs {
            match (job.work, &outcome) {
                (Work::Changes(mut requests, reply), Ok(())) => {
                    let rest = requests.split_off(replies.len());
                    drop(reply.send(Decided { replies: Ok(replies), rest }));
                }
                (Work::Read(read), Ok(())) => read.run(store),
                (work, Err(failure)) => work.fail(failure.clone(), store),
            }
        }
    }
}

/// Each commit is observed in both.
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
