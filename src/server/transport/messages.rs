//! gRPC's messages within the bytes of a request: each has a flag and a length before it.

use std::io::Read;

use bytes::{Buf, Bytes, BytesMut};
use flate2::bufread::MultiGzDecoder;
use futures_util::StreamExt;
use tonic::Status;

use super::{
    Buffered, Charge,
    grpc::{Encoding, MAX_MESSAGE_BYTES, PREFIX_BYTES, malformed},
};
use crate::{proto::ErrorReason, server::messages::status::refuse};

pub enum Message {
    Plain(Bytes),
    Gzip(Bytes),
}

pub fn too_large(size: &str) -> Status {
    let message = format!("the request {size} bytes, and the limit is 4 MiB; split it");
    refuse(ErrorReason::RequestTooLarge, message)
}

type Wrap = fn(Bytes) -> Message;

/// The length of the first message with its prefix, and its kind. `None` if the prefix is not whole.
fn read_prefix(bytes: &[u8], encoding: Encoding) -> Result<Option<(usize, Wrap)>, Status> {
    let Some(&[flag, ref length @ ..]) = bytes.first_chunk::<PREFIX_BYTES>() else {
        return Ok(None);
    };
    let wrap = match (flag, encoding) {
        (0, _) => Message::Plain,
        (1, Encoding::Gzip) => Message::Gzip,
        (1, _) => return Err(malformed("a message is compressed, but there is no grpc-encoding")),
        _ => return Err(malformed(format!("a message has {flag} as its compression flag"))),
    };
    match u32::from_be_bytes(*length) as usize {
        length @ ..=MAX_MESSAGE_BYTES => Ok(Some((PREFIX_BYTES + length, wrap))),
        length => Err(too_large(&format!("is {length}"))),
    }
}

impl Message {
    /// The one message of a whole request.
    pub fn only(mut bytes: Bytes, encoding: Encoding) -> Result<Self, Status> {
        match read_prefix(&bytes, encoding)? {
            Some((length, wrap)) if length == bytes.len() => {
                bytes.advance(PREFIX_BYTES);
                Ok(wrap(bytes))
            }
            _ => Err(malformed("it is not exactly one whole message")),
        }
    }

    /// As it was sent.
    pub fn len(&self) -> usize {
        let (Self::Plain(bytes) | Self::Gzip(bytes)) = self;
        bytes.len()
    }

    /// A message that is not compressed, with its prefix.
    pub fn framed(message: &[u8]) -> Bytes {
        [&[0][..], &(message.len() as u32).to_be_bytes(), message].concat().into()
    }
}

/// `None` if it comes to more than `limit` bytes.
pub fn inflate(gzip: &[u8], limit: usize) -> Result<Option<Bytes>, Status> {
    let mut plain = Vec::new();
    let read = MultiGzDecoder::new(gzip).take(limit as u64 + 1).read_to_end(&mut plain);
    read.map_err(|error| malformed(format!("a message is not valid gzip ({error})")))?;
    Ok((plain.len() <= limit).then(|| plain.into()))
}

/// The messages of a streamed request.
pub struct Messages {
    bytes: Buffered,
    encoding: Encoding,
    /// What has been read of the next ones.
    start: BytesMut,
    charge: Charge,
}

impl Messages {
    pub fn new(bytes: Buffered, encoding: Encoding, charge: Charge) -> Self {
        Self { bytes, encoding, start: BytesMut::new(), charge }
    }

    /// Dropping this future loses nothing.
    pub async fn next(&mut self) -> Result<Option<Message>, Status> {
        loop {
            if let Some((length, wrap)) = read_prefix(&self.start, self.encoding)?
                && length <= self.start.len()
            {
                let message = self.start.split_to(length).split_off(PREFIX_BYTES).freeze();
                self.charge.release(length);
                // A copy lets go of the room that a long message took.
                if length > self.start.len() {
                    self.start = self.start[..].into();
                }
                return Ok(Some(wrap(message)));
            }
            match self.bytes.next().await.transpose()? {
                Some(piece) => {
                    self.charge.admit(piece.len())?;
                    self.start.extend_from_slice(&piece);
                }
                None if self.start.is_empty() => return Ok(None),
                None => return Err(malformed("it ends within a message")),
            }
        }
    }
}
