//! The `Pipeline` call: a stream of changes, applied and answered in order.
//!
//! It takes the changes that have already arrived, commits them as one group, and reads no more
//! until the client has room for the replies. So HTTP/2's windows are the flow control.

use std::{pin::Pin, sync::Arc};

use futures_util::{FutureExt, Stream, StreamExt, stream};
use tokio::sync::watch;
use tonic::{Status, Streaming};
use tonic_types::StatusExt;

use super::{
    access::{Caller, Need, Pass},
    budget::Inflow,
    meters::Meters,
    requests::ChangeMessage,
    status::{explained, reason_of, refusal, refuse},
};
use crate::{
    engine::{Failure, Queue},
    ledger::{Outcome, Request},
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
};

/// A group takes no more changes once they weigh this much, or it has this many.
const MAX_GROUP_WEIGHT: usize = 16_384;
const MAX_GROUP_CHANGES: usize = 1024;

pub type Replies = Pin<Box<dyn Stream<Item = Result<PipelineResponse, Status>> + Send>>;

/// What is kept of a change to answer it: its kind of reply, and its request id.
type Ticket = (fn(Outcome) -> Reply, String);

pub struct Pipeline {
    pub changes: Streaming<PipelineRequest>,
    pub inflow: Inflow,
    pub queue: Queue,
    pub pass: Pass,
    pub meters: Arc<Meters>,
    pub draining: watch::Receiver<()>,
}

impl Pipeline {
    pub fn replies(self) -> Replies {
        let groups = stream::unfold(Some(self), |pipeline| async {
            let mut pipeline = pipeline?;
            let (replies, end) = pipeline.next_group().await;
            let next = end.is_none().then_some(pipeline);
            let replies =
                replies.into_iter().map(|reply| Ok(PipelineResponse { reply: Some(reply) }));
            Some((stream::iter(replies.chain(end.and_then(Result::err).map(Err))), next))
        });
        Box::pin(groups.flatten())
    }

    /// The replies to one group and, if the stream ends after them, how.
    async fn next_group(&mut self) -> (Vec<Reply>, Option<Result<(), Status>>) {
        let mut arrived = tokio::select! {
            biased;
            _ = self.draining.changed() => return (Vec::new(), Some(Err(Failure::Stopping.into()))),
            first = self.changes.next() => Some(first),
        };
        let caller = match self.pass.show(Need::Node) {
            Ok(caller) => caller,
            Err(status) => return (Vec::new(), Some(Err(status))),
        };
        let (mut tickets, mut requests, mut weight) = (Vec::new(), Vec::new(), 0);
        let end = loop {
            match arrived {
                None => break None,
                Some(None) => break Some(Ok(())),
                Some(Some(Err(status))) => break Some(Err(explained(status))),
                Some(Some(Ok(message))) => {
                    tickets.push(read(message, &caller).map(|(request, ticket)| {
                        weight += request.weight();
                        requests.push(request);
                        ticket
                    }))
                }
            }
            let has_room = weight < MAX_GROUP_WEIGHT && tickets.len() < MAX_GROUP_CHANGES;
            arrived = has_room.then(|| self.changes.next().now_or_never()).flatten();
        };

        let committed = self.queue.changes(requests).await;
        self.inflow.consumed();
        let mut outcomes = match committed {
            Ok(outcomes) => outcomes.into_iter(),
            // Going on would let later changes overtake these.
            Err(failure) => return (Vec::new(), Some(Err(failure.into()))),
        };
        let mut answer = |ticket: Result<Ticket, Status>| {
            let (reply, id) = ticket?;
            let outcome = outcomes.next().unwrap_or(Err(Failure::Stopping));
            outcome.map(reply).map_err(|failure| refusal(failure, &id))
        };
        let answers = tickets
            .into_iter()
            .map(|ticket| answer(ticket).inspect_err(|it| self.meters.count_refusal(it, None)));
        (answers.map(|answer| answer.unwrap_or_else(item_error)).collect(), end)
    }
}

fn read(message: PipelineRequest, caller: &Caller) -> Result<(Request, Ticket), Status> {
    let ((request, id), reply): (_, fn(Outcome) -> Reply) = match message.change {
        Some(Change::Allocate(it)) => (it.into_request(caller)?, |it| Reply::Allocate(it.into())),
        Some(Change::Free(it)) => (it.into_request(caller)?, |it| Reply::Free(it.into())),
        Some(Change::Claim(it)) => (it.into_request(caller)?, |it| Reply::Claim(it.into())),
        Some(Change::GetOrAllocate(it)) => {
            (it.into_request(caller)?, |it| Reply::GetOrAllocate(it.into()))
        }
        Some(Change::Bind(it)) => (it.into_request(caller)?, |it| Reply::Bind(it.into())),
        Some(Change::Acquire(it)) => (it.into_request(caller)?, |it| Reply::Acquire(it.into())),
        Some(Change::Release(it)) => (it.into_request(caller)?, |it| Reply::Release(it.into())),
        None => {
            let message = "the item has no change that this server knows; set one of its fields";
            return Err(refuse(ErrorReason::InvalidField, message));
        }
    };
    Ok((request, (reply, id)))
}

fn item_error(status: Status) -> Reply {
    let wait = status.get_details_retry_info().and_then(|info| info.retry_delay);
    Reply::Error(ItemError {
        code: status.code().into(),
        reason: reason_of(&status).unwrap_or_default().into(),
        message: status.message().into(),
        retry_after: wait.and_then(|wait| wait.try_into().ok()),
    })
}
