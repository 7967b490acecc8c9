//! Keeping the order of one connection's changes where they can depend on each other.
//!
//! Changes to different ledgers cannot, and nor can those of two owners that each keep to their own
//! handles. Any other change waits here until the earlier ones of its connection and ledger have had
//! their turns, and holds back the later ones in the same way.

use std::collections::{VecDeque, hash_map::Entry};

use foldhash::HashMap;

use crate::engine::queue::Job;

/// Changes of one scope may be in the senders' queues together.
#[derive(Clone, Copy, PartialEq)]
enum Scope {
    OwnHandles,
    /// They are all in the queue of the sender with this owner, which keeps their order.
    AnyHandles(u64),
}

/// The connection and ledger of a change, and its scope.
fn scope_of(job: &Job) -> Option<((u64, u64), Scope)> {
    let sender = job.place.sender;
    let scope = match job.requests.first()?.keeps_to_its_owner() {
        true => Scope::OwnHandles,
        false => Scope::AnyHandles(sender.owner),
    };
    Some(((sender.connection, sender.ledger), scope))
}

struct Changes {
    scope: Scope,
    queued: usize,
    held_back: VecDeque<(Scope, Job)>,
}

#[derive(Default)]
pub struct ConnectionOrder(HashMap<(u64, u64), Changes>);

impl ConnectionOrder {
    /// Returns the job if it may go to its sender's queue now.
    pub fn enter(&mut self, job: Job) -> Option<Job> {
        let Some((key, scope)) = scope_of(&job) else { return Some(job) };
        let changes =
            self.0.entry(key).or_insert(Changes { scope, queued: 0, held_back: VecDeque::new() });
        if changes.scope == scope && changes.held_back.is_empty() {
            changes.queued += 1;
            return Some(job);
        }
        changes.held_back.push_back((scope, job));
        None
    }

    /// Returns the jobs that were waiting for this one to leave its sender's queue.
    pub fn leave(&mut self, job: &Job) -> Vec<Job> {
        let entry = scope_of(job).map(|(key, _)| self.0.entry(key));
        let Some(Entry::Occupied(mut entry)) = entry else { return Vec::new() };
        let changes = entry.get_mut();
        changes.queued -= 1;
        if changes.queued > 0 {
            return Vec::new();
        }
        let Some(&(scope, _)) = changes.held_back.front() else {
            entry.remove();
            return Vec::new();
        };
        let count = changes.held_back.iter().take_while(|(other, _)| *other == scope).count();
        (changes.scope, changes.queued) = (scope, count);
        changes.held_back.drain(..count).map(|(_, job)| job).collect()
    }
}
