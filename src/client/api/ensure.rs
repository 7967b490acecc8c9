//! Setting a ledger up from a node's own configuration.

use std::time::Duration;

use crate::{
    client::{ErrorKind, LOG_TARGET, Ledger, LedgerUpdate, NewLedger, Result},
    extent::{Extent, difference, joined},
};

impl Ledger {
    /// Makes sure that the ledger exists and covers these ranges, and that it has this reuse delay if
    /// one is given. It is for a node whose own configuration says what those are.
    ///
    /// Only what differs is changed, and only that needs the admin role. A caller without the role
    /// accepts a longer delay. No range is removed.
    pub async fn ensure(&self, ranges: &[Extent], reuse_delay: Option<Duration>) -> Result<()> {
        let (ledger, ranges, name) = (self.under_id(None), joined(ranges.into()), self.name());
        let (summary, covered) = match ledger.describe().await {
            Err(error) if error.kind() == ErrorKind::LedgerNotFound => {
                match ledger
                    .create(NewLedger { reuse_delay, ..NewLedger::new(ranges.clone()) })
                    .await
                {
                    Ok(()) => log::info!(target: LOG_TARGET, "created ledger {name:?}"),
                    // Another node was quicker.
                    Err(error) if error.kind() == ErrorKind::LedgerExists => {}
                    Err(error) => return Err(error),
                }
                ledger.describe().await?
            }
            described => described?,
        };
        let lacking = difference(&ranges, &covered);
        if let Some(lowest) = lacking.first() {
            ledger.add_ranges(&lacking).await?;
            let count = lacking.len();
            log::info!(target: LOG_TARGET, "ledger {name:?} got {count} more ranges, from {lowest}");
        }
        let old = summary.reuse_delay;
        let Some(new) = reuse_delay.filter(|&new| new != old) else { return Ok(()) };
        match ledger.update(LedgerUpdate::default().reuse_delay(new)).await {
            Err(error) if error.kind() == ErrorKind::PermissionDenied && old > new => {}
            Err(error) => return Err(error),
            Ok(()) => {
                log::info!(target: LOG_TARGET, "ledger {name:?} now has a reuse delay of {new:?}, not {old:?}")
            }
        }
        Ok(())
    }
}
