//! All the other members.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use super::{connection::Dial, peer::Peer, wire::Report};
use crate::sync::lock;

/// A follower that has been silent this long, beyond its round trips, no longer holds back the
/// trimming of the log.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(5);

/// Each member's report, or why there is none.
pub type Survey = BTreeMap<u64, Result<Report, String>>;

pub struct Peers {
    /// From the options. They override the membership's, so that a member can be moved.
    pub addresses: BTreeMap<u64, String>,
    pub dial: Dial,
    /// The term in which this member stands because its leader has asked it to.
    pub handed_term: Mutex<Option<u64>>,
    known: Mutex<BTreeMap<u64, Arc<Peer>>>,
}

impl Peers {
    pub fn new(addresses: BTreeMap<u64, String>, dial: Dial) -> Self {
        Self { addresses, dial, handed_term: Mutex::default(), known: Mutex::default() }
    }

    /// `address` is the membership's.
    pub fn get(&self, id: u64, address: &str) -> Arc<Peer> {
        let address = self.addresses.get(&id).map_or(address, String::as_str);
        lock(&self.known).entry(id).or_insert_with(|| Peer::new(id, address, &self.dial)).clone()
    }

    pub fn known(&self, id: u64) -> Option<Arc<Peer>> {
        lock(&self.known).get(&id).cloned()
    }

    pub fn forget(&self, is_gone: impl Fn(u64) -> bool) {
        lock(&self.known).retain(|&id, _| !is_gone(id));
    }

    pub fn keep_connected(&self) {
        for peer in lock(&self.known).values() {
            peer.keep_connected();
        }
    }

    /// Zero if it is not known.
    pub fn round_trip(&self, id: Option<u64>) -> Duration {
        id.and_then(|id| self.known(id)).map(|peer| peer.round_trip()).unwrap_or_default()
    }

    pub fn is_up(&self, id: u64) -> bool {
        self.known(id).is_some_and(|peer| peer.is_up())
    }

    /// When a follower last answered this member as its leader.
    pub fn last_answer(&self, id: u64) -> Option<Instant> {
        lock(&self.known(id)?.contact).last
    }

    /// The log has to keep what comes after this index, for a follower that is catching up.
    pub fn slowest(&self) -> Option<u64> {
        let reached = |peer: &Arc<Peer>| {
            let patience = FOLLOWER_PATIENCE + peer.round_trip() * 4;
            let is_awaited = lock(&peer.contact).last.is_some_and(|it| it.elapsed() < patience);
            let progress = lock(&peer.progress);
            progress.installing.or(progress.reached().filter(|_| is_awaited))
        };
        lock(&self.known).values().filter_map(reached).min()
    }

    /// Whether every follower has lately had the chance to pass on the renewals that reached it.
    pub fn are_all_in_touch(&self) -> bool {
        let now = Instant::now();
        lock(&self.known).values().all(|peer| !lock(&peer.contact).may_hold_a_renewal(now))
    }
}
