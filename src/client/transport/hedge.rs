//! Hedged calls, which renew or look at a lease in time although a connection has gone silent.
//!
//! A silent connection looks like a slow server. So a call that is late is also sent on a new
//! connection, and whichever answers first is right. The first try is never cancelled for another,
//! since it may already be waiting in the server.

use std::{collections::VecDeque, future::poll_fn, sync::Arc, task::Poll, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use tokio::time::{Instant, timeout};

use super::{
    backends::Backend,
    calls::{Call, Encoded, Received, Reply},
    connection::{Connection, Exchanged, MAX_BACKOFF},
};
use crate::client::{Error, Result, liveness::LeaseTiming};

/// The most tries that are open beside the first.
const MAX_HEDGES: usize = 2;

impl LeaseTiming {
    /// How long to wait before the next try, when the first has been open for `waited`.
    fn patience(self, waited: Duration) -> Duration {
        // After a term the lease is lost or the server has stalled, and haste helps in neither case.
        if waited >= self.term {
            return self.term / 2;
        }
        (self.latency * 2).clamp(self.term / 6, self.term / 3)
    }
}

/// A reply, and when the try that it answers was sent.
pub struct Answer<T> {
    pub reply: T,
    pub asked: Instant,
}

impl Connection {
    /// Like `read`, for a small call that does no harm if it is made twice.
    pub async fn hedged<C: Call>(
        &self,
        message: &C,
        timing: LeaseTiming,
        deadline: Instant,
    ) -> Result<Answer<C::Reply>> {
        let (call, patience) = (Encoded::new(message), timing.patience(Duration::ZERO));
        let attempt = || {
            let backend = self.backend();
            self.finish(backend, patience, self.race(backend, &call, timing), deadline)
        };
        let max_backoff = MAX_BACKOFF.min(patience);
        let answer: BoxFuture<_> = Box::pin(self.retry(attempt, None, max_backoff, deadline));
        let Answer { reply, asked } = answer.await.map_err(Error::of_read)?;
        Ok(Answer { reply: Reply::read(reply).map_err(Error::of_read)?, asked })
    }

    async fn race(
        &self,
        backend: &Backend,
        call: &Encoded,
        timing: LeaseTiming,
    ) -> Exchanged<Answer<Received>> {
        let (link, asked) = (backend.link(), Instant::now());
        let hedges = async {
            let (mut open, mut tried) = (VecDeque::new(), link.clone());
            loop {
                let patience = timing.patience(asked.elapsed());
                if let Ok(answer) = timeout(patience, first_answer(&mut open)).await {
                    return answer;
                }
                // If another call has already replaced the link, the new one is worth a try.
                let current = backend.link();
                let next = match Arc::ptr_eq(&current, &tried) {
                    true => current.spare(patience),
                    false => current.clone(),
                };
                tried = current.clone();
                if open.len() == MAX_HEDGES {
                    open.pop_front();
                }
                open.push_back(Box::pin(async move {
                    let (asked, reply) = (Instant::now(), self.send(&next, call).await);
                    let error =
                        reply.as_ref().err().map(|it| Error::from_status(it, &backend.address));
                    // A new connection that is turned away says nothing about the old one.
                    if error.is_some_and(|error| !error.is_refusal() || !error.was_decided()) {
                        return None;
                    }
                    backend.promote(next, &current);
                    Some(reply.map(|reply| Answer { reply, asked }))
                }));
            }
        };
        tokio::select! {
            biased;
            reply = self.send(&link, call) => reply.map(|reply| Answer { reply, asked }),
            answer = hedges => answer,
        }
    }
}

/// Waits for a try that ends with an answer, and removes those that end without.
async fn first_answer<T>(open: &mut VecDeque<BoxFuture<'_, Option<T>>>) -> T {
    poll_fn(|context| {
        let mut index = 0;
        while let Some(attempt) = open.get_mut(index) {
            match attempt.poll_unpin(context) {
                Poll::Ready(Some(answer)) => return Poll::Ready(answer),
                Poll::Ready(None) => drop(open.remove(index)),
                Poll::Pending => index += 1,
            }
        }
        Poll::Pending
    })
    .await
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patience_grows_with_the_latency_and_once_a_term_has_passed() {
        let patience = |(latency, waited)| {
            let timing = LeaseTiming {
                term: Duration::from_secs(6),
                latency: Duration::from_millis(latency),
            };
            timing.patience(Duration::from_millis(waited)).as_millis()
        };
        assert_eq!(
            [(1, 0), (700, 0), (5000, 0), (1, 6000)].map(patience),
            [1000, 1400, 2000, 3000]
        );
    }
}
