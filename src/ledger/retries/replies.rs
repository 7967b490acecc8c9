//! The replies that are remembered under request ids.
//!
//! No client says when it has its reply, so each is kept for ten minutes if there is room. When there
//! is not, the heaviest sender of the heaviest tenant loses its oldest. The reply to a change that is
//! unsafe to repeat is *pinned*: it is never forgotten early, and new ones are refused instead.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{
    Packed, SenderId, TENANT_SHARE,
    queue::{Entries, Entry, Queue},
};
use crate::{
    ledger::{LedgerTime, Outcome, Refusal, RequestId},
    sizes,
};

pub const REMEMBER_FOR: Duration = Duration::from_secs(600);
/// A reply with more grants and tokens than this is long.
pub const MAX_SHORT_GRANTS: usize = 2;
/// Replies forgotten between two batches.
const SLICE_REPLIES: usize = 1024;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Reply {
    pub id: RequestId,
    pub time: LedgerTime,
    pub outcome: Outcome,
}

/// How a reply is counted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Account {
    pub sender: SenderId,
    pub is_pinned: bool,
}

/// Each has a queue and a limit of its own, so that a few long replies cannot push out all the short.
#[derive(Clone, Copy, PartialEq)]
enum Class {
    Short,
    Long,
    Pinned,
}

impl Class {
    const ALL: [Self; 3] = [Self::Short, Self::Long, Self::Pinned];

    fn limit(self) -> u64 {
        match self {
            Self::Short => sizes::MAX_SHORT_REPLIES.get(),
            Self::Long => sizes::MAX_LONG_GRANTS.get(),
            // Only the commits of release 0.1, which refuses nobody, can pass it.
            Self::Pinned => sizes::SHARED_PINNED_REPLIES.get() + sizes::SPARE_PINNED_REPLIES.get(),
        }
    }
}

#[derive(Default)]
pub struct Replies {
    queues: [Queue; 3],
    pub dropped_early: u64,
}

#[derive(Clone)]
pub struct RepliesSnapshot {
    entries: [Entries; 3],
    pub dropped_early: u64,
}

impl RepliesSnapshot {
    /// Those of one class together, oldest first.
    pub fn iter(&self) -> impl Iterator<Item = (Account, Reply)> {
        Class::ALL.into_iter().zip(&self.entries).flat_map(|(class, entries)| {
            entries.iter().map(move |&Entry { id, time, sender, ref outcome, .. }| {
                let account = Account { sender, is_pinned: class == Class::Pinned };
                (account, Reply { id, time, outcome: outcome.unpack() })
            })
        })
    }
}

impl From<RepliesSnapshot> for Replies {
    fn from(RepliesSnapshot { entries, dropped_early }: RepliesSnapshot) -> Self {
        Self { queues: entries.map(Queue::from), dropped_early }
    }
}

impl Replies {
    pub fn snapshot(&self) -> RepliesSnapshot {
        let entries = self.queues.each_ref().map(|queue| queue.entries().clone());
        RepliesSnapshot { entries, dropped_early: self.dropped_early }
    }

    pub fn count(&self) -> u64 {
        self.queues.iter().map(Queue::count).sum()
    }

    pub fn recall(&self, id: RequestId) -> Option<Result<Outcome, Refusal>> {
        // Recovery may still hold an expired reply that the running server had forgotten.
        let found = self.queues.iter().flat_map(|queue| queue.find(id));
        let first = found.max_by_key(|entry| entry.time)?;
        Some(if first.id == id {
            Ok(first.outcome.unpack())
        } else {
            Err(Refusal::RequestIdReused)
        })
    }

    /// A sender may pin as many replies as there is room left, and a few even when there is none.
    pub fn admit(&self, account: Account, now: LedgerTime) -> Result<(), Refusal> {
        if !account.is_pinned {
            return Ok(());
        }
        let queue = &self.queues[Class::Pinned as usize];
        let (held, all) = (queue.weight_of(account.sender), queue.weight());
        let is_few = held < sizes::FEW_PINNED_REPLIES.get();
        let left = Class::Pinned.limit().saturating_sub(all);
        if (is_few || held + all < sizes::SHARED_PINNED_REPLIES.get())
            && queue.weight_of_tenant(account.sender.tenant()) < TENANT_SHARE * left
        {
            return Ok(());
        }
        let oldest = queue.oldest_of(account.sender).or(queue.oldest());
        let retry_after = oldest.map(|entry| (entry.time + REMEMBER_FOR).since(now));
        Err(Refusal::TooManyPinned { held, retry_after })
    }

    pub fn remember(
        &mut self,
        account: Account,
        id: RequestId,
        time: LedgerTime,
        outcome: &Outcome,
    ) {
        let (class, weight) = match outcome.size() {
            _ if account.is_pinned => (Class::Pinned, 1),
            ..=MAX_SHORT_GRANTS => (Class::Short, 1),
            grants => (Class::Long, grants as u32),
        };
        let (queue, outcome) = (&mut self.queues[class as usize], Packed::new(outcome));
        queue.push(Entry { id, time, sender: account.sender, weight, serial: 0, outcome });
        while queue.weight() > class.limit() {
            let expired = expired(queue, time);
            let Some(sender) = expired.or_else(|| queue.heaviest()) else { break };
            queue.forget_oldest_of(sender);
            self.dropped_early = self.dropped_early.saturating_add(expired.is_none().into());
        }
    }

    pub fn next_expiry(&self) -> Option<LedgerTime> {
        self.queues.iter().filter_map(|queue| Some(queue.oldest()?.time + REMEMBER_FOR)).min()
    }

    /// Forgets one slice of the replies whose time is up.
    pub fn expire(&mut self, now: LedgerTime) {
        for queue in &mut self.queues {
            for _ in 0..SLICE_REPLIES {
                let Some(sender) = expired(queue, now) else { break };
                queue.forget_oldest_of(sender);
            }
        }
    }
}

/// The sender of the oldest reply, if its time is up.
fn expired(queue: &Queue, now: LedgerTime) -> Option<SenderId> {
    queue.oldest().filter(|entry| entry.time + REMEMBER_FOR <= now).map(|entry| entry.sender)
}
