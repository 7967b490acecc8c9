//! What a caller can ask to change, and what it gets back.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{RequestId, Settings, stored};
use crate::extent::{Extent, Generation, Grant, MAX_EXTENTS, count_handles};

#[derive(Clone, Debug)]
pub struct Request {
    pub ledger: String,
    pub action: Action,
    pub id: Option<RequestId>,
}

#[derive(Clone, Debug)]
pub enum Action {
    Create { ranges: Vec<Extent>, settings: Settings, paused: bool },
    Allocate(Selection),
    Free(Vec<Release>),
    Claim { extents: Vec<Extent>, adopt: bool },
    AddRanges(Vec<Extent>),
    RemoveRanges(Vec<Extent>),
    Update { delay: Option<Duration>, cutoff: Option<u64>, shorten_waiting: bool },
    Delete { force: bool },
    Resume(Basis),
}

/// Which free handles an allocation wants.
#[derive(Clone, Debug)]
pub struct Selection {
    pub count: u64,
    /// Empty for anywhere.
    pub within: Vec<Extent>,
    pub partial: bool,
}

/// Handles to free, and the generation they must have, if any.
#[derive(Clone, Copy, Debug)]
pub struct Release {
    pub extent: Extent,
    pub generation: Option<Generation>,
}

/// Why a paused ledger may allocate again. Stored: add variants only at the end.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Basis {
    /// Every handle in use has been claimed.
    Claimed,
    /// No more than this many handles were allocated after the backup.
    Margin(u64),
}

pub type Grants = SmallVec<[Grant; 1]>;

/// The reply to a request that succeeded. Stored: add variants only at the end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Outcome {
    Done,
    Granted(#[serde(with = "stored::runs")] Grants),
    Freed(u64),
}

impl Selection {
    pub fn weight(&self) -> usize {
        self.count.min(MAX_EXTENTS as u64) as usize + self.within.len()
    }
}

impl Request {
    /// At least as many extents as the request, its changes or its reply can hold.
    pub fn weight(&self) -> usize {
        1 + match &self.action {
            Action::Allocate(selection) => selection.weight(),
            // Its reply is cut wherever the generation changes.
            Action::Claim { extents, adopt: true } => {
                count_handles(extents.iter().copied()).min(MAX_EXTENTS as u64) as usize
            }
            Action::Free(releases) => releases.len(),
            Action::Create { ranges: extents, .. }
            | Action::Claim { extents, .. }
            | Action::AddRanges(extents)
            | Action::RemoveRanges(extents) => extents.len(),
            Action::Update { .. } | Action::Delete { .. } | Action::Resume(_) => 0,
        }
    }
}
