//! What the handlers of all of `LedgerService`'s calls work with.

use std::sync::Arc;

use tokio::sync::watch;

use crate::{
    engine::Queue,
    server::{metrics::Metrics, transport::Decoder},
};

pub struct CallContext {
    pub queue: Queue,
    pub decoder: Decoder,
    pub metrics: Arc<Metrics>,
    /// Closed when the server starts to stop.
    pub draining: watch::Receiver<()>,
}
