//! A count of the bytes that connections make the server hold: requests that are still arriving
//! and replies that have not been read. A connection that holds too many is refused further calls,
//! and the others go on.

use std::sync::{
    Arc, Mutex, PoisonError,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::engine::Failure;

const CONNECTION_BYTES: usize = 32 << 20;
/// With more than this held in all, each connection gets only `SQUEEZED_BYTES`.
const SERVER_BYTES: usize = 256 << 20;
const SQUEEZED_BYTES: usize = 64 << 10;
/// The limit on calls per connection is bound enough for anything smaller.
const UNCOUNTED_BYTES: usize = 512;

/// Health and reflection calls on one connection at once. Anyone can make the first kind.
const STANDARD_CALLS: usize = 64;

#[derive(Clone)]
pub struct Budget {
    server: Arc<AtomicUsize>,
    connection: Arc<AtomicUsize>,
    standard_calls: Arc<Semaphore>,
    /// Of a connection beyond the limit, which only a member may keep: whether it has called as one.
    spare: Option<Arc<AtomicBool>>,
}

impl Default for Budget {
    fn default() -> Self {
        let standard_calls = Arc::new(Semaphore::new(STANDARD_CALLS));
        Self { server: Arc::default(), connection: Arc::default(), standard_calls, spare: None }
    }
}

/// Bytes that count against a budget until this is dropped.
pub struct Charge {
    budget: Budget,
    bytes: usize,
}

impl Budget {
    pub fn for_connection(&self) -> Self {
        Self { server: self.server.clone(), ..Self::default() }
    }

    pub fn for_spare_connection(&self) -> Self {
        Self { spare: Some(Arc::default()), ..self.for_connection() }
    }

    pub fn admit_member(&self) {
        self.spare.iter().for_each(|is_members| is_members.store(true, Relaxed));
    }

    pub fn admit_client(&self) -> Result<(), Failure> {
        self.spare.is_none().then_some(()).ok_or(Failure::Overloaded("it has too many connections"))
    }

    pub fn may_stay(&self) -> bool {
        self.spare.as_ref().is_none_or(|is_members| is_members.load(Relaxed))
    }

    /// A place for a health or reflection call, until it is dropped.
    pub fn standard_call(&self) -> Result<OwnedSemaphorePermit, Failure> {
        let place = self.standard_calls.clone().try_acquire_owned();
        place.map_err(|_| {
            Failure::Overloaded("this connection has too many health or reflection calls")
        })
    }

    fn is_spent(&self) -> bool {
        let held = self.connection.load(Relaxed);
        held > CONNECTION_BYTES || held > SQUEEZED_BYTES && self.server.load(Relaxed) > SERVER_BYTES
    }

    pub fn charge(&self) -> Charge {
        Charge { budget: self.clone(), bytes: 0 }
    }

    /// The same bytes, counted until the transport has sent and dropped them.
    pub fn track(&self, bytes: Bytes) -> Bytes {
        if bytes.len() <= UNCOUNTED_BYTES {
            return bytes;
        }
        let mut charge = self.charge();
        charge.add(bytes.len());
        Bytes::from_owner(Tracked { bytes, _charge: charge })
    }
}

impl Charge {
    /// Counts bytes that have arrived, unless the connection already holds too many.
    pub fn admit(&mut self, bytes: usize) -> Result<(), Failure> {
        if self.budget.is_spent() {
            return Err(Failure::Overloaded("this connection has too much unread or unsent"));
        }
        self.add(bytes);
        Ok(())
    }

    fn add(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.budget.server.fetch_add(bytes, Relaxed);
        self.budget.connection.fetch_add(bytes, Relaxed);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.budget.server.fetch_sub(self.bytes, Relaxed);
        self.budget.connection.fetch_sub(self.bytes, Relaxed);
    }
}

/// The most bytes that a streamed request has had waiting at once. Its buffer never shrinks, so
/// they count for as long as it is open.
#[derive(Clone)]
pub struct Inflow(Arc<Mutex<(Charge, usize)>>);

impl Inflow {
    pub fn new(budget: &Budget) -> Self {
        Self(Arc::new(Mutex::new((budget.charge(), 0))))
    }

    pub fn admit(&self, bytes: usize) -> Result<(), Failure> {
        let (charge, waiting) = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
        *waiting += bytes;
        charge.admit(waiting.saturating_sub(charge.bytes))
    }

    pub fn consumed(&self) {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).1 = 0;
    }
}

struct Tracked {
    bytes: Bytes,
    _charge: Charge,
}

impl AsRef<[u8]> for Tracked {
    fn as_ref(&self) -> &[u8] {
        &self.bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stream_counts_for_its_largest_burst_until_it_ends() {
        let budget = Budget::default();
        let burst = |inflow: &Inflow| inflow.admit(4 << 20).map(|()| inflow.consumed()).is_ok();
        let mut streams: Vec<Inflow> = (0..10).map(|_| Inflow::new(&budget)).collect();
        assert!((0..100).all(|_| burst(&streams[0])));
        assert_eq!(streams.iter().filter(|inflow| burst(inflow)).count(), 9);
        streams.swap_remove(0);
        assert!(burst(&streams[0]));
    }

    #[test]
    fn only_connections_that_hold_much_are_refused() {
        let server = Budget::default();
        let (light, heavy) = (server.for_connection(), server.for_connection());
        let _small = light.track(vec![0; SQUEEZED_BYTES].into());
        let unread = heavy.track(vec![0; SQUEEZED_BYTES + 1].into());
        assert!(!heavy.is_spent());

        let hog = server.for_connection();
        let mut charge = hog.charge();
        charge.add(CONNECTION_BYTES + 1);
        assert!(hog.is_spent() && !heavy.is_spent());
        charge.add(SERVER_BYTES);
        assert!(heavy.is_spent() && !light.is_spent());
        drop(unread);
        assert!(!heavy.is_spent());
    }
}
