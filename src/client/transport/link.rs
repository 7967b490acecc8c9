//! One HTTP/2 connection to a server, and the credentials that go with it.

use std::{
    sync::{
        Arc, Mutex, Weak,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    runtime,
    sync::SetOnce,
    time::{Instant, sleep},
};
use tonic::{
    metadata::AsciiMetadataValue,
    transport::{Channel, Endpoint},
};

use super::keep_alive::KeepAlive;
use crate::{client::lock, proto::ledger_service_client::LedgerServiceClient};

/// Its channel reconnects by itself when the connection breaks, but takes 20 s to notice one that
/// has only gone silent. So a backend can replace its link.
#[derive(Debug)]
pub struct Link {
    pub channel: Channel,
    /// Kept with the channel, so that a token goes only over the connection it was checked for.
    pub authorization: Option<AsciiMetadataValue>,
    endpoint: Endpoint,
    keep_alive: KeepAlive,
    runtime: runtime::Handle,
    opened: Instant,
    answers: AtomicU64,
    spare: Mutex<Weak<Link>>,
    /// Set when a spare has answered first and taken its place.
    superseded: SetOnce<()>,
}

impl Link {
    /// It connects at its first call, on `runtime`.
    pub fn new(
        endpoint: Endpoint,
        authorization: Option<AsciiMetadataValue>,
        runtime: &runtime::Handle,
    ) -> Arc<Self> {
        Self::with(endpoint, authorization, runtime, KeepAlive::default())
    }

    fn with(
        endpoint: Endpoint,
        authorization: Option<AsciiMetadataValue>,
        runtime: &runtime::Handle,
        keep_alive: KeepAlive,
    ) -> Arc<Self> {
        let _entered = runtime.enter();
        Arc::new(Self {
            channel: keep_alive.apply(endpoint.clone()).connect_lazy(),
            authorization,
            endpoint,
            keep_alive,
            runtime: runtime.clone(),
            opened: Instant::now(),
            answers: AtomicU64::new(0),
            spare: Mutex::default(),
            superseded: SetOnce::new(),
        })
    }

    pub fn stub(&self) -> LedgerServiceClient<Channel> {
        LedgerServiceClient::new(self.channel.clone())
    }

    /// Another connection to the same server, opened less than `max_age` ago. It is shared, so that
    /// a client with many leases does not open one for each.
    pub fn spare(&self, max_age: Duration) -> Arc<Self> {
        let mut latest = lock(&self.spare);
        if let Some(spare) = latest.upgrade().filter(|spare| spare.opened.elapsed() < max_age) {
            return spare;
        }
        let spare = self.another(self.keep_alive);
        *latest = Arc::downgrade(&spare);
        spare
    }

    fn another(&self, keep_alive: KeepAlive) -> Arc<Self> {
        Self::with(self.endpoint.clone(), self.authorization.clone(), &self.runtime, keep_alive)
    }

    /// A link with a longer keep-alive, if a request of this many `bytes` may have failed only for
    /// being slow.
    pub fn more_patient(&self, bytes: usize, took: Duration) -> Option<Arc<Self>> {
        self.keep_alive.after_failure(bytes, took).map(|longer| self.another(longer))
    }

    pub fn count_answer(&self) {
        self.answers.fetch_add(1, Relaxed);
    }

    pub fn supersede(&self) {
        let _ = self.superseded.set(());
    }

    /// Waits until it has been superseded, and has then answered no call for `grace`.
    pub async fn abandoned(&self, grace: Duration) {
        self.superseded.wait().await;
        loop {
            let answers = self.answers.load(Relaxed);
            sleep(grace).await;
            if self.answers.load(Relaxed) == answers {
                return;
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::timeout;

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// No call is made, so it never connects.
    fn link() -> Arc<Link> {
        Link::new(Endpoint::from_static("http://127.0.0.1:0"), None, &runtime::Handle::current())
    }

    #[tokio::test(start_paused = true)]
    async fn a_spare_is_shared_while_it_is_young() {
        let link = link();
        let spare = link.spare(SECOND);
        assert!(Arc::ptr_eq(&spare, &link.spare(SECOND)));
        sleep(SECOND).await;
        assert!(!Arc::ptr_eq(&spare, &link.spare(SECOND)));
    }

    #[tokio::test(start_paused = true)]
    async fn a_link_is_abandoned_only_when_it_is_superseded_and_silent() {
        let link = link();
        let is_abandoned = async || timeout(SECOND * 10, link.abandoned(SECOND)).await.is_ok();
        assert!(!is_abandoned().await);
        link.supersede();
        let keep_answering = async {
            for _ in 0..40 {
                sleep(SECOND / 3).await;
                link.count_answer();
            }
        };
        assert!(!tokio::join!(is_abandoned(), keep_answering).0);
        assert!(is_abandoned().await);
    }
}
