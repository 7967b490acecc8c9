//! The calls that one commit serves: gathering, deciding and answering them.

use std::time::Duration;

use prometheus::{Histogram, HistogramOpts, exponential_buckets};

use super::{
    Durable, Failure, Job, Jobs, Reply,
    queue::{MAX_BATCH_WEIGHT, Work},
};
use crate::{
    ledger::{BYTES_PER_WEIGHT, Change, Request, State},
    store::Room,
};

/// A batch takes no more calls once it has this many, or weighs `MAX_BATCH_WEIGHT`.
const MAX_BATCH_JOBS: usize = 1024;

pub struct Batch {
    /// Each with the number of its requests.
    jobs: Vec<(Job, usize)>,
    pub requests: Vec<Request>,
}

impl Batch {
    /// Takes the calls that are waiting.
    pub fn gather(mut first: Option<Job>, waiting: &mut Jobs) -> Self {
        let (mut jobs, mut requests, mut weight) = (Vec::new(), Vec::new(), 0);
        while weight < MAX_BATCH_WEIGHT && jobs.len() < MAX_BATCH_JOBS {
            let Some(mut job) = first.take().or_else(|| waiting.receiver.try_recv().ok()) else {
                break;
            };
            let mut count = 0;
            if let Work::Changes(changes, _) = &mut job.work {
                count = changes.len();
                requests.append(changes);
            }
            weight += job.weight;
            jobs.push((job, count));
        }
        Self { jobs, requests }
    }

    pub fn has_calls(&self) -> bool {
        !self.jobs.is_empty()
    }

    /// `replies` has one for each request, or why a cluster's member could not serve the batch.
    pub fn answer(self, replies: Result<Vec<Reply>, Failure>, store: &dyn Durable) {
        let mut replies = replies.map(Vec::into_iter);
        for (job, count) in self.jobs {
            match job.work {
                Work::Changes(_, reply) => {
                    let own = replies.as_mut().map(|replies| replies.take(count).collect());
                    drop(reply.send(own.map_err(|failure| failure.clone())));
                }
                Work::Read(read) => read(store, replies.is_ok()),
            }
        }
    }
}

/// The most that the commit of these requests can take.
pub fn commit_bytes(state: &State, requests: &[Request]) -> u64 {
    // Three rotations and a lapse for each ledger, at 7 bytes each and 9 for the time.
    let tick = 64 + 40 * state.ledger_count();
    let bytes = |request: &Request| 384 + BYTES_PER_WEIGHT * request.weight();
    (tick + requests.iter().map(bytes).sum::<usize>()) as u64
}

/// Carries out the requests, if there is room to store them.
pub fn decide(
    state: &mut State,
    room: Room,
    requests: &[Request],
    changes: &mut Vec<Change>,
) -> Vec<Reply> {
    let answer = |request: &Request| -> Reply {
        let refusal = match room {
            Room::Enough => return Ok(state.execute(request, changes)?),
            Room::DiskFull => Failure::DiskFull,
            Room::Backlog => Failure::Overloaded("its disk has fallen behind"),
        };
        // A change that was made must not be reported as refused on a retry.
        Ok(state.recall(request).ok_or(refusal)??)
    };
    requests.iter().map(answer).collect()
}

/// Each commit is observed in both.
#[derive(Clone)]
pub struct BatchMeters {
    pub commit_seconds: Histogram,
    pub changes: Histogram,
}

impl Default for BatchMeters {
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

impl BatchMeters {
    pub fn observe(&self, took: Duration, changes: usize) {
        self.commit_seconds.observe(took.as_secs_f64());
        self.changes.observe(changes as f64);
    }
}
