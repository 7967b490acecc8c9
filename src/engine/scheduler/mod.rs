//! The writer's end of the queue: whose call is next.
//!
//! Each sender has a queue of its own, and senders take turns. Those whose next call is *bulk* take
//! turns apart from the others, in batches of their own. After such a batch, small calls may have as
//! much of the writer as it took. So a small call waits for one bulk call at the most, however many
//! senders have one, and a bulk call is never starved. Renewals go before other small calls.

mod order;
mod round;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque, hash_map::Entry};

use tokio::sync::mpsc::UnboundedReceiver;

use self::{order::ConnectionOrder, round::Round};
use super::{
    Batch, Draft, Failure,
    admission::Sender,
    batch::{CALL_COST, MAX_BATCH_COST},
    queue::{Job, Work},
};
use crate::ledger::{Request, State};

/// A call that costs more extents than this is bulk.
const MAX_SMALL_COST: usize = 256;
/// What a commit costs in extents, whatever is in it.
const COMMIT_COST: usize = 1024;

pub struct Jobs {
    arrivals: UnboundedReceiver<Job>,
    renewals: Vec<Job>,
    order: ConnectionOrder,
    /// None is empty, and each sender is in one of the two rounds.
    queues: HashMap<Sender, VecDeque<Job>>,
    /// Also those whose next call has not been weighed yet.
    small: Round,
    bulk: Round,
    /// How much more small calls may take before the next bulk one.
    credit: usize,
}

/// The cost of a job's first change or its read, and the least that the rest cost.
fn cost_of(job: &Job, state: &State) -> (usize, usize) {
    match &job.work {
        Work::Changes(requests, _) => {
            let first = requests.first().map_or(0, |request| state.cost(request));
            (CALL_COST + first, CALL_COST * requests.len().saturating_sub(1))
        }
        Work::Read(read) => (CALL_COST + read.cost(state), 0),
    }
}

impl Jobs {
    pub(super) fn new(arrivals: UnboundedReceiver<Job>) -> Self {
        let (renewals, order, queues, small, bulk) = Default::default();
        Self { arrivals, renewals, order, queues, small, bulk, credit: 0 }
    }

    /// Whether calls that have been taken in are still waiting.
    pub fn has_backlog(&self) -> bool {
        !self.queues.is_empty() || !self.renewals.is_empty()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_backlog() && self.arrivals.is_empty()
    }

    /// Waits for a call. False once every queue has been dropped and none is left.
    pub async fn wait(&mut self) -> bool {
        if !self.has_backlog() {
            let Some(job) = self.arrivals.recv().await else { return false };
            self.take(job);
        }
        true
    }

    /// Lets the calls that have arrived so far into the next batches.
    pub fn take_in(&mut self) {
        while let Ok(job) = self.arrivals.try_recv() {
            self.take(job);
        }
    }

    fn take(&mut self, job: Job) {
        if job.renewal().is_some() {
            self.renewals.push(job);
        } else if let Some(job) = self.order.enter(job) {
            self.enqueue(job);
        }
    }

    fn enqueue(&mut self, job: Job) {
        let sender = job.place.sender;
        let queue = self.queues.entry(sender).or_default();
        if queue.is_empty() {
            self.small.push(sender);
        }
        queue.push_back(job);
    }

    /// The sender must have been taken out of its round.
    fn dequeue(&mut self, sender: Sender) -> Option<Job> {
        let Entry::Occupied(mut queue) = self.queues.entry(sender) else { return None };
        let job = queue.get_mut().pop_front()?;
        if queue.get().is_empty() {
            queue.remove();
        } else {
            self.small.push(sender);
        }
        for next in self.order.leave(&job) {
            self.enqueue(next);
        }
        Some(job)
    }

    pub fn renewals(&self) -> impl Iterator<Item = &Request> {
        self.renewals.iter().filter_map(Job::renewal)
    }

    /// Every waiting call, for a member that can serve none.
    pub fn take_all(&mut self) -> Vec<Job> {
        self.take_in();
        let mut jobs = std::mem::take(&mut self.renewals);
        while let Some(sender) = self.small.pop().or_else(|| self.bulk.pop()) {
            jobs.extend(self.dequeue(sender));
        }
        jobs
    }

    /// Decides the calls whose turn it is.
    pub fn next_batch(&mut self, draft: &mut Draft<'_>) -> Batch {
        let mut batch = Batch::default();
        if self.credit > 0 || self.bulk.next().is_none() {
            // Never with a bulk call, which could outlast the term before the reply had left. Also
            // one whose caller has given up, since it still shows that the owner lives.
            for renewal in self.renewals.drain(..) {
                batch.add(renewal, 0, MAX_SMALL_COST, draft);
            }
            self.add_small(&mut batch, draft);
            if batch.has_calls() {
                self.credit = self.credit.saturating_sub(batch.cost + COMMIT_COST);
                return batch;
            }
        }
        self.add_bulk(&mut batch, draft);
        self.credit = batch.cost;
        batch
    }

    /// The cost of the sender's next call, or why that is not to be served.
    fn weigh(&self, sender: Sender, state: &State) -> Result<(usize, usize), Failure> {
        let job = self.queues.get(&sender).and_then(VecDeque::front);
        let job = job.filter(|job| job.is_wanted()).ok_or(Failure::Expired)?;
        match cost_of(job, state) {
            (first, _) if first > MAX_SMALL_COST && job.origin.is_behind() => Err(Failure::UNREAD),
            cost => Ok(cost),
        }
    }

    fn refuse(&mut self, sender: Sender, failure: Failure) {
        if let Some(job) = self.dequeue(sender) {
            job.work.refuse(failure);
        }
    }

    fn add_small(&mut self, batch: &mut Batch, draft: &mut Draft<'_>) {
        while batch.cost + MAX_SMALL_COST <= MAX_BATCH_COST
            && let Some(sender) = self.small.pop()
        {
            match self.weigh(sender, draft.state()) {
                Err(failure) => self.refuse(sender, failure),
                Ok((first, rest)) if first + rest > MAX_SMALL_COST => self.bulk.push(sender),
                Ok((first, _)) => {
                    if let Some(job) = self.dequeue(sender) {
                        batch.add(job, first, MAX_SMALL_COST, draft);
                    }
                }
            }
        }
    }

    fn add_bulk(&mut self, batch: &mut Batch, draft: &mut Draft<'_>) {
        while let Some(sender) = self.bulk.next() {
            let weight = self.weigh(sender, draft.state());
            let overflows = |&(first, rest): &_| batch.cost + first + rest > MAX_BATCH_COST;
            if batch.has_calls() && weight.as_ref().is_ok_and(overflows) {
                return;
            }
            self.bulk.pop();
            match weight {
                Err(failure) => self.refuse(sender, failure),
                Ok((first, _)) => {
                    if let Some(job) = self.dequeue(sender) {
                        batch.add(job, first, MAX_BATCH_COST, draft);
                    }
                }
            }
        }
    }
}
