//! How long a connection may be silent before it is given up.

use std::time::Duration;

use tonic::transport::Endpoint;

/// A request up to this size holds up no ping, and may be moved to another connection.
pub const SMALL_REQUEST_BYTES: usize = 64 << 10;
const LONGEST: Duration = Duration::from_secs(320);

/// While a call is open, a server silent for this long is pinged, and then has as long to answer.
#[derive(Clone, Copy, Debug)]
pub struct KeepAlive(pub Duration);

impl Default for KeepAlive {
    fn default() -> Self {
        Self(Duration::from_secs(10))
    }
}

impl KeepAlive {
    pub fn apply(self, endpoint: Endpoint) -> Endpoint {
        endpoint.http2_keep_alive_interval(self.0).keep_alive_timeout(self.0)
    }

    /// A longer limit, if a large request failed after so long that the ping may only have been
    /// waiting behind it.
    pub fn after_failure(self, bytes: usize, took: Duration) -> Option<Self> {
        (bytes > SMALL_REQUEST_BYTES && took >= self.0 && self.0 < LONGEST)
            .then(|| Self(self.0 * 2))
    }
}
