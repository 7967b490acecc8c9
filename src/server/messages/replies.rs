//! The ledger's answers as reply messages.

use std::time::{Duration, SystemTime};

use crate::{
    engine::View,
    ledger::{
        Export, FormatVersion, Found, Judgement, Ledger, LedgerTime, Link, ListSize, Outcome,
        Owner, OwnerState, Purgatory, RELEASE, SESSION_TIMEOUT, Stats,
    },
    proto::{self, messages},
    token::{Denial, Keyring, Token, Verdict},
};

/// Each call has one kind of outcome, and a remembered one is only found by the same call.
macro_rules! from_outcome {
    ($($message:ident { $($pattern:pat => $reply:expr),* })*) => {$(
        impl From<Outcome> for proto::$message {
            fn from(outcome: Outcome) -> Self {
                match outcome {
                    $($pattern => $reply,)*
                    _ => Self::default(),
                }
            }
        }
    )*};
}

from_outcome! {
    AllocateResponse {
        Outcome::Granted(grants) => Self { grants: messages(&grants), tokens: Vec::new() },
        Outcome::Signed(it) => Self { grants: messages(&it.grants), tokens: tokens(&it.tokens) }
    }
    ClaimResponse { Outcome::Granted(grants) => Self { grants: messages(&grants) } }
    FreeResponse { Outcome::Number(freed) => Self { freed } }
    StartOwnerResponse { Outcome::Number(incarnation) => Self { incarnation } }
    RenewLeaseResponse { Outcome::Renewed(term) => Self { lease: term.and_then(duration) } }
    TransferResponse { Outcome::Number(transferred) => Self { transferred } }
    ReleaseAllResponse { Outcome::Number(freed) => Self { freed } }
    ReconcileResponse {
        Outcome::Reconciled(it) => Self {
            freed: it.freed.handles,
            freed_extents: messages(&it.freed.extents),
            missing: it.missing.handles,
            missing_extents: messages(&it.missing.extents),
        }
    }
    GetOrAllocateResponse { Outcome::Found(it) => found(&it) }
    AcquireResponse { Outcome::Number(references) => Self { references } }
    ReleaseResponse { Outcome::Number(references) => Self { references } }
    OpenSessionResponse { Outcome::Number(session) => Self { session, timeout: duration(SESSION_TIMEOUT) } }
    ImportResponse { Outcome::Number(whole) => Self { whole: whole > 0 } }
    RotateKeyResponse { Outcome::Number(id) => Self { key_id: id as u32 } }
    UpgradeResponse {
        Outcome::Number(previous) => Self {
            format_version: FormatVersion::NEWEST.0,
            previous_format_version: previous as u32,
        }
    }

    CreateLedgerResponse {} AddRangesResponse {} RemoveRangesResponse {} UpdateLedgerResponse {}
    DeleteLedgerResponse {} ResumeLedgerResponse {} SetQuotaResponse {} DeleteOwnerResponse {}
    BindResponse {} RetireKeyResponse {} ReserveResponse {} UnreserveResponse {} CloseSessionResponse {}
    CreateExportResponse {} UpdateExportResponse {} DeleteExportResponse {}
}

pub fn tokens(tokens: &[Token]) -> Vec<Vec<u8>> {
    tokens.iter().map(|token| token.as_bytes().into()).collect()
}

fn found(found: &Found) -> proto::GetOrAllocateResponse {
    let (handle, generation) = Link::numbers(Some(found.object));
    let token = tokens(&found.tokens).pop().unwrap_or_default();
    proto::GetOrAllocateResponse { handle, generation, created: found.created, token }
}

fn list_stats(ListSize { handles, extents }: ListSize) -> Option<proto::ListStats> {
    Some(proto::ListStats { handles, extents })
}

fn duration(duration: Duration) -> Option<prost_types::Duration> {
    duration.try_into().ok()
}

fn purgatory(Purgatory { seconds_per_free, handles, fraction }: Purgatory) -> proto::Purgatory {
    proto::Purgatory { seconds_per_free, handles, fraction }
}

pub fn stats(stats: &Stats) -> proto::GetStatsResponse {
    let [free, allocated, recently_freed, overflow] = stats.lists.map(list_stats);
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
        owners: stats.owners,
        owned: list_stats(stats.owned),
        leases: stats.leases,
        bindings: stats.bindings,
        binding_bytes: stats.binding_bytes,
        exports: stats.exports,
        lapses: stats.counters.lapses,
        importing: stats.importing,
        reserved: list_stats(stats.reserved),
        largest_free_block: Some(stats.largest_free_block),
    }
}

pub fn summary(ledger: &Ledger, now: LedgerTime) -> proto::LedgerSummary {
    let Stats { total, lists: [free, allocated, ..], settings, paused, importing, .. } =
        ledger.stats(now);
    proto::LedgerSummary {
        ledger: ledger.name().into(),
        total,
        free: free.handles,
        allocated: allocated.handles,
        reuse_delay: duration(settings.delay),
        order: proto::Order::from(settings.order).into(),
        cutoff: settings.cutoff,
        paused,
        number: ledger.number(),
        importing,
    }
}

pub fn store_info(view: &View) -> proto::GetStoreInfoResponse {
    let retries = view.state.retries;
    proto::GetStoreInfoResponse {
        store_id: view.store_id.to_string(),
        server_version: RELEASE.into(),
        format_version: view.state.format().0,
        newest_format_version: FormatVersion::NEWEST.0,
        commits: view.commits,
        ledger_time: duration(view.stored_time.since(LedgerTime::START)),
        remembered_replies: retries.remembered_replies,
        sessions: retries.sessions,
        session_replies: retries.session_replies,
        replies_dropped_early: retries.replies_dropped_early,
        key_ids: view.state.keys().into_iter().flat_map(Keyring::ids).map(u32::from).collect(),
    }
}

pub fn owner(owner: &Owner, now: LedgerTime) -> proto::Owner {
    let (state, incarnation) = match owner.record.state {
        OwnerState::Unstarted => (proto::OwnerState::Unstarted, 0),
        OwnerState::Started { incarnation, .. } => (proto::OwnerState::Started, incarnation),
        OwnerState::Lapsed => (proto::OwnerState::Lapsed, 0),
        OwnerState::Ended => (proto::OwnerState::Ended, 0),
    };
    let lease = owner.record.state.lease();
    proto::Owner {
        owner: owner.record.name.clone(),
        state: state.into(),
        incarnation,
        held: list_stats((&owner.handles).into()),
        unconfirmed: owner.unconfirmed.handles(),
        quota: owner.record.quota,
        lease: lease.and_then(|lease| duration(lease.term)),
        lease_left: lease.and_then(|lease| duration(lease.expires.since(now))),
        last_heard_at: owner
            .heard
            .map(|at| prost_types::Timestamp { seconds: at.0.cast_signed(), nanos: 0 }),
    }
}

/// Empty if it has none.
pub fn owner_of(ledger: &Ledger, handle: u64) -> String {
    ledger.owners().of_handle(handle).map(|owner| owner.record.name.clone()).unwrap_or_default()
}

pub fn binding(ledger: &Ledger, handle: u64) -> proto::Binding {
    let binding = ledger.bindings().get(handle);
    let (parent, parent_generation) =
        Link::numbers(binding.parent.filter(|&it| ledger.is_live(it)));
    proto::Binding {
        handle,
        generation: Link::numbers(ledger.life_of(handle)).1,
        key: binding.key.into(),
        value: binding.value.into(),
        parent,
        parent_generation,
        references: binding.references,
        owner: owner_of(ledger, handle),
    }
}

pub fn export(export: &Export) -> proto::Export {
    let (root, root_generation) = Link::numbers(Some(export.root));
    let rules = proto::ExportRules {
        root,
        root_generation,
        networks: export.networks.iter().map(ToString::to_string).collect(),
        read_only: export.read_only,
        subtree_check: export.subtree_check,
    };
    proto::Export { export: export.name.clone(), number: export.number, rules: Some(rules) }
}

pub fn verdict(judgement: &Judgement<'_>) -> proto::VerifyTokenResponse {
    let denied = |denial: proto::Denial| (proto::Verdict::Denied, denial);
    let (verdict, denial) = match judgement.verdict {
        Verdict::Valid => (proto::Verdict::Valid, proto::Denial::Unspecified),
        Verdict::Stale => (proto::Verdict::Stale, proto::Denial::Unspecified),
        Verdict::Forged => (proto::Verdict::Forged, proto::Denial::Unspecified),
        Verdict::Denied(Denial::ExportDeleted) => denied(proto::Denial::ExportDeleted),
        Verdict::Denied(Denial::ClientAddress) => denied(proto::Denial::ClientAddress),
        Verdict::Denied(Denial::ReadOnly) => denied(proto::Denial::ReadOnly),
        Verdict::Denied(Denial::OutsideSubtree) => denied(proto::Denial::OutsideSubtree),
        Verdict::Denied(Denial::OtherLedger) => denied(proto::Denial::OtherLedger),
        Verdict::Denied(Denial::Other) => denied(proto::Denial::Unspecified),
    };
    proto::VerifyTokenResponse {
        verdict: verdict.into(),
        ledger: judgement.ledger.map(Ledger::name).unwrap_or_default().into(),
        handle: judgement.claims.map_or(0, |claims| claims.handle.get()),
        generation: judgement.claims.map_or(0, |claims| claims.generation.get()),
        export: judgement.export.map(|export| export.name.clone()).unwrap_or_default(),
        denial: denial.into(),
    }
}
