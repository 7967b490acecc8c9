//! The `Pipeline` call: a stream of changes, applied and answered in order.
//!
//! It queues the changes that have already arrived as one group, of which the writer decides as many
//! as fit its turn. It reads no more until the client has room for the replies, and waits while the
//! queue is full. So HTTP/2's windows are the flow control.

use std::{collections::VecDeque, mem, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, Stream, stream};
use tonic::Status;
use tonic_types::StatusExt;

use super::call_context::CallContext;
use crate::{
    engine::{self, Failure, Origin},
    ledger::{Outcome, Request},
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    server::{
        access::{AuthContext, Caller, Permission},
        messages::{
            requests::ChangeMessage,
            status::{reason_of, refusal, refuse},
        },
        metrics::CallMetrics,
        transport::{Charge, Message, Messages, frame, grpc},
    },
};

/// A group takes no more changes once their messages have this many bytes, or it has this many.
const MAX_GROUP_BYTES: usize = 256 << 10;
const MAX_GROUP_CHANGES: usize = 1024;
const RETRY_FULL_QUEUE_EVERY: Duration = Duration::from_millis(20);

/// What is kept of a change to answer it: its kind of reply, and its request id.
type Pending = (fn(Outcome) -> Reply, String);

pub struct Pipeline {
    context: Arc<CallContext>,
    metrics: CallMetrics,
    messages: Messages,
    origin: Origin,
    auth: AuthContext,
    /// For each item that has been read and not answered, with the length of its message.
    pending: VecDeque<(Result<Pending, Status>, usize)>,
    /// The changes of the pending items that are valid.
    requests: Vec<Request>,
    bytes: usize,
    charge: Charge,
    /// How the stream ends once the pending items are answered.
    end: Option<Result<(), Status>>,
}

impl Pipeline {
    pub fn new(
        (context, metrics): (Arc<CallContext>, CallMetrics),
        (messages, charge): (Messages, Charge),
        origin: Origin,
        auth: AuthContext,
    ) -> Self {
        let (pending, requests) = Default::default();
        Self {
            context,
            metrics,
            messages,
            origin,
            auth,
            pending,
            requests,
            bytes: 0,
            charge,
            end: None,
        }
    }

    /// The framed replies of each group.
    pub fn replies(self) -> impl Stream<Item = Result<Bytes, Status>> {
        stream::try_unfold(Box::new(self), async |mut pipeline| {
            loop {
                match pipeline.next_group().await? {
                    Some(replies) if replies.is_empty() => {}
                    replies => return Ok(replies.map(|replies| (replies.into(), pipeline))),
                }
            }
        })
    }

    /// The next replies, which may be none. `None` once the stream has ended.
    async fn next_group(&mut self) -> Result<Option<Vec<u8>>, Status> {
        let mut draining = self.context.draining.clone();
        let first = async {
            match self.end.is_none() && self.pending.is_empty() {
                true => Some(self.messages.next().await),
                false => None,
            }
        };
        let first = tokio::select! {
            biased;
            _ = draining.changed() => return Err(Failure::Stopping.into()),
            first = first => first,
        };
        self.top_up(first, self.auth.authorize(Permission::Node)?).await;
        if self.pending.is_empty() {
            return self.end.take().unwrap_or(Ok(())).map(|()| None);
        } else if self.requests.is_empty() {
            // Nothing else would make a stream of invalid items give way to other calls.
            tokio::task::yield_now().await;
        }

        let _timer = self.metrics.timer();
        let decided = self.context.queue.changes(&self.origin, mem::take(&mut self.requests)).await;
        self.requests = decided.rest;
        match decided.replies {
            Ok(replies) => Ok(Some(self.answer(replies))),
            Err(Failure::Overloaded(_)) => {
                tokio::time::sleep(RETRY_FULL_QUEUE_EVERY).await;
                Ok(Some(Vec::new()))
            }
            // Going on would let later changes overtake these.
            Err(failure) => Err(failure.into()),
        }
    }

    /// Adds the changes that have arrived to the group, as far as it has room.
    async fn top_up(
        &mut self,
        mut first: Option<Result<Option<Message>, Status>>,
        caller: Arc<Caller>,
    ) {
        while self.end.is_none()
            && self.bytes < MAX_GROUP_BYTES
            && self.pending.len() < MAX_GROUP_CHANGES
            && let Some(next) = first.take().or_else(|| self.messages.next().now_or_never())
        {
            self.end = match next {
                Ok(Some(message)) => self.add(message, caller.clone()).await.err().map(Err),
                end => Some(end.map(drop)),
            };
        }
    }

    async fn add(&mut self, message: Message, caller: Arc<Caller>) -> Result<(), Status> {
        let (decoder, connection) = (&self.context.decoder, self.origin.connection);
        self.charge.admit(message.len())?;
        let sent = message.len();
        let bytes = decoder.inflate(connection, message, &mut self.charge).await?;
        let length = bytes.len().max(sent);
        let read = move |bytes: Bytes| Ok(read(grpc::decode(bytes)?, &caller));
        let item = match decoder.decode(connection, bytes, read).await? {
            Ok((request, item)) => {
                self.requests.push(request);
                Ok(item)
            }
            Err(status) => Err(status),
        };
        self.pending.push_back((item, length));
        self.bytes += length;
        Ok(())
    }

    /// The replies to the items before the first change that is still undecided.
    fn answer(&mut self, decided: Vec<engine::Reply>) -> Vec<u8> {
        let (mut replies, mut decided) = (Vec::new(), decided.into_iter());
        while let Some((item, length)) =
            self.pending.pop_front_if(|(item, _)| item.is_err() || decided.len() > 0)
        {
            self.bytes -= length;
            self.charge.release(length);
            let reply = item.and_then(|(reply, id)| {
                let outcome = decided.next().unwrap_or(Err(Failure::Stopping));
                outcome.map(reply).map_err(|failure| refusal(failure, &id))
            });
            let reply = reply.unwrap_or_else(|status| {
                self.context.metrics.count_refusal(&status, None);
                item_error(status)
            });
            frame(&PipelineResponse { reply: Some(reply) }, &mut replies);
        }
        replies
    }
}

fn read(message: PipelineRequest, caller: &Caller) -> Result<(Request, Pending), Status> {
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
        largest_free_block: status.get_details_error_info().as_ref().and_then(largest_block),
    })
}
