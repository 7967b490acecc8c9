//! Why the rules refuse a request. Each message names the value at fault and what to do next.

use std::time::Duration;

use super::{MAX_LEDGERS, MAX_NAME_BYTES};
use crate::extent::{Extent, Generation, List, MAX_EXTENTS};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error("{0} is 0; it must be at least 1")]
    Zero(&'static str),
    #[error(
        "ledger name {0:?} is not allowed; use 1 to {MAX_NAME_BYTES} bytes of letters, digits and . _ - + : / @"
    )]
    BadName(String),
    #[error("reuse delay {} is too long; the limit is 3650 days", humantime::format_duration(*.0))]
    DelayTooLong(Duration),
    #[error("no handles were given; name at least one range")]
    NoExtents,
    #[error("ranges {0} and {1} overlap; name each handle once")]
    Overlap(Extent, Extent),
    #[error("was already used for a different request; use a new id for each")]
    RequestIdReused,
    #[error("there is no ledger named {0:?}; list the ledgers, or create it")]
    NoSuchLedger(String),
    #[error("ledger {0:?} already exists; pick another name")]
    LedgerExists(String),
    #[error("too few free handles: {wanted} wanted, {free} free{}", advice(*.retry_after))]
    Exhausted { wanted: u64, free: u64, retry_after: Option<Duration> },
    #[error(
        "the reply for {0} handles would hold more than {MAX_EXTENTS} extents; ask for fewer at a time"
    )]
    ReplyTooLarge(u64),
    #[error("the store already has {MAX_LEDGERS} ledgers, which is the limit; delete one first")]
    TooManyLedgers,
    #[error(
        "{MAX_LEDGERS} deleted ledgers are still waiting out their delays, which is the limit; try again later"
    )]
    TooManyDeleted,
    #[error("the ledger would have {0} separate ranges; the limit is {MAX_EXTENTS}")]
    TooManyRanges(u64),
    #[error("handle {handle} is not allocated: it is {}; check whether it was freed already", place(*.list))]
    NotAllocated { handle: u64, list: Option<List> },
    #[error("handle {handle} has generation {live}, not {given}; this grant is stale, so drop it")]
    StaleGeneration { handle: u64, given: Generation, live: u64 },
    #[error("handle {handle} is not free: it is {}; leave it out", place(*.list))]
    NotFree { handle: u64, list: Option<List> },
    #[error("the ledger already covers handle {0}; add only handles that are new to it")]
    AlreadyCovered(u64),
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
