//! `WatchStats`: a ledger's statistics, again and again.

use std::{ops::RangeInclusive, time::Duration};

use futures_util::{StreamExt, stream};
use tokio::{sync::watch, time::MissedTickBehavior};

use super::{Reads, Reply};
use crate::{
    engine::Failure,
    proto::{GetStatsRequest, WatchStatsRequest, WatchStatsResponse},
    server::{
        access::{AuthContext, Permission},
        messages::fields,
    },
};

pub const MAX_WATCHES: usize = 256;
const INTERVALS: RangeInclusive<Duration> = Duration::from_millis(100)..=Duration::from_secs(3600);

pub type Watch = stream::BoxStream<'static, Reply<WatchStatsResponse>>;

impl Reads {
    /// Nothing is read ahead, so a reader that falls behind costs nothing.
    pub async fn watch_stats(
        self,
        request: WatchStatsRequest,
        auth: AuthContext,
        draining: watch::Receiver<()>,
    ) -> Reply<Watch> {
        let interval =
            fields::duration("interval", request.interval)?.unwrap_or(Duration::from_secs(1));
        if !INTERVALS.contains(&interval) {
            return Err(fields::invalid(format!(
                "an interval of {interval:?} is not allowed; use 100ms to 1h"
            )));
        }
        let slot = self.sources.watches.clone().try_acquire_owned().ok();
        let slot = slot.ok_or(Failure::Overloaded("too many statistics are being watched"))?;
        let request = GetStatsRequest { ledger: request.ledger };
        // So that a wrong name is the call's refusal rather than the stream's end.
        self.get_stats(request.clone()).await?;

        let mut ticks = tokio::time::interval(interval);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let state = (self, request, auth, draining, ticks, slot);
        let messages = stream::try_unfold(state, |mut state| async {
            let (reads, request, auth, draining, ticks, _) = &mut state;
            tokio::select! {
                biased;
                _ = draining.changed() => return Err(Failure::Stopping.into()),
                _ = ticks.tick() => reads.caller = auth.authorize(Permission::Reader)?,
            }
            let stats = Some(reads.get_stats(request.clone()).await?);
            Ok(Some((WatchStatsResponse { stats }, state)))
        });
        Ok(messages.boxed())
    }
}
