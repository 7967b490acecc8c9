//! The replies to recent changes. A client that gets none sends its call again, often on a new
//! connection, and must get the first one's outcome: a second MKDIR would say that the name exists.

use std::{
    collections::{HashMap, VecDeque},
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::sync::OnceCell;

use super::rpc::{Call, Reply};

/// Each takes about 400 bytes.
const MAX_REPLIES: usize = 65_536;
/// Well beyond the 60 s that Linux waits before it sends a call again.
const KEEP_FOR: Duration = Duration::from_secs(600);
/// How much of a call's arguments is compared. Only a write's data or a link's target is longer.
const COMPARED_BYTES: usize = 1024;

/// Empty until the call has been run. A retransmission waits for that.
pub type Outcome = Arc<OnceCell<Reply>>;

/// A hash of a call's xid, procedure, user and arguments. The xid alone would not do, since two
/// programs on one machine may use the same.
type Digest = u64;

#[derive(Default)]
pub struct ReplyCache {
    clients: HashMap<IpAddr, Client>,
    count: usize,
    hasher: RandomState,
}

#[derive(Default)]
struct Client {
    outcomes: HashMap<Digest, Outcome>,
    oldest_first: VecDeque<(Instant, Digest)>,
}

impl Client {
    fn forget_oldest(&mut self) {
        if let Some((_, digest)) = self.oldest_first.pop_front() {
            self.outcomes.remove(&digest);
        }
        if self.outcomes.len() < self.outcomes.capacity() / 4 {
            self.outcomes.shrink_to_fit();
            self.oldest_first.shrink_to_fit();
        }
    }
}

impl ReplyCache {
    pub fn outcome(&mut self, address: IpAddr, call: &Call, now: Instant) -> Outcome {
        let arguments = call.arguments();
        let compared = &arguments[..arguments.len().min(COMPARED_BYTES)];
        let digest = self.hasher.hash_one((call.xid, call.procedure, &call.user, compared));
        let client = self.clients.entry(address).or_default();
        if let Some(outcome) = client.outcomes.get(&digest) {
            return outcome.clone();
        }
        let outcome = client.outcomes.entry(digest).or_default().clone();
        client.oldest_first.push_back((now, digest));
        self.count += 1;
        if self.count > MAX_REPLIES {
            self.make_room();
        }
        outcome
    }

    /// Evicts from the client that has the most, so that a busy one takes none from a quiet one.
    fn make_room(&mut self) {
        let busiest = self.clients.iter_mut().max_by_key(|(_, client)| client.outcomes.len());
        if let Some((&address, client)) = busiest {
            client.forget_oldest();
            self.count -= 1;
            if client.outcomes.is_empty() {
                self.clients.remove(&address);
            }
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.clients.retain(|_, client| {
            while client.oldest_first.front().is_some_and(|(at, _)| now >= *at + KEEP_FOR) {
                client.forget_oldest();
                self.count -= 1;
            }
            !client.outcomes.is_empty()
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns whether the cache knew the call.
    fn send(cache: &mut ReplyCache, host: u8, xid: u32, now: Instant) -> bool {
        let message = [xid, 0, 2, 100_003, 3, 9, 0, 0, 0, 0].map(u32::to_be_bytes).concat();
        let call = Call::decode(message).ok().unwrap();
        cache.outcome([10, 0, 0, host].into(), &call, now).set(Vec::new()).is_err()
    }

    #[test]
    fn a_busy_client_loses_its_own_replies_and_a_quiet_one_keeps_its_until_they_expire() {
        let (mut cache, start) = (ReplyCache::default(), Instant::now());
        assert!(!send(&mut cache, 1, 0, start));
        assert!((0..70_000).all(|xid| !send(&mut cache, 2, xid, start)));
        assert_eq!(cache.clients.values().map(|it| it.outcomes.len()).sum::<usize>(), MAX_REPLIES);
        assert!(send(&mut cache, 2, 69_999, start) && !send(&mut cache, 2, 0, start));

        cache.expire(start + KEEP_FOR - Duration::from_secs(1));
        assert!(send(&mut cache, 1, 0, start));
        cache.expire(start + KEEP_FOR);
        assert!(cache.clients.is_empty() && cache.count == 0);
    }
}
