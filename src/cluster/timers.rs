//! The times that heartbeats and elections go by.
//!
//! Each is a floor, to which its user adds what round trips and syncs have lately taken. openraft's
//! own timers are off: they are fixed, and let a member that was only cut off or paused unseat a
//! working leader. Who wins is still Raft's to say.

use std::{convert::Infallible, ops::RangeInclusive, time::Duration};

use futures_util::{FutureExt, future::Map};
use openraft::{AsyncRuntime, SnapshotPolicy, TokioRuntime};

pub const HEARTBEAT: Duration = Duration::from_millis(50);
pub const DEFAULT_ELECTION_TIMEOUT: Duration = Duration::from_millis(450);
pub const ELECTION_TIMEOUTS: RangeInclusive<Duration> =
    Duration::from_millis(150)..=Duration::from_secs(60);
/// The shortest time for which openraft can be made to refuse votes after a word from a leader.
pub const RAFT_LEASE: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
pub struct Timers {
    pub election_timeout: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self { election_timeout: DEFAULT_ELECTION_TIMEOUT }
    }
}

impl Timers {
    /// After this long without a word from a leader, a member asks the others whether to stand.
    pub fn silence(self) -> Duration {
        self.election_timeout.mul_f64(rand::random_range(1.0..4.0 / 3.0))
    }

    /// A member votes for nobody this soon after a word from its leader.
    pub fn lease(self) -> Duration {
        self.election_timeout * 8 / 9
    }

    /// How long a pre-vote waits for an answer, such as that of a silent leader.
    pub fn pre_vote(self) -> Duration {
        self.election_timeout * 5 / 9
    }

    /// A leader that no majority has answered for this long takes no calls. A follower that has not
    /// heard from its leader for as long forwards none.
    pub fn contact(self) -> Duration {
        self.election_timeout.max(DEFAULT_ELECTION_TIMEOUT) * 10 / 3
    }
}

pub fn raft_config() -> openraft::Config {
    openraft::Config {
        enable_heartbeat: false,
        enable_elect: false,
        // Its tick, at which a leader that has been removed steps down.
        heartbeat_interval: 2500,
        // `RaftServer::vote` keeps the real lease, which a handover must be able to lift.
        election_timeout_min: 0,
        election_timeout_max: RAFT_LEASE.as_millis() as u64,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 8192,
        ..openraft::Config::default()
    }
}

/// Tokio, except that no timeout expires. openraft puts fixed ones on its calls to the other
/// members, whose limits are `Peer`'s to set.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Untimed;

impl AsyncRuntime for Untimed {
    type JoinError = tokio::task::JoinError;
    type JoinHandle<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sleep = tokio::time::Sleep;
    type Instant = tokio::time::Instant;
    type TimeoutError = Infallible;
    type Timeout<R, T: Future<Output = R> + Send> = Map<T, fn(R) -> Result<R, Infallible>>;
    type ThreadLocalRng = <TokioRuntime as AsyncRuntime>::ThreadLocalRng;
    type OneshotSender<T: Send> = <TokioRuntime as AsyncRuntime>::OneshotSender<T>;
    type OneshotReceiverError = tokio::sync::oneshot::error::RecvError;
    type OneshotReceiver<T: Send> = tokio::sync::oneshot::Receiver<T>;

    fn spawn<T: Future<Output: Send> + Send + 'static>(future: T) -> Self::JoinHandle<T::Output> {
        tokio::spawn(future)
    }

    fn sleep(duration: Duration) -> Self::Sleep {
        tokio::time::sleep(duration)
    }

    fn sleep_until(deadline: Self::Instant) -> Self::Sleep {
        tokio::time::sleep_until(deadline)
    }

    fn timeout<R, F: Future<Output = R> + Send>(_: Duration, future: F) -> Self::Timeout<R, F> {
        future.map(Ok)
    }

    fn timeout_at<R, F: Future<Output = R> + Send>(
        _: Self::Instant,
        future: F,
    ) -> Self::Timeout<R, F> {
        future.map(Ok)
    }

    fn is_panic(error: &Self::JoinError) -> bool {
        error.is_panic()
    }

    fn thread_rng() -> Self::ThreadLocalRng {
        TokioRuntime::thread_rng()
    }

    fn oneshot<T: Send>() -> (Self::OneshotSender<T>, Self::OneshotReceiver<T>) {
        TokioRuntime::oneshot()
    }
}
