//! What is known of one connection to the gRPC port, and the limits that its calls share.

use std::sync::{
    Arc, OnceLock,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Budget;
use crate::{
    engine::{Failure, Mailbox, Recipient},
    server::{access::Peer, threads::Assignment},
};

/// Health and reflection calls on one connection at once. Anyone can make the first kind.
const STANDARD_CALLS: usize = 64;

/// What the calls of one connection share.
pub struct Connection {
    /// No other connection to this process has it.
    pub id: u64,
    pub peer: Peer,
    assignment: Assignment,
    pub budget: Arc<Budget>,
    /// For its streams of requests.
    pub stream_budget: Arc<Budget>,
    standard_calls: Arc<Semaphore>,
    /// `Some` for a connection beyond the limit, which only a member may keep. Its first call sets
    /// whether it is a member's.
    spare: Option<Arc<OnceLock<bool>>>,
}

impl Recipient for Connection {
    fn is_behind(&self) -> bool {
        self.budget.is_behind()
    }

    fn mailbox(&self) -> Option<&Mailbox> {
        Some(&self.assignment.0.mailbox)
    }
}

impl Connection {
    pub fn new(
        (peer, assignment): (Peer, Assignment),
        [budget, stream_budget]: [Arc<Budget>; 2],
        spare: Option<Arc<OnceLock<bool>>>,
    ) -> Self {
        let standard_calls = Arc::new(Semaphore::new(STANDARD_CALLS));
        Self { id: Self::new_id(), peer, assignment, budget, stream_budget, standard_calls, spare }
    }

    pub fn new_id() -> u64 {
        static LAST: AtomicU64 = AtomicU64::new(0);
        LAST.fetch_add(1, Relaxed) + 1
    }

    pub fn admit_member(&self) {
        if let Some(is_member) = &self.spare {
            let _ = is_member.set(true);
        }
    }

    pub fn admit_client(&self) -> Result<(), Failure> {
        let Some(is_member) = &self.spare else { return Ok(()) };
        let _ = is_member.set(false);
        Err(Failure::Overloaded("it has too many connections"))
    }

    /// A slot for a health or reflection call, until it is dropped.
    pub fn standard_call(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let slot = self.standard_calls.clone().try_acquire_owned();
        slot.map_err(|_| {
            Failure::Overloaded("this connection has too many health or reflection calls")
        })
    }
}
