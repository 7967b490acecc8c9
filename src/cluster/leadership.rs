//! Who leads, as far as this member knows. Nothing else keeps an opinion on that.

use std::{mem, ops::Range, sync::Mutex, time::Duration};

use openraft::ServerState;
use tokio::{sync::watch, time::Instant};

use super::{Metrics, timers::Timers};
use crate::sync::lock;

/// Updates come at every heartbeat, so a gap this long between two is a pause of this member.
const OWN_PAUSE: Duration = Duration::from_millis(500);

/// Each election that ends with no leader gives the next twice as long, this many times.
const MAX_DOUBLINGS: u32 = 5;

/// Where calls can be served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leader {
    None,
    Here {
        term: u64,
    },
    /// It still leads, and begins no batch, so that another can catch up and take over.
    Yielding {
        term: u64,
    },
    There(u64),
}

impl Leader {
    pub fn own_term(self) -> Option<u64> {
        match self {
            Self::Here { term } | Self::Yielding { term } => Some(term),
            Self::None | Self::There(_) => None,
        }
    }
}

/// What an update has to know beyond what Raft says.
pub trait Health {
    /// A leader that is not fit falls silent, so that another takes over.
    fn is_fit(&self) -> bool;
    /// Whether a majority has answered within `limit`, or its election is as recent.
    fn has_quorum(&self, elected: Instant, limit: Duration) -> bool;
    fn round_trip(&self, id: u64) -> Duration;
}

/// An election in which this member has stood or voted.
#[derive(Clone, Copy)]
struct Election {
    term: u64,
    ends: Instant,
    doublings: u32,
}

/// A time without a leader. One that a handover causes is worth a warning only if it lasts.
#[derive(Default)]
struct Vacancy {
    expected_until: Option<Instant>,
    is_unlogged: bool,
}

pub struct Leadership {
    timers: Timers,
    leader: watch::Sender<Leader>,
    started: Instant,
    /// The last word from a leader.
    contact: Mutex<Option<Instant>>,
    /// The latest election, until there is a leader.
    election: Mutex<Option<Election>>,
    /// The term in which this member is fit to lead, and since when.
    elected: Mutex<Option<(u64, Instant)>>,
    /// From this member's last pause to the last update.
    awake: Mutex<Range<Instant>>,
    vacancy: Mutex<Vacancy>,
}

/// The leader takes calls again when this is dropped, if it still leads.
pub struct Yielding<'a>(&'a Leadership, u64);

impl Drop for Yielding<'_> {
    fn drop(&mut self) {
        let Self(leadership, term) = *self;
        leadership.replace(Leader::Yielding { term }, Leader::Here { term });
    }
}

impl Leadership {
    pub fn new(timers: Timers) -> Self {
        let (leader, now) = (watch::Sender::new(Leader::None), Instant::now());
        let (contact, election, elected) = Default::default();
        Self {
            timers,
            leader,
            started: now,
            contact,
            election,
            elected,
            awake: Mutex::new(now..now),
            vacancy: Mutex::default(),
        }
    }

    /// A long election timeout protects a leader, so it does not delay the first election.
    pub fn timers(&self) -> Timers {
        let is_first = lock(&self.contact).is_none();
        let default = Timers::default();
        if is_first && default.election_timeout < self.timers.election_timeout {
            return default;
        }
        self.timers
    }

    pub fn election_timeout(&self) -> Duration {
        self.timers.election_timeout
    }

    pub fn leader(&self) -> Leader {
        *self.leader.borrow()
    }

    pub fn is_here(&self) -> bool {
        self.leader().own_term().is_some()
    }

    pub fn subscribe(&self) -> watch::Receiver<Leader> {
        self.leader.subscribe()
    }

    pub fn note_contact(&self) {
        *lock(&self.contact) = Some(Instant::now());
    }

    pub fn last_contact(&self) -> Instant {
        lock(&self.contact).unwrap_or(self.started)
    }

    /// Whether it leads, or has just heard from a leader. It gives no vote meanwhile.
    pub fn has_lease(&self) -> bool {
        self.is_here() || self.last_contact().elapsed() < self.timers().lease()
    }

    /// The candidate of `term` gets its turn before this member stands, or helps another to.
    pub fn begin_election(&self, term: u64, work: Duration) {
        let (time, mut election) = (self.timers().election_timeout + work, lock(&self.election));
        let doublings = election.map_or(0, |it| it.doublings + u32::from(it.term < term));
        let doublings = doublings.min(MAX_DOUBLINGS);
        *election =
            Some(Election { term, ends: Instant::now() + time * (1 << doublings), doublings });
    }

    pub fn is_electing(&self) -> bool {
        lock(&self.election).is_some_and(|it| Instant::now() < it.ends)
    }

    /// `None` unless it leads in `term`, and takes calls.
    pub fn begin_yielding(&self, term: u64) -> Option<Yielding<'_>> {
        self.replace(Leader::Here { term }, Leader::Yielding { term }).then(|| Yielding(self, term))
    }

    fn replace(&self, from: Leader, to: Leader) -> bool {
        self.leader.send_if_modified(|known| *known == from && mem::replace(known, to) != to)
    }

    fn time_awake(&self) -> Duration {
        let (mut awake, now) = (lock(&self.awake), Instant::now());
        let since = if now - awake.end < OWN_PAUSE { awake.start } else { now };
        *awake = since..now;
        now - since
    }

    /// Works out who leads.
    pub fn update(&self, metrics: &Metrics, member: &impl Health) {
        let (mut elected, term) = (lock(&self.elected), metrics.current_term);
        let since = elected.filter(|&(known, _)| known == term).unwrap_or((term, Instant::now()));
        *elected = (metrics.state == ServerState::Leader && member.is_fit()).then_some(since);

        let (known, limit, time_awake) = (self.leader(), self.timers.contact(), self.time_awake());
        let is_heard = |id| {
            let limit = limit + member.round_trip(id) * 4;
            // After a pause the leader's word is still in the socket, beside the calls to forward.
            lock(&self.contact).is_some_and(|it| it.elapsed() < limit)
                || time_awake < limit && known == Leader::There(id)
        };
        let leader = match (*elected, metrics.current_leader) {
            (Some((_, since)), _) if member.has_quorum(since, limit) => {
                if known == (Leader::Yielding { term }) { known } else { Leader::Here { term } }
            }
            (None, Some(id)) if id != metrics.id && is_heard(id) => Leader::There(id),
            _ => Leader::None,
        };
        if leader != Leader::None {
            lock(&self.election).take_if(|it| it.term <= term);
        }
        if matches!(known, Leader::Yielding { .. }) {
            self.note_handover();
        }
        let has_changed = self.replace(known, leader);
        match leader {
            Leader::None if self.take_warning(has_changed) => tracing::warn!("there is no leader"),
            Leader::There(leader) if has_changed => tracing::info!(leader, "following"),
            Leader::Here { .. } if has_changed => tracing::info!(term, "leading"),
            _ => {}
        }
    }

    /// A handover is under way, so a short time without a leader is to be expected.
    pub fn note_handover(&self) {
        lock(&self.vacancy).expected_until = Some(Instant::now() + self.election_timeout());
    }

    /// True once for each time without a leader, as soon as no handover explains it.
    fn take_warning(&self, has_just_begun: bool) -> bool {
        let mut vacancy = lock(&self.vacancy);
        vacancy.is_unlogged |= has_just_begun;
        vacancy.expected_until.is_none_or(|it| it <= Instant::now())
            && mem::take(&mut vacancy.is_unlogged)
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

    struct Near;

    impl Health for Near {
        fn is_fit(&self) -> bool {
            true
        }

        fn has_quorum(&self, _: Instant, _: Duration) -> bool {
            true
        }

        fn round_trip(&self, _: u64) -> Duration {
            Duration::ZERO
        }
    }

    #[tokio::test(start_paused = true)]
    async fn elections_that_fail_get_longer_until_there_is_a_leader() {
        let leadership = Leadership::new(Timers::default());
        let length = async |term| {
            let start = Instant::now();
            leadership.begin_election(term, HEARTBEAT);
            while leadership.is_electing() {
                advance(HEARTBEAT).await;
            }
            start.elapsed().as_millis()
        };
        for (term, millis) in (1..).zip([500, 1000, 2000, 4000, 8000, 16_000, 16_000]) {
            assert_eq!(length(term).await, millis);
        }
        let led = Metrics { current_leader: Some(2), current_term: 7, ..Metrics::new_initial(1) };
        leadership.note_contact();
        leadership.update(&led, &Near);
        assert_eq!(length(8).await, 500);
    }

    #[tokio::test(start_paused = true)]
    async fn a_handover_is_warned_of_only_if_it_leaves_no_leader_for_an_election_timeout() {
        let leadership = Leadership::new(Timers::default());
        assert_eq!([true, false].map(|it| leadership.take_warning(it)), [true, false]);
        leadership.note_handover();
        assert_eq!([true, false].map(|it| leadership.take_warning(it)), [false, false]);
        advance(leadership.election_timeout()).await;
        assert_eq!([false, false].map(|it| leadership.take_warning(it)), [true, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_follower_does_not_take_its_own_pause_for_its_leaders_silence() {
        let metrics = Metrics { current_leader: Some(2), ..Metrics::new_initial(1) };
        let (leadership, limit) = (Leadership::new(Timers::default()), Timers::default().contact());
        let after = async |time| {
            advance(time).await;
            leadership.update(&metrics, &Near);
            leadership.leader()
        };
        assert_eq!(after(HEARTBEAT).await, Leader::None, "it has only its log's word for that one");
        leadership.note_contact();
        assert_eq!(after(HEARTBEAT).await, Leader::There(2));
        assert_eq!(after(limit * 2).await, Leader::There(2));

        for _ in 0..limit.div_duration_f64(HEARTBEAT).ceil() as u32 {
            after(HEARTBEAT).await;
        }
        assert_eq!(after(HEARTBEAT).await, Leader::None);
        assert_eq!(after(limit * 2).await, Leader::None, "a pause brings no leader back");
    }
}
