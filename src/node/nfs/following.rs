//! Keeping the rules in step with the ledger.

use std::{
    convert::Infallible,
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use tokio::{
    sync::{Notify, watch},
    time::timeout,
};

use super::rules::Rules;
use crate::{
    client::blocking::Client,
    node::{Volume, handles::errors::is_outage, lock, on_own_thread},
};

const ASK_EVERY: Duration = Duration::from_secs(1);
/// After this, a mount goes by the rules that are known.
const CATCH_UP_LIMIT: Duration = Duration::from_millis(500);

pub struct FollowedRules {
    current: Mutex<Arc<Rules>>,
    is_wanted: Notify,
    /// When the last finished refresh began.
    asked: watch::Sender<Instant>,
}

fn log_changes(old: &Rules, new: &Rules) {
    if old.keys.ids().ne(new.keys.ids()) {
        tracing::info!("took the ledger's new signing keys");
    }
    if old.exports != new.exports {
        match new.exports.len() {
            0 => tracing::warn!("the volume's last export has been deleted"),
            exports => tracing::info!(exports, "took the ledger's new exports"),
        }
    }
}

impl FollowedRules {
    pub fn new(rules: Arc<Rules>) -> Self {
        let asked = watch::Sender::new(Instant::now());
        Self { current: Mutex::new(rules), is_wanted: Notify::new(), asked }
    }

    pub fn current(&self) -> Arc<Rules> {
        lock(&self.current).clone()
    }

    pub fn install(&self, new: Arc<Rules>) {
        let old = std::mem::replace(&mut *lock(&self.current), new.clone());
        log_changes(&old, &new);
    }

    /// Asks for a refresh and waits for it, so that an export can be mounted as soon as it is made.
    pub(super) async fn catch_up(&self) {
        let (now, mut asked) = (Instant::now(), self.asked.subscribe());
        self.is_wanted.notify_one();
        drop(timeout(CATCH_UP_LIMIT, asked.wait_for(|&at| at >= now)).await);
    }

    pub async fn follow(&self, volume: &Volume, client: Client) -> Infallible {
        let mut was_refused = false;
        loop {
            drop(timeout(ASK_EVERY, self.is_wanted.notified()).await);
            let (began, old, volume, client) =
                (Instant::now(), self.current(), volume.clone(), client.clone());
            match on_own_thread(move || old.refresh(&volume, &client)).await {
                Ok(new) => {
                    if let Some(new) = new {
                        self.install(Arc::new(new));
                    }
                    was_refused = false;
                }
                Err(error) if is_outage(&error) || was_refused => {}
                Err(error) => {
                    let cause = error.to_string();
                    tracing::warn!(cause, "cannot follow the ledger's signing keys and exports");
                    was_refused = true;
                }
            }
            self.asked.send_replace(began);
        }
    }
}
