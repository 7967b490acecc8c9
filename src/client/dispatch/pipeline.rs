//! A `Pipeline` stream that a busy coalescer tries before it makes calls.
//!
//! On it a round is one write with no headers, and its allocation and its free share a commit. It
//! has no retries of its own: if it breaks, the same requests go on as calls.

use std::sync::Arc;

use futures_util::stream;
use tokio::{
    sync::{OwnedSemaphorePermit, mpsc},
    time::{Instant, timeout_at},
};
use tonic::{Status, Streaming};

use crate::{
    client::{
        Error,
        transport::{
            connection::{Attempt, Connection, FIRST_GRACE, MAX_SUSPICION, unless_abandoned},
            link::Link,
        },
    },
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
};

struct Open {
    changes: mpsc::UnboundedSender<Change>,
    replies: Streaming<PipelineResponse>,
    link: Arc<Link>,
    _permit: OwnedSemaphorePermit,
}

#[derive(Default)]
pub struct Pipeline(Option<Open>);

impl Pipeline {
    /// Tries a round once. Both attempts are `None` if the client may open no more streams.
    pub async fn attempt(
        &mut self,
        connection: &Connection,
        allocate: Option<&AllocateRequest>,
        free: Option<&FreeRequest>,
        deadline: Instant,
    ) -> (Attempt<AllocateResponse>, Attempt<FreeResponse>) {
        let changes = [allocate.cloned().map(Change::Allocate), free.cloned().map(Change::Free)];
        let backend = connection.backend();
        let (link, size) =
            (backend.link(), changes.iter().flatten().map(Change::encoded_len).sum());
        let exchange = self.exchange(connection, &link, changes);
        let exchange = unless_abandoned(&link, size, FIRST_GRACE, exchange);
        let exchange = connection.unless_deposed(backend, MAX_SUSPICION, exchange);
        let replies = match timeout_at(deadline, exchange).await {
            Ok(Ok(replies)) => replies,
            Ok(Err(status)) => {
                return both_fail(Error::broken_stream(&status, &backend.address));
            }
            Err(_) => return both_fail(connection.timed_out().in_doubt(true)),
        };
        let other = |reply: Reply| match reply {
            Reply::Error(error) => Error::from_item(error),
            _ => Error::malformed_reply("it answers another kind of change"),
        };
        let [allocated, freed] = replies;
        (
            allocated.map(
                |reply| if let Reply::Allocate(it) = reply { Ok(it) } else { Err(other(reply)) },
            ),
            freed.map(|reply| if let Reply::Free(it) = reply { Ok(it) } else { Err(other(reply)) }),
        )
    }

    /// The stream is kept only if every reply came, so a later round never reads this one's.
    async fn exchange(
        &mut self,
        connection: &Connection,
        link: &Arc<Link>,
        changes: [Option<Change>; 2],
    ) -> Result<[Option<Reply>; 2], Status> {
        let (sent, mut replies) = (changes.each_ref().map(Option::is_some), [None, None]);
        // A closed channel shows below, as a stream that has ended.
        let send = |to: &mpsc::UnboundedSender<Change>| {
            for change in changes.into_iter().flatten() {
                drop(to.send(change));
            }
        };
        let mut open =
            if let Some(open) = self.0.take().filter(|open| Arc::ptr_eq(&open.link, link)) {
                send(&open.changes);
                open
            } else {
                let Some(permit) = connection.pipeline_permit() else { return Ok(replies) };
                let (sender, mut receiver) = mpsc::unbounded_channel();
                send(&sender);
                let message = |change: Change| PipelineRequest { change: Some(change) };
                let messages = stream::poll_fn(move |context| {
                    receiver.poll_recv(context).map(|it| it.map(message))
                });
                let replies = link.stub().pipeline(connection.request(link, messages)).await?;
                connection.note_reply(&replies);
                Open {
                    changes: sender,
                    replies: replies.into_inner(),
                    link: link.clone(),
                    _permit: permit,
                }
            };
        for (reply, _) in replies.iter_mut().zip(sent).filter(|&(_, sent)| sent) {
            let message = open.replies.message().await?.and_then(|message| message.reply);
            *reply = Some(message.ok_or_else(|| Status::unavailable("the stream ended"))?);
        }
        link.count_answer();
        self.0 = Some(open);
        Ok(replies)
    }
}

fn both_fail<A, B>(error: Error) -> (Attempt<A>, Attempt<B>) {
    (Some(Err(error.clone())), Some(Err(error)))
}
