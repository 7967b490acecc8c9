//! The rules: what a request does to the ledgers at a given time.
//!
//! There is no I/O, clock, randomness or async here, so the same requests at the same times always
//! give the same state. A request is first *decided* against the state, which yields a refusal or
//! some [`Change`]s, and only changes alter the state. The store keeps the changes, so recovery
//! never runs the rules again.

mod calls;
mod decide;
mod deleted;
mod format;
mod lists;
mod objects;
mod retries;
mod state;
mod time;

#[cfg(any(test, fuzzing))]
#[cfg_attr(fuzzing, allow(dead_code))]
pub mod model;
#[cfg(test)]
mod tests;

pub use {
    calls::{
        refusal::Refusal,
        request::{
            Action, Actor, Basis, BindingAction, ExportAction, Found, Grants, ImportStep, NewRules,
            Outcome, OwnerAction, Reconciled, Request, RequestId, Sample, Selection, SessionAction,
            Shape, Signed, Signing,
        },
    },
    decide::{check_delay, check_name, check_visible},
    format::{
        builder::StateBuilder,
        change::Change,
        inconsistency::Inconsistency,
        version::{FormatVersion, RELEASE},
    },
    lists::{
        Ledger, Settings,
        stats::{ListSize, Purgatory, Stats},
    },
    objects::{
        bindings::{Binding, Link},
        exports::{Export, Network},
        owners::{Owner, OwnerState},
        tokens::{Judgement, Presented},
    },
    retries::{
        CallerId,
        sessions::{MAX_RECEIVED_RANGES, SESSION_TIMEOUT, Sequence, SessionId},
    },
    state::{Snapshot, State},
    time::{LedgerTime, UnixSeconds},
};

/// The ledger that a new store starts with, and that an empty name stands for.
pub const DEFAULT_LEDGER: &str = "default";
/// The most ledgers in a store, and the most deleted names it tracks one by one.
pub const MAX_LEDGERS: usize = 4096;
pub const MAX_NAME_BYTES: usize = 128;
