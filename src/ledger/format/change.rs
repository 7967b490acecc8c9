//! What a commit records: the steps that alter the state, already decided.
//!
//! This is the stored format. Add variants only at the end, and never change what one does.

use std::{num::NonZeroU64, time::Duration};

use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use super::stored;
use crate::{
    extent::{Extent, Named},
    ledger::{
        Basis, Export, FormatVersion, LedgerTime, Outcome, RequestId, Sequence, SessionId,
        Settings, UnixSeconds,
        lists::LedgerId,
        objects::{bindings::Rebinding, owners::OwnerId},
        retries::{replies::Account, sessions::SessionRecord},
    },
    token::Secret,
};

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
    /// Raises the format version. This and the variants after it are of format 2.
    Upgrade(FormatVersion),
    RememberFor(Account, RequestId, Outcome),
    OpenSession(SessionRecord),
    /// Keeps a session's reply, drops those that it acknowledges, and puts off its end.
    Answer(Sequence, Outcome),
    EndSession(SessionId),
    /// Ends this many sessions: those whose ends come first.
    EndIdleSessions(u32),
}

impl Change {
    /// The version that it raises the format to, if it does.
    pub fn upgrade(&self) -> Option<FormatVersion> {
        if let &Self::Upgrade(version) = self { Some(version) } else { None }
    }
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

    // Those from here on are of format 2.
    Reserve(#[serde(with = "stored::runs")] Extents),
    Unreserve(#[serde(with = "stored::runs")] Extents),
    /// The owner has made a call.
    Heard(OwnerId, UnixSeconds),
    /// Like `Lapse`, for only this many leases: those that ran out first.
    LapseFirst {
        count: u32,
        excused_at: LedgerTime,
    },
}
