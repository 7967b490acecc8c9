//! Replies that come in pieces. The deadline applies to each piece, and a broken stream is not
//! resumed, because the snapshot that it was reading is gone.

use std::time::Duration;

use tokio::time::timeout_at;

use super::{
    Binding, Error, Result, Stats,
    calls::{Many, decode},
    connection::Connection,
    reports::read_extent,
};
use crate::{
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
    /// Kept, so that a broken stream never looks finished on a later call.
    failure: Option<Error>,
}

impl<T: prost::Message + Default> Messages<T> {
    async fn next(&mut self) -> Result<Option<T>> {
        self.next_after(Duration::ZERO).await
    }

    /// The message is not due before `pause` has passed.
    async fn next_after(&mut self, pause: Duration) -> Result<Option<T>> {
        if let Some(error) = &self.failure {
            return Err(error.clone());
        }
        let error =
            match timeout_at(self.connection.deadline() + pause, self.stream.0.message()).await {
                Ok(Ok(message)) => match message.map(decode).transpose() {
                    Err(error) => error.of_read(),
                    message => return message,
                },
                Ok(Err(status)) => Error::from_status(&status, self.connection.address()).of_read(),
                Err(_) => self.connection.timed_out(),
            };
        Err(self.failure.insert(error).clone())
    }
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
            pub(super) fn new(connection: Connection, stream: Many<$message>) -> Self {
                let messages = Messages { connection, stream, failure: None };
                Self { messages, received: Default::default() }
            }

            /// The next one, or `None` after the last.
            pub async fn next(&mut self) -> Result<Option<$item>> {
                loop {
                    if let Some(raw) = self.received.next() {
                        return $read(raw).map(Some);
                    }
                    let Some(message) = self.messages.next().await? else { return Ok(None) };
                    self.received = message.$field.into_iter();
                }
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
pub struct BackupStream(Messages<proto::BackupResponse>);

impl BackupStream {
    pub(super) fn new(connection: Connection, stream: Many<proto::BackupResponse>) -> Self {
        Self(Messages { connection, stream, failure: None })
    }

    /// The next piece of the file, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.0.next().await?.map(|message| message.data))
    }
}

/// A ledger's statistics at every interval.
#[derive(Debug)]
pub struct StatsStream(Messages<proto::WatchStatsResponse>, Duration);

impl StatsStream {
    pub(super) fn new(
        connection: Connection,
        stream: Many<proto::WatchStatsResponse>,
        interval: Duration,
    ) -> Self {
        Self(Messages { connection, stream, failure: None }, interval)
    }

    /// Waits for the next. The stream ends only with an error, such as when the server stops.
    pub async fn next(&mut self) -> Result<Stats> {
        let stats = self.0.next_after(self.1).await?.and_then(|message| message.stats);
        Stats::read(
            stats.ok_or_else(|| Error::malformed_reply("the statistics have ended").of_read())?,
        )
    }
}
