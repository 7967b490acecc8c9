//! Replies that come in pieces. The deadline applies to each piece, and a broken stream is not
//! resumed, because the snapshot that it was reading is gone.

use tokio::time::timeout_at;
use tonic::Streaming;

use super::{Error, Result, connection::Connection, reports::read_extent};
use crate::{
    extent::{Extent, Generation},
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

#[derive(Debug)]
struct Messages<T> {
    connection: Connection,
    stream: Streaming<T>,
    /// Kept, so that a broken stream never looks finished on a later call.
    failure: Option<Error>,
}

impl<T> Messages<T> {
    async fn next(&mut self) -> Result<Option<T>> {
        if let Some(error) = &self.failure {
            return Err(error.clone());
        }
        let error = match timeout_at(self.connection.deadline(), self.stream.message()).await {
            Ok(Ok(message)) => return Ok(message),
            Ok(Err(status)) => Error::from_status(&status, self.connection.address()).of_read(),
            Err(_) => self.connection.timed_out(),
        };
        Err(self.failure.insert(error).clone())
    }
}

/// One list as it stood at one moment, lowest handle first.
#[derive(Debug)]
pub struct ExtentStream {
    messages: Messages<proto::ListExtentsResponse>,
    received: std::vec::IntoIter<proto::Grant>,
}

impl ExtentStream {
    pub(super) fn new(
        connection: Connection,
        stream: Streaming<proto::ListExtentsResponse>,
    ) -> Self {
        Self {
            messages: Messages { connection, stream, failure: None },
            received: Default::default(),
        }
    }

    /// The next extent, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<ListedExtent>> {
        loop {
            if let Some(proto::Grant { first, last, generation }) = self.received.next() {
                let generation = Generation::new(generation);
                return Ok(Some(ListedExtent { extent: read_extent(first, last)?, generation }));
            }
            let Some(message) = self.messages.next().await? else { return Ok(None) };
            self.received = message.extents.into_iter();
        }
    }

    /// All the extents that are left.
    pub async fn collect(mut self) -> Result<Vec<ListedExtent>> {
        let mut extents = Vec::new();
        while let Some(extent) = self.next().await? {
            extents.push(extent);
        }
        Ok(extents)
    }
}

/// The bytes of a backup file.
#[derive(Debug)]
pub struct BackupStream(Messages<proto::BackupResponse>);

impl BackupStream {
    pub(super) fn new(connection: Connection, stream: Streaming<proto::BackupResponse>) -> Self {
        Self(Messages { connection, stream, failure: None })
    }

    /// The next piece of the file, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Vec<u8>>> {
        Ok(self.0.next().await?.map(|message| message.data))
    }
}
