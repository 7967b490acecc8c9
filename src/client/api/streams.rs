//! Replies that come in pieces. The deadline applies to each piece, and a broken stream is not
//! resumed, because the snapshot that it was reading is gone.

use std::{
    future::poll_fn,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{Stream, StreamExt};
use tokio::time::{Sleep, sleep_until};

use super::reports::read_extent;
use crate::{
    client::{
        Binding, Error, Result, Stats,
        transport::{
            calls::{Many, decode},
            connection::Connection,
        },
    },
    extent::{Extent, Generation, Named},
    proto,
};

/// One extent of a list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListedExtent {
    /// The handles.
    pub extent: Extent,
    /// Their generation, on the allocated list.
    pub generation: Option<Generation>,
}

impl From<ListedExtent> for Named {
    fn from(ListedExtent { extent, generation }: ListedExtent) -> Self {
        Self { extent, generation }
    }
}

#[derive(Debug)]
struct Messages<T> {
    connection: Connection,
    stream: Many<T>,
    /// A message is not due before this has passed.
    pause: Duration,
    /// The deadline of the message that is being waited for.
    deadline: Option<Pin<Box<Sleep>>>,
    /// Kept, so that a broken stream never looks finished to a later `next`.
    failure: Option<Error>,
    /// As a [`Stream`], it has given its last item.
    has_ended: bool,
}

impl<T: prost::Message + Default> Messages<T> {
    fn new(connection: Connection, stream: Many<T>, pause: Duration) -> Self {
        Self { connection, stream, pause, deadline: None, failure: None, has_ended: false }
    }

    fn poll(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<T>>> {
        if let Some(error) = &self.failure {
            return Poll::Ready(Err(error.clone()));
        }
        let message = match self.stream.0.poll_next_unpin(context) {
            Poll::Ready(None) => Ok(None),
            Poll::Ready(Some(Ok(message))) => decode(message).map(Some),
            Poll::Ready(Some(Err(status))) => {
                Err(Error::from_status(&status, self.connection.address()))
            }
            Poll::Pending => {
                let start = || Box::pin(sleep_until(self.connection.deadline() + self.pause));
                ready!(self.deadline.get_or_insert_with(start).as_mut().poll(context));
                Err(self.connection.timed_out())
            }
        };
        self.deadline = None;
        Poll::Ready(message.map_err(|error| self.failure.insert(error.of_read()).clone()))
    }
}

/// Makes a [`Stream`] of a type that has `messages` and `poll_item`.
macro_rules! impl_stream {
    ($name:ident of $item:ty) => {
        impl $name {
            /// Each call has a whole deadline, even after one that was cancelled.
            async fn next_item(&mut self) -> Result<Option<$item>> {
                self.messages.deadline = None;
                poll_fn(|context| self.poll_item(context)).await
            }
        }

        /// The stream ends after its first error.
        impl Stream for $name {
            type Item = Result<$item>;

            fn poll_next(
                mut self: Pin<&mut Self>,
                context: &mut Context<'_>,
            ) -> Poll<Option<Self::Item>> {
                if self.messages.has_ended {
                    return Poll::Ready(None);
                }
                let item = ready!(self.poll_item(context)).transpose();
                self.messages.has_ended = !matches!(item, Some(Ok(_)));
                Poll::Ready(item)
            }
        }
    };
}

/// A stream whose messages each hold some items in one field.
macro_rules! item_stream {
    ($(#[$doc:meta])* $name:ident of $item:ty, from $message:ty { $field:ident: $raw:ty } by $read:expr) => {
        $(#[$doc])*
        #[derive(Debug)]
        pub struct $name {
            messages: Messages<$message>,
            received: std::vec::IntoIter<$raw>,
        }

        impl $name {
            pub(in crate::client) fn new(connection: Connection, stream: Many<$message>) -> Self {
                let messages = Messages::new(connection, stream, Duration::ZERO);
                Self { messages, received: Default::default() }
            }

            fn poll_item(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<$item>>> {
                loop {
                    if let Some(raw) = self.received.next() {
                        return Poll::Ready($read(raw).map(Some));
                    }
                    let Some(message) = ready!(self.messages.poll(context))? else {
                        return Poll::Ready(Ok(None));
                    };
                    self.received = message.$field.into_iter();
                }
            }

            /// The next one, or `None` after the last.
            pub async fn next(&mut self) -> Result<Option<$item>> {
                self.next_item().await
            }

            /// All that are left.
            pub async fn collect(mut self) -> Result<Vec<$item>> {
                let mut items = Vec::new();
                while let Some(item) = self.next().await? {
                    items.push(item);
                }
                Ok(items)
            }
        }

        impl_stream!($name of $item);
    };
}

fn read_listed(proto::Grant { first, last, generation }: proto::Grant) -> Result<ListedExtent> {
    Ok(ListedExtent { extent: read_extent(first, last)?, generation: Generation::new(generation) })
}

item_stream! {
    /// One list as it stood at one moment, lowest handle first.
    ExtentStream of ListedExtent, from proto::ListExtentsResponse { extents: proto::Grant }
    by read_listed
}

item_stream! {
    /// Bindings as they stood at one moment, lowest handle first.
    BindingStream of Binding, from proto::ListBindingsResponse { bindings: proto::Binding }
    by Binding::read
}

/// The bytes of a backup file.
#[derive(Debug)]
pub struct BackupStream {
    messages: Messages<proto::BackupResponse>,
}

impl BackupStream {
    pub(in crate::client) fn new(
        connection: Connection,
        stream: Many<proto::BackupResponse>,
    ) -> Self {
        Self { messages: Messages::new(connection, stream, Duration::ZERO) }
    }

    fn poll_item(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Vec<u8>>>> {
        self.messages.poll(context).map_ok(|message| Some(message?.data))
    }

    /// The next piece of the file, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        self.next_item().await
    }
}

impl_stream!(BackupStream of Vec<u8>);

/// A ledger's statistics at every interval.
#[derive(Debug)]
pub struct StatsStream {
    messages: Messages<proto::WatchStatsResponse>,
}

fn statistics_ended() -> Error {
    Error::malformed_reply("the statistics have ended").of_read()
}

impl StatsStream {
    pub(in crate::client) fn new(
        connection: Connection,
        stream: Many<proto::WatchStatsResponse>,
        interval: Duration,
    ) -> Self {
        Self { messages: Messages::new(connection, stream, interval) }
    }

    fn poll_item(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Stats>>> {
        let stats = ready!(self.messages.poll(context))?.and_then(|message| message.stats);
        Poll::Ready(stats.ok_or_else(statistics_ended).and_then(Stats::read).map(Some))
    }

    /// Waits for the next. The stream ends only with an error, such as when the server stops.
    pub async fn next(&mut self) -> Result<Stats> {
        self.next_item().await?.ok_or_else(statistics_ended)
    }
}

impl_stream!(StatsStream of Stats);
