//! A member's timers: heartbeats, when to stand for election, and trimming the log.
//!
//! openraft's own timers are off. They tie the limit on an append to the heartbeat, and let a member
//! that was only cut off or paused unseat a working leader. Who wins is still Raft's to say.

use std::{collections::BTreeSet, time::Duration};

use openraft::{ServerState, SnapshotPolicy};
use tokio::time::{Instant, sleep, sleep_until};

use super::{
    Cluster, End, Leader, LogId, Metrics, Raft, lock,
    outbound::CALL_LIMIT,
    peers::{REPORT_LIMIT, Survey},
    wire::Report,
};
use crate::store::Room;

pub const HEARTBEAT: Duration = Duration::from_millis(50);
/// A member votes for nobody this soon after a word from its leader. It is also the limit on a
/// request for a vote, which includes a sync.
pub const LOYALTY: Duration = Duration::from_millis(400);
/// The silence after which a member asks the others whether to stand, and then asks again.
const FIRST_PATIENCE_MILLIS: std::ops::Range<u64> = 450..600;
const LATER_PATIENCE_MILLIS: std::ops::Range<u64> = 100..250;
/// A leader that no majority has answered for this long takes no calls. A follower that has not
/// heard from its leader for as long forwards none.
const CONTACT_LIMIT: Duration = Duration::from_millis(1500);

/// The log that memory keeps for followers that are behind, and the most for one that is catching up.
const KEPT_BYTES: u64 = 8 << 20;
const MAX_KEPT_BYTES: u64 = 256 << 20;

pub fn config() -> openraft::Config {
    let loyalty = LOYALTY.as_millis() as u64;
    // Not validated: with its timers off, openraft uses these three only as the comments say.
    openraft::Config {
        enable_heartbeat: false,
        enable_elect: false,
        // The limit on an append, which ours comes before.
        heartbeat_interval: CALL_LIMIT.as_millis() as u64 + 500,
        // The limit on a request for a vote, and the time for which a vote is refused.
        election_timeout_min: loyalty - 1,
        election_timeout_max: loyalty,
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX,
        max_payload_entries: 8192,
        ..openraft::Config::default()
    }
}

impl Cluster {
    pub(super) fn note_contact(&self) {
        *lock(&self.contact) = Instant::now();
    }

    pub(super) fn silence(&self) -> Duration {
        lock(&self.contact).elapsed()
    }

    pub(super) fn is_full(&self) -> bool {
        self.log.lock().reserve(0) == Room::DiskFull
    }

    /// Returns only if Raft fails.
    pub(super) async fn keep_pulse(&self, raft: &Raft) -> End {
        let (mut changes, mut since) = (raft.server_metrics(), (0, Instant::now()));
        loop {
            let metrics = raft.metrics().borrow().clone();
            if let Some(why) = self.log.lock().failure.clone() {
                return End::Failed(why);
            } else if let Err(fatal) = &metrics.running_state {
                return End::Failed(format!("Raft has failed: {fatal}"));
            } else if self.retired.borrow().contains(&self.node) {
                return End::Removed;
            }
            // A leader with a full disk falls silent, so that another takes over.
            let is_leading = metrics.state == ServerState::Leader && !self.is_full();
            if !is_leading || since.0 != metrics.current_term {
                since = (metrics.current_term, Instant::now());
            }
            let leader = self.leader_by(&metrics, is_leading.then_some(since.1));
            // Not from a leader without a majority, which would keep those that it reaches from voting.
            if let Leader::Here { .. } = leader {
                drop(raft.trigger().heartbeat().await);
            }
            self.publish(leader);
            self.trim(raft, &metrics).await;
            tokio::select! {
                Ok(()) = changes.changed() => {}
                () = sleep(HEARTBEAT) => {}
            }
        }
    }

    fn leader_by(&self, metrics: &Metrics, leading_since: Option<Instant>) -> Leader {
        let unanswered =
            metrics.millis_since_quorum_ack.map_or(Duration::MAX, Duration::from_millis);
        match (leading_since, metrics.current_leader) {
            (Some(since), _) if unanswered.min(since.elapsed()) < CONTACT_LIMIT => {
                Leader::Here { term: metrics.current_term }
            }
            (None, Some(id)) if id != self.node && self.silence() < CONTACT_LIMIT => {
                Leader::There(id)
            }
            _ => Leader::None,
        }
    }

    fn publish(&self, leader: Leader) {
        if self.leader.send_if_modified(|known| std::mem::replace(known, leader) != leader) {
            match leader {
                Leader::Here { term } => tracing::info!(term, "leading"),
                Leader::There(leader) => tracing::info!(leader, "following"),
                Leader::None => tracing::warn!("there is no leader"),
            }
        }
    }

    async fn trim(&self, raft: &Raft, metrics: &Metrics) {
        self.peers.forget(|id| self.retired.borrow().contains(&id));
        let last = {
            let log = self.log.lock();
            if log.bytes() < KEPT_BYTES + KEPT_BYTES / 4 {
                return;
            }
            let wanted =
                log.purge_point(KEPT_BYTES).min(Some(self.peers.slowest().unwrap_or(u64::MAX)));
            wanted.max(
                (log.bytes() > MAX_KEPT_BYTES).then(|| log.purge_point(MAX_KEPT_BYTES)).flatten(),
            )
        };
        // Raft purges only what its last snapshot covers, so this can take two turns.
        if last > metrics.snapshot.map(|id| id.index) {
            drop(raft.trigger().snapshot().await);
        }
        if let Some(last) = last {
            drop(raft.trigger().purge_log(last).await);
        }
    }

    /// Stands for election whenever the leader is silent and the others agree that it is. Returns
    /// only if they say that this member has been removed.
    pub(super) async fn keep_watch(&self, raft: &Raft) -> End {
        let patience = |millis| Duration::from_millis(rand::random_range(millis));
        loop {
            let contact = *lock(&self.contact);
            if self.roster().voter_ids().ne([self.node]) {
                sleep_until(contact + patience(FIRST_PATIENCE_MILLIS)).await;
            }
            while *lock(&self.contact) == contact {
                let mut next = LATER_PATIENCE_MILLIS;
                if !matches!(*self.leader.borrow(), Leader::Here { .. }) {
                    let survey = self.survey(REPORT_LIMIT).await;
                    let mut reports = survey.values().flatten().filter(|it| self.is_fellow(it));
                    if reports.any(|report| report.retired.contains(&self.node)) {
                        return End::Removed;
                    }
                    if raft.server_metrics().borrow().state == ServerState::Leader {
                        // It cannot stand again, and need not once a majority is back.
                        if self.has_majority(&survey, |_| true) {
                            drop(raft.trigger().heartbeat().await);
                        }
                    } else if *lock(&self.contact) == contact && self.would_win(&survey) {
                        drop(raft.trigger().elect().await);
                        next = FIRST_PATIENCE_MILLIS;
                    }
                }
                sleep(patience(next)).await;
            }
        }
    }

    fn would_win(&self, survey: &Survey) -> bool {
        let last = self.log.lock().last();
        !survey.values().flatten().any(|report| report.leads && self.is_fellow(report))
            && self.has_majority(survey, |it| {
                !it.hears_leader && it.last_entry.map(LogId::from) <= last
            })
    }

    /// Whether this member is fit to lead, and makes a majority with those that `agree`.
    fn has_majority(&self, survey: &Survey, agree: impl Fn(&Report) -> bool) -> bool {
        let others = survey.values().flatten().filter(|it| self.is_fellow(it) && agree(it));
        let ids = others.map(|it| it.node_id).chain([self.node]).collect();
        !self.is_full()
            && self
                .roster()
                .membership()
                .get_joint_config()
                .iter()
                .all(|voters| is_majority(voters, &ids))
    }
}

pub fn is_majority(voters: &BTreeSet<u64>, some: &BTreeSet<u64>) -> bool {
    voters.intersection(some).count() * 2 > voters.len()
}
