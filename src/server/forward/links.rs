//! The connections to the leader that a follower's unary calls share.
//!
//! A call never waits for room on one, since then the leader could not give it its fair turn. It
//! takes the first that has room, or a new one.

use std::sync::Arc;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::{
    cluster::PeerConnection, engine::Failure, server::transport::MAX_CALLS_PER_CONNECTION,
};

/// A request takes one of a link's slots for each of these, which makes 8 MiB in all.
const BYTES_PER_SLOT: usize = 8 << 10;

struct Link {
    peer: Arc<PeerConnection>,
    slots: Arc<Semaphore>,
}

pub struct Links {
    most: usize,
    leader: u64,
    links: Vec<Link>,
}

impl Links {
    pub fn new(most: usize) -> Self {
        Self { most, leader: 0, links: Vec::new() }
    }

    /// A link for a request of this many `bytes`, and its room there. `dial` makes a new one.
    pub fn take(
        &mut self,
        leader: u64,
        bytes: usize,
        dial: impl FnOnce() -> Option<PeerConnection>,
    ) -> Result<(Arc<PeerConnection>, OwnedSemaphorePermit), Failure> {
        if self.leader != leader {
            *self = Self { leader, ..Self::new(self.most) };
        }
        let links = &mut self.links;
        let take = |link: &Link| {
            let room =
                link.slots.clone().try_acquire_many_owned((1 + bytes / BYTES_PER_SLOT) as u32);
            Some((link.peer.clone(), room.ok()?))
        };
        let mut taken = links.iter().find_map(take);
        if taken.is_none() && links.len() < self.most {
            let peer = Arc::new(dial().ok_or(Failure::NoLeader)?);
            let slots = Arc::new(Semaphore::new(MAX_CALLS_PER_CONNECTION as usize));
            taken = take(links.push_mut(Link { peer, slots }));
        }
        taken.ok_or(Failure::Overloaded("too many calls are being forwarded"))
    }
}
