//! Who leads, as far as this member knows. Nothing else keeps an opinion on that.

use std::{mem, ops::Range, sync::Mutex, time::Duration};

use openraft::ServerState;
use tokio::{sync::watch, time::Instant};

use super::{Metrics, lock};

/// A leader that no majority has answered for this long takes no calls. A follower that has not
/// heard from its leader for as long forwards none.
const CONTACT_LIMIT: Duration = Duration::from_millis(1500);
/// Updates come at every heartbeat, so a gap this long between two is a pause of this member.
const OWN_PAUSE: Duration = Duration::from_millis(500);

/// Where calls can be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    None,
    Here { term: u64 },
    There(u64),
}

pub struct Leadership {
    leader: watch::Sender<Leader>,
    /// The last word from a leader, or from a candidate that got this member's vote.
    contact: Mutex<Instant>,
    /// The term in which this member is fit to lead, and since when.
    elected: Mutex<Option<(u64, Instant)>>,
    /// From this member's last pause to the last update.
    awake: Mutex<Range<Instant>>,
}

impl Leadership {
    pub fn new() -> Self {
        let (leader, now) = (watch::Sender::new(Leader::None), Instant::now());
        let (contact, awake) = (Mutex::new(now), Mutex::new(now..now));
        Self { leader, contact, elected: Mutex::default(), awake }
    }

    pub fn leader(&self) -> Leader {
        *self.leader.borrow()
    }

    pub fn is_here(&self) -> bool {
        matches!(self.leader(), Leader::Here { .. })
    }

    pub fn subscribe(&self) -> watch::Receiver<Leader> {
        self.leader.subscribe()
    }

    pub fn note_contact(&self) {
        *lock(&self.contact) = Instant::now();
    }

    pub fn last_contact(&self) -> Instant {
        *lock(&self.contact)
    }

    fn time_awake(&self) -> Duration {
        let (mut awake, now) = (lock(&self.awake), Instant::now());
        let since = if now - awake.end < OWN_PAUSE { awake.start } else { now };
        *awake = since..now;
        now - since
    }

    /// Works out who leads from what Raft says. A leader that is not fit leads nobody.
    pub fn update(&self, metrics: &Metrics, is_fit: impl FnOnce() -> bool) {
        let (mut elected, term) = (lock(&self.elected), metrics.current_term);
        let since = elected.filter(|&(known, _)| known == term).unwrap_or((term, Instant::now()));
        *elected = (metrics.state == ServerState::Leader && is_fit()).then_some(since);

        let unanswered =
            metrics.millis_since_quorum_ack.map_or(Duration::MAX, Duration::from_millis);
        // After a pause the leader's word is still in the socket, beside the calls to be forwarded.
        let is_catching_up = self.time_awake() < CONTACT_LIMIT
            && metrics.current_leader.map(Leader::There) == Some(self.leader());
        let is_heard = self.last_contact().elapsed() < CONTACT_LIMIT || is_catching_up;
        let leader = match (*elected, metrics.current_leader) {
            (Some((_, since)), _) if unanswered.min(since.elapsed()) < CONTACT_LIMIT => {
                Leader::Here { term }
            }
            (None, Some(id)) if id != metrics.id && is_heard => Leader::There(id),
            _ => Leader::None,
        };
        if self.leader.send_if_modified(|known| mem::replace(known, leader) != leader) {
            match leader {
                Leader::Here { term } => tracing::info!(term, "leading"),
                Leader::There(leader) => tracing::info!(leader, "following"),
                Leader::None => tracing::warn!("there is no leader"),
            }
        }
    }

    pub fn set(&self, leader: Leader) {
        self.leader.send_replace(leader);
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::advance;

    use super::*;
    use crate::cluster::timers::HEARTBEAT;

    #[tokio::test(start_paused = true)]
    async fn a_follower_does_not_take_its_own_pause_for_its_leaders_silence() {
        let metrics = Metrics { current_leader: Some(2), ..Metrics::new_initial(1) };
        let leadership = Leadership::new();
        let after = async |time| {
            advance(time).await;
            leadership.update(&metrics, || true);
            leadership.leader()
        };
        assert_eq!(after(HEARTBEAT).await, Leader::There(2));
        assert_eq!(after(CONTACT_LIMIT * 2).await, Leader::There(2));

        for _ in 0..CONTACT_LIMIT.div_duration_f64(HEARTBEAT).ceil() as u32 {
            after(HEARTBEAT).await;
        }
        assert_eq!(after(HEARTBEAT).await, Leader::None);
        assert_eq!(after(CONTACT_LIMIT * 2).await, Leader::None, "a pause brings no leader back");
    }
}
