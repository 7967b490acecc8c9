//! What follows the headers of a reply: framed messages, and then the status.

use std::sync::LazyLock;

use bytes::{BufMut, Bytes};
use futures_util::{Stream, StreamExt, stream};
use http::{HeaderMap, HeaderValue};
use http_body_util::{BodyStream, StreamBody};
use hyper::body::Frame;
use tonic::{Status, body::Body};

use super::grpc::PREFIX_BYTES;
use crate::engine::Failure;

pub enum Content {
    /// One framed message, and the status OK. Most replies are that, and need no stream's machinery.
    Message(Bytes),
    Frames(Body),
}

/// Appends a message that is not compressed, with its prefix.
pub fn frame(message: &impl prost::Message, out: &mut Vec<u8>) {
    let length = message.encoded_len();
    out.reserve(PREFIX_BYTES + length);
    out.put_u8(0);
    out.put_u32(length as u32);
    message.encode_raw(out);
}

fn framed(message: &impl prost::Message) -> Bytes {
    let mut out = Vec::new();
    frame(message, &mut out);
    out.into()
}

pub(super) fn ok_trailers() -> HeaderMap {
    // A copy needs no hashing, and has no spare room.
    static OK: LazyLock<HeaderMap> = LazyLock::new(|| {
        HeaderMap::from_iter([(Status::GRPC_STATUS, HeaderValue::from_static("0"))])
    });
    OK.clone()
}

fn trailers(status: Status) -> Option<Frame<Bytes>> {
    let mut trailers = HeaderMap::new();
    status.add_header(&mut trailers).ok()?;
    Some(Frame::trailers(trailers))
}

impl Content {
    pub fn one(message: impl prost::Message) -> Self {
        Self::Message(framed(&message))
    }

    pub fn many(
        messages: impl Stream<Item = Result<impl prost::Message, Status>> + Send + 'static,
    ) -> Self {
        Self::already_framed(messages.map(|message| Ok(framed(&message?))))
    }

    /// Each item is any number of whole messages. The first error is the status.
    pub fn already_framed(
        messages: impl Stream<Item = Result<Bytes, Status>> + Send + 'static,
    ) -> Self {
        let frames = stream::unfold(Some(messages.boxed()), async |messages| {
            let mut messages = messages?;
            Some(match messages.next().await {
                Some(Ok(data)) => (Frame::data(data), Some(messages)),
                Some(Err(status)) => (trailers(status)?, None),
                None => (Frame::trailers(ok_trailers()), None),
            })
        });
        Self::of_frames(frames)
    }

    pub fn of_frames(frames: impl Stream<Item = Frame<Bytes>> + Send + 'static) -> Self {
        Self::Frames(Body::new(StreamBody::new(frames.map(Ok::<_, Status>))))
    }

    /// Ends a streamed reply early with the status that `cut` gives, or with `LeaderLost` if it breaks
    /// on its way from the leader.
    pub fn until(self, cut: impl Future<Output = Status> + Send + 'static) -> Self {
        let Self::Frames(body) = self else { return self };
        let start = Some((BodyStream::new(body), Box::pin(cut)));
        Self::of_frames(stream::unfold(start, async |state| {
            let (mut frames, mut cut) = state?;
            let status = tokio::select! {
                biased;
                status = &mut cut => status,
                frame = frames.next() => match frame? {
                    Ok(frame) => return Some((frame, Some((frames, cut)))),
                    Err(_) => Failure::LeaderLost.into(),
                },
            };
            Some((trailers(status)?, None))
        }))
    }
}
