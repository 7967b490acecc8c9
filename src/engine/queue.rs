//! The bounded queue through which calls reach the writer.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::{Engine, Failure, Reply};
use crate::ledger::Request;

/// The most extents that waiting calls and their replies may hold together.
const MAX_WEIGHT: usize = 1 << 22;
/// What the smallest call counts for, which limits the queue to 16,384 calls.
const MIN_WEIGHT: usize = 256;

pub(super) struct Job {
    pub work: Work,
    pub _place: OwnedSemaphorePermit,
}

pub(super) enum Work {
    /// Applied in order. A caller that leaves does not stop them.
    Changes(Vec<Request>, oneshot::Sender<Vec<Reply>>),
    /// Runs after a commit, so it sees nothing that is not durable.
    Read(Box<dyn FnOnce(&Engine) + Send>),
}

/// The writer stops when the last clone is dropped.
#[derive(Clone)]
pub struct Queue {
    jobs: mpsc::UnboundedSender<Job>,
    places: Arc<Semaphore>,
}

impl Queue {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Job>) {
        let (jobs, receiver) = mpsc::unbounded_channel();
        (Self { jobs, places: Arc::new(Semaphore::new(MAX_WEIGHT)) }, receiver)
    }

    pub async fn change(&self, request: Request) -> Reply {
        self.changes(vec![request]).await?.pop().ok_or(Failure::Stopping)?
    }

    /// One reply for each request, all from the same commit.
    pub async fn changes(&self, requests: Vec<Request>) -> Result<Vec<Reply>, Failure> {
        let (reply, receiver) = oneshot::channel();
        self.push(requests.iter().map(Request::weight).sum(), Work::Changes(requests, reply))?;
        receiver.await.map_err(|_| Failure::Stopping)
    }

    /// `weight` is the most extents that the result can hold. `read` holds up the writer.
    pub async fn read<T: Send + 'static>(
        &self,
        weight: usize,
        read: impl FnOnce(&Engine) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (reply, receiver) = oneshot::channel();
        self.push(weight, Work::Read(Box::new(|engine| drop(reply.send(read(engine))))))?;
        receiver.await.map_err(|_| Failure::Stopping)?
    }

    fn push(&self, weight: usize, work: Work) -> Result<(), Failure> {
        let weight = weight.clamp(MIN_WEIGHT, MAX_WEIGHT) as u32;
        let place = self.places.clone().try_acquire_many_owned(weight);
        let place = place.map_err(|_| Failure::Overloaded("too many calls are waiting"))?;
        self.jobs.send(Job { work, _place: place }).map_err(|_| Failure::Stopping)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_at_once_and_takes_calls_again_when_drained() {
        let (queue, mut jobs) = Queue::new();
        let push = |weight| queue.push(weight, Work::Read(Box::new(|_| ())));
        assert!((0..16_384).all(|_| push(0).is_ok()));
        assert!(matches!(push(0), Err(Failure::Overloaded(_))));
        while jobs.try_recv().is_ok() {}
        assert!((0..64).all(|_| push(65_536).is_ok()));
        assert!(matches!(push(0), Err(Failure::Overloaded(_))));
    }
}
