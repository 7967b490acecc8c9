//! What a commit records: the steps that alter the state, already decided.
//!
//! This is the stored format. Add variants only at the end, and never change what one does.

use std::{num::NonZeroU64, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::{
    Basis, Binding, Export, LedgerTime, Link, Outcome, RequestId, Settings, owners::OwnerId, stored,
};
use crate::{
    extent::{Extent, Named},
    token::Secret,
};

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
    /// This key signs from now on.
    AddKey(u8, Secret),
    RetireKey(u8),
}

/// A step within one ledger.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    /// Free handles become allocated, at the ledger's generation.
    Take(#[serde(with = "stored::runs")] Extents),
    /// Allocated handles go on the recently-freed list, and lose their owners and bindings.
    Free(#[serde(with = "stored::runs")] Extents),
    /// The same, onto the overflow list.
    FreeToOverflow(#[serde(with = "stored::runs")] Extents),
    Rotate,
    /// Handles on any list become allocated; those that already are keep their generation.
    /// They lose their owners, unless a started one has confirmed them.
    Adopt(#[serde(with = "stored::runs")] Extents),
    AddRanges(#[serde(with = "stored::runs")] Extents),
    RemoveRanges(#[serde(with = "stored::runs")] Extents),
    SetDelay {
        delay: Duration,
        shorten_waiting: bool,
    },
    SetCutoff(u64),
    Resume(Basis),

    /// Makes an owner, under the next owner id.
    AddOwner(String),
    /// Allocated handles go to an owner or to none, and are not unconfirmed.
    Own(Option<OwnerId>, #[serde(with = "stored::runs")] Extents),
    OwnAll {
        from: OwnerId,
        to: Option<OwnerId>,
    },
    SetQuota(OwnerId, Option<u64>),
    /// All that the owner holds becomes unconfirmed.
    Start {
        owner: OwnerId,
        incarnation: u64,
        lease: Option<Duration>,
    },
    Renew(OwnerId),
    /// A started owner's incarnation ends.
    End(OwnerId),
    /// Each lease that has run out gets a term from `excused_at`. If that has run out as well, its
    /// owner's handles are freed.
    Lapse {
        excused_at: LedgerTime,
    },
    /// The owner's unconfirmed handles in the window are confirmed if `kept`, and else freed.
    Reconcile {
        owner: OwnerId,
        #[serde(with = "stored::extent")]
        window: Extent,
        #[serde(with = "stored::runs")]
        kept: Extents,
    },
    /// Handles take these generations, unless allocated with later ones. That ends the incarnation
    /// of any other owner that had confirmed them. Those that then match go to the owner, unless
    /// another has confirmed them.
    Reinstate(OwnerId, #[serde(with = "stored::runs")] Vec<Named>),
    FreeOwned(OwnerId),
    /// Every handle is freed, and every incarnation ends.
    FreeAll,
    DeleteOwner(OwnerId),

    Bind(Box<Rebinding>),
    SetReferences(NonZeroU64, u64),

    PutExport(Box<Export>),
    DeleteExport(u32),

    /// Pauses the ledger for the import with this fingerprint.
    BeginImport(u64),
    /// Ends that pause, with no handle made to wait.
    FinishImport,
}

/// What is `None` stays as it is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebinding {
    pub handle: NonZeroU64,
    pub key: Option<Bytes>,
    pub value: Option<Bytes>,
    pub parent: Option<Option<Link>>,
}

impl Rebinding {
    pub fn onto<'a>(&'a self, old: Binding<'a>) -> Binding<'a> {
        Binding {
            key: self.key.as_deref().unwrap_or(old.key),
            value: self.value.as_deref().unwrap_or(old.value),
            parent: self.parent.unwrap_or(old.parent),
            references: old.references,
        }
    }
}
