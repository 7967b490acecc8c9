//! Why the rules refuse a request. Each message names the value at fault and what to do next.

use std::time::Duration;

use crate::{
    extent::{Extent, Generation, List, MAX_EXTENTS},
    ledger::{
        FormatVersion, MAX_LEDGERS, MAX_NAME_BYTES, OwnerState, objects::bindings::MAX_FIELD_BYTES,
    },
    sizes,
    token::MAX_TOKENS,
};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0} is 0; it must be at least 1")]
    Zero(&'static str),
    #[error(
        "{0} name {1:?} is not allowed; use 1 to {MAX_NAME_BYTES} bytes of letters, digits and . _ - + : / @"
    )]
    BadName(&'static str, String),
    #[error("{kind} name {name:?} has U+{code:04X}, which shows nothing by itself; leave it out", kind = .0, name = .1, code = u32::from(*.2))]
    InvisibleName(&'static str, String, char),
    #[error("reuse delay {} is too long; the limit is 3650 days", humantime::format_duration(*.0))]
    DelayTooLong(Duration),
    #[error("no handles were given; name at least one range")]
    NoExtents,
    #[error("ranges {0} and {1} overlap; name each handle once")]
    Overlap(Extent, Extent),
    #[error("was already used for a different request; use a new id for each")]
    RequestIdReused,
    #[error(
        "this sender has {held} replies under request ids that must not be forgotten early, which is its share; use a session, or wait until the oldest is 10 minutes old"
    )]
    TooManyPinned { held: u64, retry_after: Option<Duration> },
    #[error(
        "session {0} has ended, so this change is not made now, and whether an earlier try was is unknown; open a new session"
    )]
    SessionEnded(u64),
    #[error(
        "the reply to change {0} of this session has been acknowledged, so it is gone and the change is not made again; give each change a new number"
    )]
    Acknowledged(u64),
    #[error(
        "number {0} of this session was already used for a different request; give each change a new number"
    )]
    NumberReused(u64),
    #[error(
        "there is no room now to keep this reply, and this session has {0} that it has not acknowledged; acknowledge some, wait and send it again, or ask for less"
    )]
    TooManyUnacknowledged(u64),
    #[error("{0} need format version 2, and the store has version {1}; run `trove-ledger upgrade`")]
    NeedsUpgrade(&'static str, FormatVersion),
    #[error("there is no ledger named {0:?}; list the ledgers, or create it")]
    NoSuchLedger(String),
    #[error("ledger {0:?} already exists; pick another name")]
    LedgerExists(String),
    #[error("too few free handles: {wanted} wanted, {free} free{}", advice(*.retry_after))]
    Exhausted { wanted: u64, free: u64, retry_after: Option<Duration> },
    #[error("no {wanted} adjacent handles are free{}; the largest free block has {largest}{}", alignment(*.align), advice(*.retry_after))]
    NoBlock { wanted: u64, align: u64, largest: u64, retry_after: Option<Duration> },
    #[error(
        "the reply for {0} handles would hold more than {MAX_EXTENTS} extents; ask for fewer at a time"
    )]
    ReplyTooLarge(u64),
    /// What there would be too many of, the limit, and what to do.
    #[error("that would pass the limit of {1} {0}; {2}")]
    Limit(&'static str, u64, &'static str),
    #[error(
        "{MAX_LEDGERS} deleted ledgers are still waiting out their delays, which is the limit; try again later"
    )]
    TooManyDeleted,
    #[error(
        "the ledger would have {0} separate ranges; the limit is {MAX_EXTENTS}, so join or remove some"
    )]
    TooManyRanges(u64),
    #[error("handle {handle} is not allocated: it is {}; check whether it was freed already", place(*.list))]
    NotAllocated { handle: u64, list: Option<List> },
    #[error("handle {handle} has generation {live}, not {given}; this grant is stale, so drop it")]
    StaleGeneration { handle: u64, given: Generation, live: u64 },
    #[error("handle {handle} is not free: it is {}; leave it out", place(*.list))]
    NotFree { handle: u64, list: Option<List> },
    #[error("the ledger already covers handle {0}; add only handles that are new to it")]
    AlreadyCovered(u64),
    #[error("handle {0} is outside the ledger's ranges; leave it out, or add it first")]
    NotCovered(u64),
    #[error("that would leave the ledger with no handles; delete the ledger instead")]
    LastRange,
    #[error("the ledger has handles allocated ({0}); free them first, or force the deletion")]
    InUse(u64),
    #[error(
        "the ledger is paused after a restore; adopt the handles in use or set a margin aside, then resume it"
    )]
    Paused,
    #[error("the ledger is not paused; only a restored ledger can adopt handles or be resumed")]
    NotPaused,
    #[error(
        "the ranges have changed since the backup, so no margin is safe; adopt the handles in use, and resume as claimed"
    )]
    Reshaped,
    #[error(
        "the ledger's handles have owners, and any may have changed hands since the backup, so no margin is safe; let the owners reconcile, and resume as claimed"
    )]
    Owned,

    #[error("the ledger's import is not whole; run it again, or force the ledger's deletion")]
    Importing,
    #[error("ledger {0:?} {1}")]
    Import(String, &'static str),

    #[error("there is no owner named {0:?} in this ledger; list the owners")]
    NoSuchOwner(String),
    #[error("a lease of {} is not allowed; use 1s to 3650 days, or none", humantime::format_duration(*.0))]
    BadLease(Duration),
    #[error("owner {owner:?} {}", incarnations(*.given, *.state))]
    StaleIncarnation { owner: String, given: u64, state: OwnerState },
    #[error(
        "the lease of owner {0:?} ran out, and its handles were freed; stop using them, and start it again"
    )]
    LeaseLost(String),
    #[error("the lease of owner {0:?} ran out; start it again before giving it handles")]
    ReceiverLapsed(String),
    #[error("handle {handle} is not held by owner {owner:?}, but by {}; leave it out, or transfer it first", .holder.as_ref().map_or("no owner".into(), |name| format!("{name:?}")))]
    NotOwner { handle: u64, owner: String, holder: Option<String> },
    #[error(
        "owner {owner:?} holds {held} handles of its quota of {quota}, and cannot have {wanted} more; free some, or raise the quota"
    )]
    Quota { owner: String, quota: u64, held: u64, wanted: u64 },
    #[error("owner {0:?} still holds handles ({1}); release or transfer them first")]
    OwnerInUse(String, u64),
    #[error("handles {0} are not all in the window {1}; widen it, or send them with another")]
    OutsideWindow(Extent, Extent),
    #[error(
        "handle {handle} is stated with generation {given}, which this ledger never issued; check the ledger's name, and that its store was made by a restore"
    )]
    NeverIssued { handle: u64, given: Generation },

    #[error("the key is empty; give 1 to {MAX_FIELD_BYTES} bytes")]
    EmptyKey,
    #[error("the {0} is {1} bytes long; the limit is {MAX_FIELD_BYTES}")]
    TooLong(&'static str, usize),
    #[error("key {key} is bound to handle {handle}; rename or free that one first")]
    KeyExists { key: String, handle: u64 },
    #[error(
        "handle {handle} would be its own ancestor under parent {parent}; choose another parent"
    )]
    Cycle { handle: u64, parent: u64 },
    #[error(
        "a child of handle {0} would have over {most} ancestors; choose a parent nearer the root", most = sizes::MAX_DEPTH.get()
    )]
    TooDeep(u64),

    #[error("there is no export named {0:?} in this ledger; list the exports, or create it")]
    NoSuchExport(String),
    #[error("export {0:?} already exists; update it, or pick another name")]
    ExportExists(String),
    #[error(
        "{0} tokens are too many for one call; the limit is {MAX_TOKENS}, so use several calls"
    )]
    TooManyTokens(u64),
    #[error("the store has no signing key {0}; list its keys")]
    NoSigningKey(u32),
    #[error("key {0} is the one that signs; rotate to a new key first")]
    SigningKeyInUse(u8),
}

impl Refusal {
    /// When the same request may fare better.
    pub fn retry_after(&self) -> Option<Duration> {
        match *self {
            Self::Exhausted { retry_after, .. }
            | Self::NoBlock { retry_after, .. }
            | Self::TooManyPinned { retry_after, .. } => retry_after,
            _ => None,
        }
    }

    pub(in crate::ledger) fn key_exists(key: &[u8], handle: u64) -> Self {
        const SHOWN_BYTES: usize = 100;
        let shown = String::from_utf8_lossy(&key[..key.len().min(SHOWN_BYTES)]);
        let more = if key.len() > SHOWN_BYTES { "..." } else { "" };
        Self::KeyExists { key: format!("{shown:?}{more}"), handle }
    }
}

fn incarnations(given: u64, state: OwnerState) -> String {
    match state {
        OwnerState::Started { .. } if given == 0 => {
            "has been started, so its calls need its incarnation; give that or start it again, or as an operator force a release or transfer"
                .into()
        }
        OwnerState::Started { incarnation, .. } => format!(
            "is at incarnation {incarnation}, not {given}; another process has started it, so stop this one"
        ),
        _ => format!(
            "has no running incarnation, so not {given} either; start it again, and reconcile before using its handles"
        ),
    }
}

fn alignment(align: u64) -> String {
    if align > 1 { format!(" from a multiple of {align} on") } else { String::new() }
}

fn place(list: Option<List>) -> String {
    list.map_or("outside the ledger's ranges".into(), |list| format!("on the {list} list"))
}

fn advice(retry_after: Option<Duration>) -> String {
    match retry_after {
        Some(wait) => {
            let wait = Duration::from_millis(wait.as_micros().div_ceil(1000) as u64);
            format!("; freed handles come back in {}", humantime::format_duration(wait))
        }
        None => "; free some, or add ranges to the ledger".into(),
    }
}
