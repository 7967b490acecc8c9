//! The ledger's answers as reply messages.

use std::time::{Duration, SystemTime};

use crate::{
    engine::Engine,
    ledger::{Ledger, LedgerTime, Outcome, Purgatory, Stats},
    proto,
    store::FORMAT_VERSION,
};

fn grants(outcome: &Outcome) -> Vec<proto::Grant> {
    if let Outcome::Granted(grants) = outcome { proto::messages(grants) } else { Vec::new() }
}

impl From<Outcome> for proto::AllocateResponse {
    fn from(outcome: Outcome) -> Self {
        Self { grants: grants(&outcome) }
    }
}

impl From<Outcome> for proto::ClaimResponse {
    fn from(outcome: Outcome) -> Self {
        Self { grants: grants(&outcome) }
    }
}

impl From<Outcome> for proto::FreeResponse {
    fn from(outcome: Outcome) -> Self {
        Self { freed: if let Outcome::Freed(count) = outcome { count } else { 0 } }
    }
}

fn duration(duration: Duration) -> Option<prost_types::Duration> {
    duration.try_into().ok()
}

fn purgatory(Purgatory { seconds_per_free, handles, fraction }: Purgatory) -> proto::Purgatory {
    proto::Purgatory { seconds_per_free, handles, fraction }
}

pub fn stats(stats: &Stats) -> proto::GetStatsResponse {
    let [free, allocated, recently_freed, overflow] = stats
        .lists
        .map(|list| Some(proto::ListStats { handles: list.handles, extents: list.extents }));
    let narrowed = |total: u128| u64::try_from(total).unwrap_or(u64::MAX);
    let rotation_at = stats.next_rotation_in.and_then(|wait| SystemTime::now().checked_add(wait));
    proto::GetStatsResponse {
        total: stats.total,
        free,
        allocated,
        recently_freed,
        overflow,
        rotations: stats.counters.rotations,
        reuse_delay: duration(stats.settings.delay),
        cutoff: stats.settings.cutoff,
        order: proto::Order::from(stats.settings.order).into(),
        generation: stats.generation.get(),
        paused: stats.paused,
        allocated_total: narrowed(stats.counters.allocated),
        freed_total: narrowed(stats.counters.freed),
        allocation_rate: stats.allocation_rate,
        free_rate: stats.free_rate,
        next_rotation_in: stats.next_rotation_in.and_then(duration),
        next_rotation_at: rotation_at.map(Into::into),
        predicted: Some(purgatory(stats.predicted)),
        observed: Some(purgatory(stats.observed)),
        seconds_to_exhaustion: stats.seconds_to_exhaustion,
    }
}

pub fn summary(ledger: &Ledger, now: LedgerTime) -> proto::LedgerSummary {
    let Stats { total, lists: [free, allocated, ..], settings, paused, .. } = ledger.stats(now);
    proto::LedgerSummary {
        ledger: ledger.name().into(),
        total,
        free: free.handles,
        allocated: allocated.handles,
        reuse_delay: duration(settings.delay),
        order: proto::Order::from(settings.order).into(),
        cutoff: settings.cutoff,
        paused,
    }
}

pub fn store_info(engine: &Engine) -> proto::GetStoreInfoResponse {
    proto::GetStoreInfoResponse {
        store_id: engine.store_id().to_string(),
        server_version: env!("CARGO_PKG_VERSION").into(),
        format_version: FORMAT_VERSION,
        commits: engine.commits(),
        ledger_time: duration(engine.stored_time().since(LedgerTime::START)),
        remembered_replies: engine.state().remembered_replies(),
        replies_dropped_early: engine.state().replies_dropped_early(),
    }
}
