//! The client's session: opening it, numbering changes, and knowing which replies have come.

use std::{
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use tokio::time::{Instant, sleep, timeout_at};

use super::connection::{Connection, RETRY_SPAN};
use crate::{
    client::{Result, api::reports::read_duration},
    proto::{self, CloseSessionRequest, ErrorReason, OpenSessionRequest},
    sync::lock,
};

/// How long request ids are used instead, after a server or its format was too old for sessions.
const UNSUPPORTED_PAUSE: Duration = Duration::from_secs(10);
/// The same, after a session was refused for any other reason.
const REFUSED_PAUSE: Duration = Duration::from_secs(1);
/// A session is replaced unless it is sure to outlast a change's retries by this much.
const MARGIN: Duration = Duration::from_secs(60);
/// A session that is not closed in this time ends by its timeout.
const CLOSE_LIMIT: Duration = Duration::from_secs(1);
/// A reply of more bytes than this is not left on the server for longer than `LONG_REPLY_WAIT`.
const MAX_SHORT_REPLY_BYTES: usize = 256;
const LONG_REPLY_WAIT: Duration = Duration::from_secs(1);
/// A change acknowledges this many of the lowest ranges of numbers, and as many of the highest.
const RANGES_AT_EACH_END: usize = 8;

/// The one session that all clones of a client share.
#[derive(Debug, Default)]
pub struct Sessions {
    current: Mutex<Current>,
    /// Held while one is opened, so that callers who come together share it.
    opening: tokio::sync::Mutex<()>,
}

#[derive(Debug, Default)]
enum Current {
    #[default]
    None,
    Open(Arc<Session>),
    Refused {
        until: Instant,
    },
}

#[derive(Debug)]
struct Session {
    id: u64,
    /// How long after its last change another may be begun in it.
    good_for: Duration,
    numbers: Mutex<Numbers>,
    /// Sends the close. It has no share in the session, or it would keep that alive.
    closer: Connection,
}

#[derive(Debug)]
struct Numbers {
    last: u64,
    /// Ascending, and coalesced.
    received: Vec<proto::Extent>,
    /// When the last change that succeeded was begun.
    used: Instant,
    /// What `last` was when a long reply last came, while that is being watched.
    at_long_reply: Option<u64>,
}

/// One number of a session. Dropping it acknowledges the reply, whether or not that has come.
pub struct Ticket {
    session: Arc<Session>,
    number: u64,
    begun: Instant,
}

impl Numbers {
    fn new() -> Self {
        Self { last: 0, received: Vec::new(), used: Instant::now(), at_long_reply: None }
    }

    fn receive(&mut self, number: u64) {
        let received = &mut self.received;
        let place = received.partition_point(|range| range.last < number);
        let joins_next = received.get(place).is_some_and(|next| next.first == number + 1);
        let last = if joins_next { received.remove(place).last } else { number };
        match received[..place].last_mut().filter(|before| before.last + 1 == number) {
            Some(before) => before.last = last,
            None => received.insert(place, proto::Extent { first: number, last }),
        }
    }

    /// The `received_through` and `also_received` of a change.
    fn acknowledgement(&self) -> (u64, Vec<proto::Extent>) {
        let (through, rest) = match self.received.split_first() {
            Some((lowest, rest)) if lowest.first == 1 => (lowest.last, rest),
            _ => (0, &self.received[..]),
        };
        let (low, high) = rest.split_at(rest.len().min(RANGES_AT_EACH_END));
        (through, [low, &high[high.len().saturating_sub(RANGES_AT_EACH_END)..]].concat())
    }
}

impl Ticket {
    /// The `sequence` field, which also acknowledges the replies received so far.
    pub fn sequence(&self) -> proto::Sequence {
        let (received_through, also_received) = lock(&self.session.numbers).acknowledgement();
        let (session, number) = (self.session.id, self.number);
        proto::Sequence { session, number, received_through, also_received }
    }
}

impl Drop for Ticket {
    fn drop(&mut self) {
        lock(&self.session.numbers).receive(self.number);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        let (closer, request) = (self.closer.clone(), CloseSessionRequest { session: self.id });
        self.closer.spawn(async move { drop(closer.repeatable(request).await) });
    }
}

impl Sessions {
    /// Format 1 has no sessions, so for such a store no change waits to be refused one.
    pub fn of_format(version: u32) -> Self {
        let until = Instant::now() + UNSUPPORTED_PAUSE;
        let current = if version < 2 { Current::Refused { until } } else { Current::None };
        Self { current: Mutex::new(current), ..Self::default() }
    }

    /// `None` if one has to be opened first, and `Some(None)` while request ids are to be used.
    fn take_number(&self) -> Option<Option<Ticket>> {
        let (current, begun) = (lock(&self.current), Instant::now());
        match &*current {
            Current::Open(session) => {
                let mut numbers = lock(&session.numbers);
                (begun <= numbers.used + session.good_for).then(|| {
                    numbers.last += 1;
                    Some(Ticket { session: session.clone(), number: numbers.last, begun })
                })
            }
            &Current::Refused { until } if begun < until => Some(None),
            _ => None,
        }
    }

    /// The next number. `None` if the server gives no session. `opening` names the sender.
    pub async fn ticket(
        &self,
        connection: &Connection,
        opening: impl FnOnce() -> OpenSessionRequest,
        deadline: Instant,
    ) -> Result<Option<Ticket>> {
        if let Some(ticket) = self.take_number() {
            return Ok(ticket);
        }
        let _turn =
            timeout_at(deadline, self.opening.lock()).await.map_err(|_| connection.timed_out())?;
        if let Some(ticket) = self.take_number() {
            return Ok(ticket);
        }
        *lock(&self.current) = Box::pin(open(connection, opening(), deadline)).await?;
        Ok(self.take_number().flatten())
    }

    /// Says that a change was made, which has put off its session's end.
    pub fn succeeded(self: &Arc<Self>, Ticket { session, begun, .. }: &Ticket, reply_bytes: usize) {
        let numbers = &mut *lock(&session.numbers);
        numbers.used = numbers.used.max(*begun);
        if reply_bytes > MAX_SHORT_REPLY_BYTES
            && numbers.at_long_reply.replace(numbers.last).is_none()
        {
            session.closer.spawn(close_if_idle(Arc::downgrade(self), Arc::downgrade(session)));
        }
    }

    /// Says that the server has ended the session of this ticket.
    pub fn forget(&self, ticket: &Ticket) {
        self.retire(&ticket.session);
    }

    /// Begins no more changes in this session. It is closed when its last ticket goes.
    fn retire(&self, session: &Arc<Session>) {
        let mut current = lock(&self.current);
        if matches!(&*current, Current::Open(it) if Arc::ptr_eq(it, session)) {
            *current = Current::None;
        }
    }
}

/// Only a later change acknowledges a reply. If none comes, a close gives the room back instead.
async fn close_if_idle(sessions: Weak<Sessions>, session: Weak<Session>) {
    let look = || session.upgrade().and_then(|it| lock(&it.numbers).at_long_reply);
    loop {
        let watched = look();
        sleep(LONG_REPLY_WAIT).await;
        let Some((sessions, session)) = sessions.upgrade().zip(session.upgrade()) else { return };
        let mut numbers = lock(&session.numbers);
        if numbers.at_long_reply == watched {
            let is_idle = numbers.at_long_reply.take() == Some(numbers.last);
            drop(numbers);
            if is_idle {
                sessions.retire(&session);
            }
            return;
        }
    }
}

async fn open(
    connection: &Connection,
    request: OpenSessionRequest,
    deadline: Instant,
) -> Result<Current> {
    let mut closer = connection.apart();
    match closer.call(&request, None, deadline).await {
        Ok(reply) => {
            let timeout = read_duration(reply.timeout).unwrap_or_default();
            closer.timeout = CLOSE_LIMIT;
            Ok(Current::Open(Arc::new(Session {
                id: reply.session,
                good_for: timeout.saturating_sub(RETRY_SPAN + MARGIN).clamp(MARGIN, RETRY_SPAN),
                numbers: Mutex::new(Numbers::new()),
                closer,
            })))
        }
        // The change itself has not been sent.
        Err(error) if error.is_unanswered() => Err(error.in_doubt(false)),
        Err(error) => {
            let pause = match error.reason() {
                Some(ErrorReason::NotImplemented | ErrorReason::UpgradeNeeded) => UNSUPPORTED_PAUSE,
                _ => REFUSED_PAUSE,
            };
            Ok(Current::Refused { until: Instant::now() + pause })
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::{SeedableRng, rngs::SmallRng, seq::SliceRandom};

    use super::*;

    #[test]
    fn only_what_has_come_is_acknowledged_and_in_the_end_all_of_it() {
        let mut order = Vec::from_iter(1..=300);
        order.shuffle(&mut SmallRng::seed_from_u64(1));
        let mut numbers = Numbers::new();
        let mut come = BTreeSet::new();
        for number in order {
            numbers.receive(number);
            come.insert(number);
            let kept = numbers.received.iter().flat_map(|range| range.first..=range.last);
            assert!(kept.eq(come.iter().copied()));
            let (through, also) = numbers.acknowledgement();
            assert!(!come.contains(&(through + 1)) && also.len() <= 2 * RANGES_AT_EACH_END);
            let mut said = (1..=through).chain(also.iter().flat_map(|it| it.first..=it.last));
            assert!(said.all(|number| come.contains(&number)));
        }
        assert_eq!(numbers.acknowledgement(), (300, Vec::new()));
    }
}
