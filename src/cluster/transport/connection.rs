//! A connection to another member, which is made anew when it keeps failing.

use std::{
    error::Error as _,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tonic::{
    Request, Status,
    metadata::AsciiMetadataValue,
    transport::{Channel, Endpoint},
};

use crate::{client::KeepAlive, sync::lock};

/// A connection that fails is given up once it is this old. The next one also has the credentials
/// as they were last loaded.
const REDIAL_AFTER: Duration = Duration::from_secs(2);

/// How to reach an address as a member, and the `authorization` to send.
pub type Dial =
    Arc<dyn Fn(&str) -> Result<(Endpoint, Option<AsciiMetadataValue>), String> + Send + Sync>;

#[derive(Clone)]
pub struct PeerChannel {
    pub channel: Channel,
    pub authorization: Option<AsciiMetadataValue>,
    since: Instant,
}

impl PeerChannel {
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(value) = &self.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }
}

pub struct PeerConnection {
    pub address: String,
    /// The HTTP/2 window of its streams, if not the usual one.
    pub window: Option<u32>,
    dial: Dial,
    keep_alive: Mutex<KeepAlive>,
    open: Mutex<Option<PeerChannel>>,
}

impl PeerConnection {
    pub fn new(address: String, dial: Dial) -> Self {
        Self { address, window: None, dial, keep_alive: Mutex::default(), open: Mutex::default() }
    }

    pub fn keep_alive(&self, time: Duration) {
        *lock(&self.keep_alive) = KeepAlive(time);
    }

    /// The connection runs on the runtime that first calls this.
    pub fn open(&self) -> Result<PeerChannel, String> {
        let mut open = lock(&self.open);
        if let Some(open) = &*open {
            return Ok(open.clone());
        }
        let (endpoint, authorization) = (self.dial)(&self.address)?;
        let endpoint = lock(&self.keep_alive).apply(endpoint);
        let channel = endpoint.initial_stream_window_size(self.window).connect_lazy();
        Ok(open.insert(PeerChannel { channel, authorization, since: Instant::now() }).clone())
    }

    /// Like `failed`, and allows the next connection's pings more time if the request may have held
    /// them up.
    pub fn failed_to_send(&self, bytes: usize, took: Duration) {
        let mut keep_alive = lock(&self.keep_alive);
        if let Some(longer) = keep_alive.after_failure(bytes, took) {
            *keep_alive = longer;
        }
        drop(keep_alive);
        self.failed();
    }

    pub fn failed(&self) {
        lock(&self.open).take_if(|open| open.since.elapsed() >= REDIAL_AFTER);
    }
}

/// The root cause of a failed call.
pub fn cause(status: &Status) -> String {
    let deepest = std::iter::successors(status.source(), |&error| error.source()).last();
    deepest.map_or_else(|| status.message().into(), ToString::to_string)
}
