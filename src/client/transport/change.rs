//! Making a change at most once: under a number of the client's session or else a request id.

use std::time::Duration;

use prost::Message;
use rand::{TryRng, rngs::SysRng};
use tokio::time::{Instant, sleep};

use super::{
    calls::{Change, Identified},
    connection::{Attempt, Connection, MAX_BACKOFF},
    session::Ticket,
};
use crate::{
    client::{Error, Result},
    proto::ErrorReason,
};

const FIRST_PAUSE: Duration = Duration::from_millis(5);

/// Random, so that no other client or earlier run can have used it. It comes from the system,
/// since a forked child repeats the numbers of its parent's generator.
pub fn new_request_id() -> String {
    let mut bytes = [0; 16];
    if SysRng.try_fill_bytes(&mut bytes).is_err() {
        bytes = rand::random();
    }
    hex::encode(bytes)
}

/// A change with its number or request id. Keep it for as long as its reply may be asked for.
pub struct Stamped<C> {
    pub message: C,
    stamp: Stamp,
}

#[derive(Default)]
struct Stamp {
    ticket: Option<Ticket>,
    /// Whether a try has gone unanswered.
    in_doubt: bool,
    pause: Duration,
}

impl Connection {
    pub async fn change<C: Change>(&self, message: C) -> Result<C::Reply> {
        let deadline = self.deadline();
        self.make(&mut self.stamp(message, deadline).await?, None, deadline).await
    }

    /// Gives a change a number in the session, or else a request id, unless it has an id already.
    pub async fn stamp<C: Change>(&self, mut message: C, deadline: Instant) -> Result<Stamped<C>> {
        let ticket = self.identify(&mut message, deadline).await?;
        Ok(Stamped { message, stamp: Stamp { ticket, ..Stamp::default() } })
    }

    /// Tries until the server answers or the deadline passes. It may be called again after that.
    pub async fn make<C: Change>(
        &self,
        Stamped { message, stamp }: &mut Stamped<C>,
        mut first: Attempt<C::Reply>,
        deadline: Instant,
    ) -> Result<C::Reply> {
        loop {
            match self.call(message, first.take(), deadline).await {
                Ok(reply) => {
                    if let Some(ticket) = &stamp.ticket {
                        self.sessions.succeeded(ticket, reply.encoded_len());
                    }
                    return Ok(reply);
                }
                Err(error) => Box::pin(self.recover(message, stamp, error, deadline)).await?,
            }
        }
    }

    async fn identify(
        &self,
        message: &mut dyn Identified,
        deadline: Instant,
    ) -> Result<Option<Ticket>> {
        if !message.identity().0.is_empty() {
            return Ok(None);
        }
        let ticket = self.sessions.ticket(self, || message.opening(), deadline).await?;
        let (request_id, sequence) = message.identity();
        *sequence = ticket.as_ref().map(Ticket::sequence);
        if ticket.is_none() {
            *request_id = new_request_id();
        }
        Ok(ticket)
    }

    /// Readies a change that the session has refused for another try, or returns its error.
    async fn recover(
        &self,
        message: &mut dyn Identified,
        stamp: &mut Stamp,
        error: Error,
        deadline: Instant,
    ) -> Result<()> {
        stamp.in_doubt = error.may_have_applied() || stamp.in_doubt && !error.was_decided();
        let error = error.in_doubt(stamp.in_doubt);
        let Some(ticket) = &stamp.ticket else { return Err(error) };
        let pause = stamp.pause;
        stamp.pause = (pause * 2).clamp(FIRST_PAUSE, MAX_BACKOFF);
        let is_ended = error.reason() == Some(ErrorReason::SessionEnded);
        if is_ended {
            self.sessions.forget(ticket);
        }
        // An unanswered try may have been made in the old session, so it cannot go to a new one.
        let may_go_on =
            is_ended && !stamp.in_doubt || error.reason() == Some(ErrorReason::TooManyReplies);
        if !may_go_on || Instant::now() + pause >= deadline {
            return Err(error);
        }
        sleep(pause).await;
        if is_ended {
            stamp.ticket = self.identify(message, deadline).await?;
        } else {
            // Other replies may have come meanwhile, and make room.
            *message.identity().1 = Some(ticket.sequence());
        }
        Ok(())
    }
}
