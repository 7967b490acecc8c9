//! The times that heartbeats and elections go by.
//!
//! openraft's own timers are off. They tie the limit on an append to the heartbeat, and let a member
//! that was only cut off or paused unseat a working leader. Who wins is still Raft's to say.

use std::{ops::Range, time::Duration};

use openraft::SnapshotPolicy;

use super::transport::CALL_LIMIT;

pub const HEARTBEAT: Duration = Duration::from_millis(50);
/// A member votes for nobody this soon after a word from its leader. It is also the limit on a
/// request for a vote, which includes a sync.
pub const LEADER_LEASE: Duration = Duration::from_millis(400);
/// The silence after which a member asks the others whether to stand, and then asks again.
pub const ELECTION_TIMEOUT_MILLIS: Range<u64> = 450..600;
pub const PRE_VOTE_RETRY_MILLIS: Range<u64> = 100..250;

pub fn raft_config() -> openraft::Config {
    let lease = LEADER_LEASE.as_millis() as u64;
    // Not validated: with its timers off, openraft uses these three only as the comments say.
    openraft::Config {
        enable_heartbeat: false,
        enable_elect: false,
        // The limit on an append, which ours comes before.
        heartbeat_interval: CALL_LIMIT.as_millis() as u64 + 500,
        // The limit on a request for a vote, and the time for which a vote is refused.
        election_timeout_min: lease - 1,
        election_timeout_max: lease,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 8192,
        ..openraft::Config::default()
    }
}
