//! Client sessions, as in section 6.3 of the Raft dissertation.
//!
//! A client numbers its changes, and says with each which replies it has received. Only the others
//! are kept, and none of those is ever dropped while the session lives: when there is no room, the
//! change is refused. A session ends only by a change, so one that has ended stays so after a crash.

use std::{
    collections::{BTreeSet, HashMap},
    hash::Hash,
    time::Duration,
};

use imbl::OrdMap;
use serde::{Deserialize, Serialize};

use super::{CallerId, Packed, SenderId, TENANT_SHARE, TenantId};
use crate::{
    extent::Extent,
    ledger::{
        LedgerTime, Outcome, Refusal,
        format::{change::Extents, stored},
    },
    sizes,
};

/// A session ends after this long with no change.
pub const SESSION_TIMEOUT: Duration = Duration::from_secs(15 * 60);
/// The most ranges of numbers that one change may acknowledge, beside those from 1 on.
pub const MAX_RECEIVED_RANGES: usize = 64;
/// What a reply weighs beside its grants and tokens, each of which weighs 1.
pub const REPLY_WEIGHT: u64 = 4;
/// A session may weigh the room that is left, divided by this.
pub const SESSION_PARTS: u64 = 8;
/// A tenant may weigh this many times the room that is left, which leaves others the largest reply.
pub const TENANT_WEIGHT_SHARE: u64 = 3;
/// A session's end is only this precise, so that a busy one seldom moves in the index.
pub const TIME_GRAIN: Duration = Duration::from_secs(1);
/// Sessions ended between two batches.
const SLICE_SESSIONS: usize = 256;

/// Drawn at random, so that no caller can guess another's and no restore can give one out again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId(pub u64);

/// A change's place in its session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sequence {
    pub session: SessionId,
    pub number: u64,
    /// As in a `RequestId`.
    pub fingerprint: [u8; 8],
    /// The numbers whose replies the client has received, or no longer wants.
    #[serde(with = "stored::runs")]
    pub received: Extents,
}

/// Everything about a session but its replies.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SessionRecord {
    pub id: SessionId,
    pub caller: CallerId,
    pub sender: SenderId,
    pub ends: LedgerTime,
    /// Ascending, and coalesced.
    #[serde(with = "stored::runs")]
    pub acknowledged: Extents,
}

/// A reply that has not been acknowledged.
#[derive(Clone)]
struct Answer {
    fingerprint: [u8; 8],
    weight: u64,
    outcome: Packed,
}

#[derive(Clone)]
pub struct Session {
    pub record: SessionRecord,
    /// By number. A cluster takes a snapshot for every batch, so changing a clone must be cheap.
    answers: OrdMap<u64, Answer>,
    answers_weight: u64,
}

fn weight_of(outcome: &Outcome) -> u64 {
    REPLY_WEIGHT + outcome.size() as u64
}

impl Session {
    /// Each with its sequence, in which nothing is acknowledged.
    pub fn answers(&self) -> impl Iterator<Item = (Sequence, Outcome)> {
        self.answers.iter().map(|(&number, answer)| {
            let (session, fingerprint) = (self.record.id, answer.fingerprint);
            let sequence = Sequence { session, number, fingerprint, received: Extents::new() };
            (sequence, answer.outcome.unpack())
        })
    }

    fn weight(&self) -> u64 {
        self.answers_weight + self.record.acknowledged.len() as u64
    }

    /// The numbers and weights of the replies that these ranges acknowledge.
    fn released(&self, acknowledged: &[Extent]) -> impl Iterator<Item = (u64, u64)> {
        let answers = acknowledged.iter().flat_map(|it| self.answers.range(it.first..=it.last));
        answers.map(|(&number, answer)| (number, answer.weight))
    }

    /// A range that would leave too many gaps is passed over, which only keeps its replies longer.
    fn acknowledged_with(&self, received: &[Extent]) -> Extents {
        let mut all = self.record.acknowledged.clone();
        for &range in received {
            let start = all.partition_point(|it| it.last < range.first - 1);
            let end = all.partition_point(|it| it.first - 1 <= range.last).max(start);
            if start < end || range.first == 1 || all.len() < sizes::MAX_SESSION_RANGES.get() {
                let joined = all.drain(start..end).fold(range, |a, b| a.join(b).unwrap_or(a));
                all.insert(start, joined);
            }
        }
        all
    }

    /// What it would weigh with this reply.
    fn weight_with(&self, sequence: &Sequence, outcome: &Outcome) -> u64 {
        let acknowledged = self.acknowledged_with(&sequence.received);
        let released: u64 = self.released(&acknowledged).map(|(_, weight)| weight).sum();
        self.answers_weight - released + acknowledged.len() as u64 + weight_of(outcome)
    }

    fn answer(&mut self, sequence: &Sequence, outcome: &Outcome) {
        self.record.acknowledged = self.acknowledged_with(&sequence.received);
        for (number, weight) in Vec::from_iter(self.released(&self.record.acknowledged)) {
            self.answers.remove(&number);
            self.answers_weight -= weight;
        }
        let &Sequence { number, fingerprint, .. } = sequence;
        let (weight, outcome) = (weight_of(outcome), Packed::new(outcome));
        let replaced = self.answers.insert(number, Answer { fingerprint, weight, outcome });
        self.answers_weight = self.answers_weight + weight - replaced.map_or(0, |it| it.weight);
    }
}

/// `clone` is O(1). Sessions and their replies lie in the nodes of their maps: a small allocation for
/// each would land beside its call's task, and keep glibc from using that space for the next.
pub type SessionsSnapshot = OrdMap<SessionId, Session>;

/// The totals of some sessions.
#[derive(Clone, Copy, Default)]
struct Usage {
    sessions: u64,
    replies: u64,
    weight: u64,
}

impl Usage {
    fn of(session: &Session) -> Self {
        Self { sessions: 1, replies: session.answers.len() as u64, weight: session.weight() }
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.sessions = self.sessions + new.sessions - old.sessions;
        self.replies = self.replies + new.replies - old.replies;
        self.weight = self.weight + new.weight - old.weight;
    }
}

struct UsageBy<K>(HashMap<K, Usage>);

impl<K> Default for UsageBy<K> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Copy + Eq + Hash> UsageBy<K> {
    fn of(&self, key: K) -> Usage {
        self.0.get(&key).copied().unwrap_or_default()
    }

    fn replace(&mut self, key: K, old: Usage, new: Usage) {
        let usage = self.0.entry(key).or_default();
        usage.replace(old, new);
        if usage.sessions == 0 {
            self.0.remove(&key);
        }
    }
}

#[derive(Default)]
pub struct Sessions {
    by_id: SessionsSnapshot,
    by_end: BTreeSet<(LedgerTime, SessionId)>,
    total: Usage,
    senders: UsageBy<SenderId>,
    tenants: UsageBy<TenantId>,
}

impl From<SessionsSnapshot> for Sessions {
    fn from(by_id: SessionsSnapshot) -> Self {
        let mut sessions = Self::default();
        for session in by_id.values() {
            sessions.enter(session);
        }
        Self { by_id, ..sessions }
    }
}

impl Sessions {
    pub fn snapshot(&self) -> SessionsSnapshot {
        self.by_id.clone()
    }

    pub fn count(&self) -> u64 {
        self.total.sessions
    }

    pub fn replies(&self) -> u64 {
        self.total.replies
    }

    /// Another caller's session is as good as none.
    pub fn get(&self, id: SessionId, caller: CallerId) -> Option<&Session> {
        self.by_id.get(&id).filter(|session| session.record.caller == caller)
    }

    /// `None` if the change is new.
    pub fn recall(
        &self,
        sequence: &Sequence,
        caller: CallerId,
    ) -> Option<Result<Outcome, Refusal>> {
        let &Sequence { session: id, number, fingerprint, .. } = sequence;
        let Some(session) = self.get(id, caller) else {
            return Some(Err(Refusal::SessionEnded(id.0)));
        };
        if session.record.acknowledged.iter().any(|it| (it.first..=it.last).contains(&number)) {
            return Some(Err(Refusal::Acknowledged(number)));
        }
        Some(match session.answers.get(&number)? {
            answer if answer.fingerprint == fingerprint => Ok(answer.outcome.unpack()),
            _ => Err(Refusal::NumberReused(number)),
        })
    }

    /// A sender may have as many sessions as are left, so it never takes the last.
    pub fn admit_session(&self, new: &SessionRecord) -> Result<(), Refusal> {
        let left = sizes::MAX_SESSIONS.get().saturating_sub(self.count());
        let (own, tenants) = (self.senders.of(new.sender), self.tenants.of(new.sender.tenant()));
        if own.sessions < left
            && tenants.sessions < TENANT_SHARE * left
            && !self.by_id.contains_key(&new.id)
        {
            return Ok(());
        }
        let advice = "close some, share a client, or use request ids";
        Err(Refusal::Limit("sessions that this sender may have now", own.sessions, advice))
    }

    /// A session that acknowledges its replies always has room for a few short ones.
    pub fn admit_reply(&self, sequence: &Sequence, outcome: &Outcome) -> Result<(), Refusal> {
        let id = sequence.session;
        let session = self.by_id.get(&id).ok_or(Refusal::SessionEnded(id.0))?;
        let (before, after) = (session.weight(), session.weight_with(sequence, outcome));
        let left = sizes::SHARED_SESSION_WEIGHT.get().saturating_sub(self.total.weight - before);
        let fits = || {
            let (sender, with_it) = (session.record.sender, |it: Usage| it.weight - before + after);
            after <= left / SESSION_PARTS
                && with_it(self.senders.of(sender)) <= left
                && with_it(self.tenants.of(sender.tenant())) <= TENANT_WEIGHT_SHARE * left
        };
        if after <= sizes::OWN_SESSION_WEIGHT.get() || fits() {
            return Ok(());
        }
        let released = session.released(&session.acknowledged_with(&sequence.received)).count();
        Err(Refusal::TooManyUnacknowledged((session.answers.len() - released) as u64))
    }

    /// False if its id is taken, or it is not one that the rules could have made.
    pub fn open(&mut self, record: SessionRecord) -> bool {
        if !record.acknowledged.is_sorted_by(|a, b| a.last < b.first) {
            return false;
        }
        let session = Session { record, answers: OrdMap::new(), answers_weight: 0 };
        let is_new = !self.by_id.contains_key(&session.record.id);
        if is_new {
            self.enter(&session);
            self.by_id.insert(session.record.id, session);
        }
        is_new
    }

    fn enter(&mut self, session: &Session) {
        let &SessionRecord { id, sender, ends, .. } = &session.record;
        self.by_end.insert((ends, id));
        self.account(sender, Usage::default(), Usage::of(session));
    }

    fn account(&mut self, sender: SenderId, old: Usage, new: Usage) {
        self.total.replace(old, new);
        self.senders.replace(sender, old, new);
        self.tenants.replace(sender.tenant(), old, new);
    }

    /// Keeps a reply. With the time of its change, the session goes on from then. False if there is
    /// no such session.
    pub fn answer(
        &mut self,
        sequence: &Sequence,
        outcome: &Outcome,
        at: Option<LedgerTime>,
    ) -> bool {
        let id = sequence.session;
        let Some(session) = self.by_id.get_mut(&id) else { return false };
        let before = Usage::of(session);
        session.answer(sequence, outcome);
        let (after, record) = (Usage::of(session), &mut session.record);
        if let Some(now) = at.filter(|&now| record.ends < now + SESSION_TIMEOUT) {
            self.by_end.remove(&(record.ends, id));
            record.ends = end_after(now);
            self.by_end.insert((record.ends, id));
        }
        let sender = record.sender;
        self.account(sender, before, after);
        true
    }

    /// False if there is no such session.
    pub fn end(&mut self, id: SessionId) -> bool {
        let Some(session) = self.by_id.remove(&id) else { return false };
        let SessionRecord { sender, ends, .. } = session.record;
        self.by_end.remove(&(ends, id));
        self.account(sender, Usage::of(&session), Usage::default());
        true
    }

    pub fn next_end(&self) -> Option<LedgerTime> {
        self.by_end.first().map(|&(time, _)| time)
    }

    /// How many to end now, if any.
    pub fn idle(&self, now: LedgerTime) -> Option<u32> {
        let idle = self.by_end.iter().take_while(|&&(ends, _)| ends <= now).take(SLICE_SESSIONS);
        Some(idle.count() as u32).filter(|&count| count > 0)
    }

    /// Ends those that have been idle the longest. False if there are too few.
    pub fn end_idlest(&mut self, count: u32) -> bool {
        for _ in 0..count {
            let Some(&(_, id)) = self.by_end.first() else { return false };
            if !self.end(id) {
                return false;
            }
        }
        true
    }
}

/// When a session ends whose last change is at `now`.
pub fn end_after(now: LedgerTime) -> LedgerTime {
    now + SESSION_TIMEOUT + TIME_GRAIN
}
