//! Inflating and decoding long messages on a thread of their own, where connections take turns.
//! A few milliseconds each would add up to seconds in which no socket is served.

use std::io;

use bytes::Bytes;
use tokio::sync::oneshot;
use tonic::Status;

use super::{
    Charge, Message,
    grpc::MAX_MESSAGE_BYTES,
    messages::{inflate, too_large},
};
use crate::{
    engine::{Failure, Thread},
    server::slots::OnePerConnection,
};

/// A message of up to this size is decoded where it arrives, and so keeps its place in the order of
/// its connection's calls. HTTP/2 can reorder longer ones anyway.
const MAX_INLINE_BYTES: usize = 64 << 10;
/// The same for one that is compressed, of which a connection's turn can hold hundreds.
const MAX_INLINE_INFLATED_BYTES: usize = 4 << 10;

pub struct Decoder {
    /// It has one message of each connection at the most.
    thread: Thread,
    turns: OnePerConnection,
}

impl Decoder {
    pub fn start() -> io::Result<Self> {
        Ok(Self { thread: Thread::start("decoder")?, turns: OnePerConnection::default() })
    }

    async fn run<T: Send + 'static>(
        &self,
        connection: u64,
        work: impl FnOnce() -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        let turn = self.turns.of(connection).acquire_owned().await;
        let (reply, replied) = oneshot::channel();
        self.thread.run(move || {
            if !reply.is_closed() {
                drop(reply.send(work()));
            }
            drop(turn);
        });
        replied.await.map_err(|_| Failure::Stopping)?
    }

    /// The plain bytes of a message. What it grows by is added to `charge`.
    pub async fn inflate(
        &self,
        connection: u64,
        message: Message,
        charge: &mut Charge,
    ) -> Result<Bytes, Status> {
        let gzip = match message {
            Message::Plain(bytes) => return Ok(bytes),
            Message::Gzip(gzip) => gzip,
        };
        let (length, limit) = (gzip.len(), MAX_INLINE_INFLATED_BYTES);
        let mut plain = if length <= limit { inflate(&gzip, limit)? } else { None };
        if plain.is_none() {
            plain =
                Box::pin(self.run(connection, move || inflate(&gzip, MAX_MESSAGE_BYTES))).await?;
        }
        let plain =
            plain.ok_or_else(|| too_large(&format!("inflates to over {MAX_MESSAGE_BYTES}")))?;
        charge.admit(plain.len().saturating_sub(length))?;
        Ok(plain)
    }

    /// `read` takes a time that follows the length of `bytes`.
    pub async fn decode<T: Send + 'static>(
        &self,
        connection: u64,
        bytes: Bytes,
        read: impl FnOnce(Bytes) -> Result<T, Status> + Send + 'static,
    ) -> Result<T, Status> {
        match bytes.len() {
            ..=MAX_INLINE_BYTES => read(bytes),
            _ => Box::pin(self.run(connection, move || read(bytes))).await,
        }
    }
}
