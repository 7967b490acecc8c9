//! The rules: what a request does to the ledgers at a given time.
//!
//! There is no I/O, clock, randomness or async here, so the same requests at the same times always
//! give the same state. A request is first *decided* against the state, which yields a refusal or
//! some [`Change`]s, and only changes alter the state. The store keeps the changes, so recovery
//! never runs the rules again.

mod audit;
mod bindings;
mod builder;
mod change;
mod cost;
mod counters;
mod decide;
mod deleted;
mod edits;
mod exports;
mod free;
mod image;
mod inconsistency;
mod lineage;
mod lists;
mod owners;
mod refusal;
mod replies;
mod request;
mod restored;
mod state;
mod stats;
mod stored;
mod time;
mod tokens;
mod waiting;

#[cfg(test)]
pub mod model;
#[cfg(test)]
mod tests;

pub use {
    bindings::{Binding, Link},
    builder::StateBuilder,
    change::Change,
    decide::{check_delay, check_name, check_visible},
    exports::{Export, Network},
    inconsistency::Inconsistency,
    lists::{Ledger, Settings},
    owners::{Owner, OwnerState},
    refusal::Refusal,
    request::{
        Action, Actor, Basis, BindingAction, ExportAction, Found, Grants, ImportStep, NewRules,
        Outcome, OwnerAction, Reconciled, Request, RequestId, Sample, Selection, Signed, Signing,
    },
    state::{Snapshot, State},
    stats::{ListSize, Purgatory, Stats},
    time::LedgerTime,
    tokens::{Judgement, Presented},
};

/// The ledger that a new store starts with, and that an empty name stands for.
pub const DEFAULT_LEDGER: &str = "default";
/// The most ledgers in a store, and the most deleted names it tracks one by one.
pub const MAX_LEDGERS: usize = 4096;
pub const MAX_NAME_BYTES: usize = 128;
