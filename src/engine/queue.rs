//! The bounded queue through which calls reach the writer.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};

use super::{Durable, Failure, Reply};
use crate::ledger::Request;

/// The most extents that waiting calls and their replies may hold together.
const MAX_WEIGHT: usize = 1 << 22;
/// What the smallest call counts for, which limits the queue to 16,384 calls.
const MIN_WEIGHT: usize = 256;

/// A batch takes no more calls once they weigh this much.
pub(super) const MAX_BATCH_WEIGHT: usize = 16_384;

pub struct Job {
    pub(super) work: Work,
    pub(super) weight: usize,
    _place: OwnedSemaphorePermit,
}

/// Is given the store, and whether that is known to be the latest state.
type Read = Box<dyn FnOnce(&dyn Durable, bool) + Send>;

pub(super) enum Work {
    /// Applied in order. A caller that leaves does not stop them.
    Changes(Vec<Request>, oneshot::Sender<Result<Vec<Reply>, Failure>>),
    /// Runs after a commit, so it sees nothing that is not durable.
    Read(Read),
}

impl Job {
    pub fn is_change(&self) -> bool {
        matches!(self.work, Work::Changes(..))
    }
}

/// The writer's end of the queue.
pub struct Jobs {
    pub receiver: mpsc::UnboundedReceiver<Job>,
    overflowed: Arc<AtomicBool>,
}

impl Jobs {
    /// Whether a call was turned away since the last time. It may have been a lease's renewal.
    pub fn overflowed(&self) -> bool {
        self.overflowed.swap(false, Relaxed)
    }
}

/// A single server's writer stops when the last clone is dropped.
#[derive(Clone)]
pub struct Queue {
    jobs: mpsc::UnboundedSender<Job>,
    places: Arc<Semaphore>,
    overflowed: Arc<AtomicBool>,
    is_local: bool,
}

impl Queue {
    pub fn new() -> (Self, Jobs) {
        let ((jobs, receiver), overflowed) =
            (mpsc::unbounded_channel(), Arc::<AtomicBool>::default());
        let places = Arc::new(Semaphore::new(MAX_WEIGHT));
        (
            Self { jobs, places, overflowed: overflowed.clone(), is_local: false },
            Jobs { receiver, overflowed },
        )
    }

    /// A queue whose reads take what this member of a cluster has, which may be behind.
    pub fn local(&self) -> Self {
        Self { is_local: true, ..self.clone() }
    }

    pub async fn change(&self, request: Request) -> Reply {
        self.changes(vec![request]).await?.pop().ok_or(Failure::Stopping)?
    }

    /// One reply for each request, all from the same commit.
    pub async fn changes(&self, requests: Vec<Request>) -> Result<Vec<Reply>, Failure> {
        let (reply, receiver) = oneshot::channel();
        self.push(requests.iter().map(Self::weight_of).sum(), Work::Changes(requests, reply))?;
        receiver.await.map_err(|_| Failure::Stopping)?
    }

    /// A bulk request ends its batch, so that others get their turn between two of them.
    pub fn weight_of(request: &Request) -> usize {
        request.weight().max(usize::from(request.is_bulk()) * MAX_BATCH_WEIGHT)
    }

    /// `weight` is the most extents that the result can hold. `read` holds up the writer.
    pub async fn read<T: Send + 'static>(
        &self,
        weight: usize,
        read: impl FnOnce(&dyn Durable) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let (reply, receiver) = oneshot::channel();
        let is_local = self.is_local;
        let read = move |store: &dyn Durable, is_latest: bool| {
            drop(reply.send(if is_latest || is_local {
                read(store)
            } else {
                Err(Failure::NoLeader)
            }));
        };
        self.push(weight, Work::Read(Box::new(read)))?;
        receiver.await.map_err(|_| Failure::Stopping)?
    }

    fn push(&self, weight: usize, work: Work) -> Result<(), Failure> {
        let size = weight.clamp(MIN_WEIGHT, MAX_WEIGHT) as u32;
        let Ok(place) = self.places.clone().try_acquire_many_owned(size) else {
            self.overflowed.store(true, Relaxed);
            return Err(Failure::Overloaded("too many calls are waiting"));
        };
        self.jobs.send(Job { work, weight, _place: place }).map_err(|_| Failure::Stopping)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_at_once_and_takes_calls_again_when_drained() {
        let (queue, mut jobs) = Queue::new();
        let push = |weight| queue.push(weight, Work::Read(Box::new(|_, _| ())));
        assert!((0..16_384).all(|_| push(0).is_ok()) && !jobs.overflowed());
        assert!(matches!(push(0), Err(Failure::Overloaded(_))) && jobs.overflowed());
        while jobs.receiver.try_recv().is_ok() {}
        assert!((0..64).all(|_| push(65_536).is_ok()));
        assert!(matches!(push(0), Err(Failure::Overloaded(_))));
    }
}
