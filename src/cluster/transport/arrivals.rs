//! The calls from other members that are under way here. On a narrow link or a slow disk one can
//! take any time, so its sender asks whether it is still alive, and only a stall ends it.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use bytes::Bytes;
use http_body_util::{BodyStream, StreamBody};
use hyper::body::Body;
use tokio_stream::StreamExt;
use tonic::Status;

use crate::sync::lock;

/// How long the next frame of a request may take. A frame has up to 16 KiB.
const FRAME_LIMIT: Duration = Duration::from_secs(10);
const SLOW_AFTER: Duration = Duration::from_millis(200);

/// When each began, by its number. The limit on calls for each connection bounds them.
#[derive(Clone, Default)]
pub struct Arrivals(Arc<Mutex<BTreeMap<u64, Instant>>>);

/// A call is under way until this is dropped.
pub struct Arrival(Arrivals, u64);

impl Drop for Arrival {
    fn drop(&mut self) {
        lock(&self.0.0).remove(&self.1);
    }
}

impl Arrivals {
    pub fn has_slow_call(&self) -> bool {
        lock(&self.0).first_key_value().is_some_and(|(_, began)| began.elapsed() >= SLOW_AFTER)
    }

    /// `is_moving` is called for each frame of a request that is slow to arrive.
    pub fn begin(
        &self,
        request: impl Body<Data = Bytes, Error = Status> + Send + 'static,
        is_moving: impl Fn() + Send + 'static,
    ) -> (Arrival, tonic::body::Body) {
        let (mut open, began) = (lock(&self.0), Instant::now());
        let number = open.last_key_value().map_or(0, |(last, _)| last + 1);
        open.insert(number, began);
        let frames = BodyStream::new(request).timeout(FRAME_LIMIT).map(move |frame| {
            let frame = frame.map_err(|_| Status::aborted("the request stalled"))??;
            if began.elapsed() >= SLOW_AFTER {
                is_moving();
            }
            Ok::<_, Status>(frame)
        });
        (Arrival(self.clone(), number), tonic::body::Body::new(StreamBody::new(frames)))
    }
}
