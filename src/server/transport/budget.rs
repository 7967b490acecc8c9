//! A count of the bytes that connections make the server hold: requests that are arriving or
//! waiting, and replies that have not been read. A connection that holds too many is refused further
//! calls, and the others go on.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;

use crate::engine::Failure;

/// A connection may hold as much as is left of the server's, up to its own limit.
#[derive(Clone, Copy)]
struct Limits {
    server: usize,
    connection: usize,
}

const FOR_CALLS: Limits = Limits { server: 256 << 20, connection: 32 << 20 };
/// Flow control holds a stream of requests back long before this, unless there are very many.
const FOR_STREAMS: Limits = Limits { server: 1 << 30, connection: 128 << 20 };
/// What a connection may hold however little is left.
const SQUEEZED_BYTES: usize = 64 << 10;
/// The limit on calls per connection is bound enough for anything smaller.
pub const UNCOUNTED_BYTES: usize = 512;

/// The bytes that one connection holds, and its share of the count for the whole server.
pub struct Budget {
    limits: Limits,
    server: Arc<AtomicUsize>,
    held: AtomicUsize,
    /// The part of `held` that is replies.
    unread: AtomicUsize,
}

/// Bytes of requests that count against a budget until this is dropped.
pub struct Charge {
    budget: Arc<Budget>,
    bytes: usize,
}

impl Budget {
    pub fn is_behind(&self) -> bool {
        self.unread.load(Relaxed) > self.allowance()
    }

    pub fn for_calls() -> Self {
        Self::new(FOR_CALLS, Arc::default())
    }

    pub fn for_streams() -> Self {
        Self::new(FOR_STREAMS, Arc::default())
    }

    fn new(limits: Limits, server: Arc<AtomicUsize>) -> Self {
        Self { limits, server, held: 0.into(), unread: 0.into() }
    }

    /// For another connection to the same server.
    pub fn sibling(&self) -> Arc<Self> {
        Arc::new(Self::new(self.limits, self.server.clone()))
    }

    fn allowance(&self) -> usize {
        let left = self.limits.server.saturating_sub(self.server.load(Relaxed));
        left.clamp(SQUEEZED_BYTES, self.limits.connection)
    }

    fn add(&self, bytes: usize) {
        self.server.fetch_add(bytes, Relaxed);
        self.held.fetch_add(bytes, Relaxed);
    }

    fn remove(&self, bytes: usize) {
        self.server.fetch_sub(bytes, Relaxed);
        self.held.fetch_sub(bytes, Relaxed);
    }

    pub fn charge(self: &Arc<Self>) -> Charge {
        Charge { budget: self.clone(), bytes: 0 }
    }

    /// The same bytes, counted until the transport has sent and dropped them.
    pub fn track(self: &Arc<Self>, bytes: Bytes) -> Bytes {
        if bytes.len() <= UNCOUNTED_BYTES {
            return bytes;
        }
        self.add(bytes.len());
        self.unread.fetch_add(bytes.len(), Relaxed);
        Bytes::from_owner(Unread { bytes, budget: self.clone() })
    }
}

impl Charge {
    /// Counts bytes that have arrived, unless the connection already holds too many.
    pub fn admit(&mut self, bytes: usize) -> Result<(), Failure> {
        let is_spent = || self.budget.held.load(Relaxed) > self.budget.allowance();
        if self.bytes + bytes > UNCOUNTED_BYTES && is_spent() {
            return Err(Failure::UNREAD);
        }
        self.bytes += bytes;
        self.budget.add(bytes);
        Ok(())
    }

    pub fn release(&mut self, bytes: usize) {
        let bytes = bytes.min(self.bytes);
        self.bytes -= bytes;
        self.budget.remove(bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.remove(self.bytes);
    }
}

struct Unread {
    bytes: Bytes,
    budget: Arc<Budget>,
}

impl AsRef<[u8]> for Unread {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

impl Drop for Unread {
    fn drop(&mut self) {
        self.budget.remove(self.bytes.len());
        self.budget.unread.fetch_sub(self.bytes.len(), Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(budget: &Arc<Budget>) -> Charge {
        let mut charge = budget.charge();
        while charge.admit(1 << 20).is_ok() {}
        charge
    }

    #[test]
    fn connections_that_fill_the_server_leave_room_for_a_large_call_of_another() {
        let server = Budget::for_calls();
        let heavy: Vec<Arc<Budget>> = (0..100).map(|_| server.sibling()).collect();
        let mut charges: Vec<Charge> = heavy.iter().map(Budget::charge).collect();
        while charges.iter_mut().filter_map(|it| it.admit(16 << 10).ok()).count() > 0 {}
        assert!(server.server.load(Relaxed) <= FOR_CALLS.server);
        let mut quiet = server.sibling().charge();
        assert!((0..64).all(|_| quiet.admit(16 << 10).is_ok()));
    }

    #[test]
    fn a_connection_that_holds_too_much_still_makes_small_calls() {
        let budget = Budget::for_calls().sibling();
        let charge = fill(&budget);
        assert_eq!(charge.bytes, FOR_CALLS.connection + (1 << 20));
        assert!(budget.charge().admit(UNCOUNTED_BYTES).is_ok() && !budget.is_behind());
        drop(charge);
        let unread = budget.track(vec![0; FOR_CALLS.connection + 1].into());
        assert!(budget.is_behind());
        drop(unread);
        assert!(!budget.is_behind() && budget.server.load(Relaxed) == 0);
    }
}
