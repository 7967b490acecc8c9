//! What a commit records: the steps that alter the state, already decided.
//!
//! This is the stored format. Add variants only at the end, and never change what one does.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{Basis, Outcome, RequestId, Settings, stored};
use crate::extent::Extent;

/// Numbers a ledger for as long as it lives. Never used twice in a store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LedgerId(pub u64);

pub type Extents = SmallVec<[Extent; 1]>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Change {
    Edit(LedgerId, Edit),
    Remember(RequestId, Outcome),
    /// Makes a ledger with no ranges yet, under the next ledger id.
    Create {
        name: String,
        settings: Settings,
        paused: bool,
    },
    Delete(LedgerId),
}

/// A step within one ledger.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    /// Free handles become allocated, at the ledger's generation.
    Take(#[serde(with = "stored::runs")] Extents),
    /// Allocated handles go on the recently-freed list.
    Release(#[serde(with = "stored::runs")] Extents),
    /// Allocated handles go on the overflow list.
    ReleaseToOverflow(#[serde(with = "stored::runs")] Extents),
    Rotate,
    /// Handles on any list become allocated; those that already are keep their generation.
    Adopt(#[serde(with = "stored::runs")] Extents),
    AddRanges(#[serde(with = "stored::runs")] Extents),
    RemoveRanges(#[serde(with = "stored::runs")] Extents),
    SetDelay {
        delay: Duration,
        shorten_waiting: bool,
    },
    SetCutoff(u64),
    Resume(Basis),
}
