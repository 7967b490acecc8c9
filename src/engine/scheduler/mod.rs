//! The writer's end of the queue: whose call is next.
//!
//! Each sender has a queue of its own, and senders take turns. Those whose next call is *bulk* take
//! turns apart from the others, in batches of their own. After such a batch, small calls may have as
//! much of the writer as it took. So a small call waits for one bulk call at the most, however many
//! senders have one, and a bulk call is never starved. Renewals go before other small calls.
//!
//! A bulk call that is *long* is first rehearsed, one at a time, while the other calls go on.

mod order;
mod round;
#[cfg(test)]
mod tests;

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::HashMap;
use tokio::sync::mpsc::UnboundedReceiver;

use self::order::ConnectionOrder;
pub use self::round::Round;
use super::{
    Batch, Draft, Failure,
    admission::Sender,
    batch::CALL_COST,
    queue::Job,
    rehearser::{MAX_UNREHEARSED_COST, Rehearser},
};
use crate::ledger::{Request, Snapshot, State};

/// A call that costs more extents than this is bulk.
pub const MAX_SMALL_COST: usize = 256;
/// What a commit costs in extents, whatever is in it.
const COMMIT_COST: usize = 1024;

/// The calls that wait for the writer.
pub struct Jobs {
    arrivals: UnboundedReceiver<Job>,
    renewals: Vec<Job>,
    order: ConnectionOrder,
    /// No queue in it is empty, and each sender is in one of the three rounds.
    queues: HashMap<Sender, VecDeque<Job>>,
    /// The senders whose next call is small, or has not been weighed yet.
    small: Round,
    bulk: Round,
    /// The call of its next sender is the one that is being rehearsed.
    long: Round,
    rehearser: Rehearser,
    /// How much more small calls may take before the next bulk one.
    credit: usize,
    /// Whether the last bulk call was a long one. The two sorts take turns.
    was_long: bool,
}

/// The cost of a job's first change, and the least that the rest cost.
fn cost_of(job: &Job, state: &State) -> (usize, usize) {
    let first = job.requests.first().map_or(0, |request| state.cost(request));
    (CALL_COST + first, CALL_COST * job.requests.len().saturating_sub(1))
}

impl Jobs {
    pub(super) fn new(arrivals: UnboundedReceiver<Job>, rehearser: Rehearser) -> Self {
        let (renewals, order, queues, small, bulk, long) = Default::default();
        Self {
            arrivals,
            renewals,
            order,
            queues,
            small,
            bulk,
            long,
            rehearser,
            credit: 0,
            was_long: false,
        }
    }

    /// Whether there is something to do for calls that have been taken in.
    pub fn has_backlog(&self) -> bool {
        !self.small.is_empty()
            || !self.renewals.is_empty()
            || self.has_bulk()
            || !self.long.is_empty() && !self.rehearser.is_running()
    }

    fn has_bulk(&self) -> bool {
        self.rehearser.is_ready() || !self.bulk.is_empty() && !self.rehearser.is_catching_up()
    }

    pub fn is_empty(&self) -> bool {
        !self.has_backlog() && self.arrivals.is_empty()
    }

    /// Waits for something to do. False once every queue has been dropped and no call is left.
    pub async fn wait(&mut self) -> bool {
        if !self.has_backlog() {
            tokio::select! {
                biased;
                Some(job) = self.arrivals.recv() => self.take(job),
                () = self.rehearser.wait(), if !self.long.is_empty() => {}
                else => return false,
            }
        }
        true
    }

    /// Lets the calls that have arrived so far into the next batches.
    pub fn take_in(&mut self) {
        while let Ok(job) = self.arrivals.try_recv() {
            self.take(job);
        }
        self.rehearser.check();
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
        self.rehearser.finish();
        while let Some(sender) =
            self.small.pop().or_else(|| self.bulk.pop()).or_else(|| self.long.pop())
        {
            jobs.extend(self.dequeue(sender));
        }
        jobs
    }

    /// Decides the calls whose turn it is.
    pub fn next_batch(&mut self, draft: &mut Draft<'_>) -> Batch {
        let mut batch = Batch::default();
        if self.credit > 0 || !self.has_bulk() {
            // A renewal never shares a batch with a bulk call, which could outlast the new term. It is
            // made even if its caller has given up, since it still shows that the owner lives.
            for renewal in self.renewals.drain(..) {
                batch.add(renewal, 0, MAX_SMALL_COST, draft);
            }
            self.add_small(&mut batch, draft);
            self.credit = self.credit.saturating_sub(batch.cost + COMMIT_COST);
        }
        self.rehearse(draft.state());
        if !batch.has_calls() && self.has_bulk() {
            self.was_long = self.rehearser.is_ready() && (!self.was_long || self.bulk.is_empty());
            match self.was_long {
                true => self.add_rehearsed(&mut batch, draft),
                false => self.add_bulk(&mut batch, draft),
            }
            self.credit = batch.cost;
        }
        batch
    }

    fn next_job(&self, sender: Sender) -> Option<&Job> {
        self.queues.get(&sender)?.front()
    }

    /// The cost of the sender's next call, or why that is not to be served.
    fn weigh(&self, sender: Sender, state: &State) -> Result<(usize, usize), Failure> {
        let job = self.next_job(sender).filter(|job| job.is_wanted()).ok_or(Failure::Expired)?;
        match cost_of(job, state) {
            (first, _) if first > MAX_SMALL_COST && job.origin.is_behind() => Err(Failure::UNREAD),
            cost => Ok(cost),
        }
    }

    fn refuse(&mut self, sender: Sender, failure: Failure) {
        if let Some(job) = self.dequeue(sender) {
            job.refuse(failure);
        }
    }

    fn add_small(&mut self, batch: &mut Batch, draft: &mut Draft<'_>) {
        while batch.has_room_for(MAX_SMALL_COST)
            && let Some(sender) = self.small.pop()
        {
            match self.weigh(sender, draft.state()) {
                Err(failure) => self.refuse(sender, failure),
                Ok((first, _)) if first > MAX_UNREHEARSED_COST => self.long.push(sender),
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
            let overflows = |&(first, _): &_| !batch.has_room_for(first);
            if batch.has_calls() && weight.as_ref().is_ok_and(overflows) {
                return;
            }
            self.bulk.pop();
            match weight {
                Err(failure) => self.refuse(sender, failure),
                Ok((first, _)) if first > MAX_UNREHEARSED_COST => self.long.push(sender),
                Ok((first, _)) => {
                    if let Some(job) = self.dequeue(sender) {
                        batch.add(job, first, MAX_UNREHEARSED_COST, draft);
                    }
                }
            }
        }
    }

    /// Gives the next long call its next run, if it needs one.
    fn rehearse(&mut self, state: &State) {
        while let Some(sender) = self.long.next().filter(|_| !self.rehearser.is_running()) {
            let Err(failure) = self.weigh(sender, state) else {
                let job = self.queues.get(&sender).and_then(VecDeque::front);
                if let Some(request) = job.and_then(|job| job.requests.first()) {
                    self.rehearser.go_on(state, || {
                        let request = request.clone();
                        move |copy: &Snapshot| copy.try_request(&request)
                    });
                }
                return;
            };
            self.long.pop();
            self.rehearser.finish();
            self.refuse(sender, failure);
        }
    }

    fn add_rehearsed(&mut self, batch: &mut Batch, draft: &mut Draft<'_>) {
        let rehearsed = self.rehearser.finish();
        if let Some(job) = self.long.pop().and_then(|sender| self.dequeue(sender)) {
            batch.perform(rehearsed, draft, |batch, draft| {
                batch.add(job, MAX_UNREHEARSED_COST, 0, draft)
            });
        }
    }
}
