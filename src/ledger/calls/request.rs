//! What a caller can ask to change, and what it gets back.

use std::time::Duration;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use smallvec::SmallVec;

use crate::{
    extent::{Extent, Grant, Named},
    ledger::{
        CallerId, FormatVersion, Link, Network, Sequence, SessionId, Settings, UnixSeconds,
        format::stored,
    },
    token::{Secret, Token},
};

/// A reconciliation's reply lists at most this many extents more than its request did.
pub const LISTED_EXTENTS: usize = 1024;
/// A key or value of this many bytes counts as one extent.
const BYTES_PER_EXTENT: usize = 32;

#[derive(Clone, Debug)]
pub struct Request {
    /// Unused by an action on the whole store.
    pub ledger: String,
    /// The owner that the action is made as, or is about.
    pub owner: Option<Actor>,
    pub action: Action,
    pub caller: CallerId,
    /// Needed only with an owner.
    pub received_at: UnixSeconds,
    /// A request has at most one of these two.
    pub id: Option<RequestId>,
    pub sequence: Option<Sequence>,
}

/// A request id and the request it came with, both as digests of a fixed size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    pub key: [u8; 16],
    pub fingerprint: [u8; 8],
}

#[derive(Clone, Debug)]
pub struct Actor {
    pub name: String,
    /// 0 for none.
    pub incarnation: u64,
    /// An operator's release or transfer, which passes whatever the incarnation.
    pub is_forced: bool,
}

#[derive(Clone, Debug)]
pub enum Action {
    Create {
        ranges: Vec<Extent>,
        reserved: Vec<Extent>,
        settings: Settings,
        paused: bool,
    },
    Allocate(Selection, Option<Signing>),
    Free(Vec<Named>),
    Claim {
        extents: Vec<Extent>,
        adopt: bool,
    },
    AddRanges(Vec<Extent>),
    RemoveRanges(Vec<Extent>),
    Reserve(Vec<Extent>),
    Unreserve(Vec<Extent>),
    Update {
        delay: Option<Duration>,
        cutoff: Option<u64>,
        shorten_waiting: bool,
    },
    Delete {
        force: bool,
    },
    Resume(Basis),
    Owner(OwnerAction),
    Binding(Box<BindingAction>),
    Export(String, ExportAction),
    RotateKey(Secret),
    RetireKey(u32),
    /// Its outcome is the version that the store had before.
    Upgrade(FormatVersion),
    Session(SessionAction),
    /// With the import's fingerprint.
    Import(u64, ImportStep),
}

#[derive(Clone, Copy, Debug)]
pub enum SessionAction {
    /// It is counted to the request's ledger and owner, as far as they exist.
    Open(SessionId),
    Close(SessionId),
}

#[derive(Clone, Debug)]
pub enum ImportStep {
    Begin { ranges: Vec<Extent>, delay: Duration, lists_handles: bool },
    Claim(Vec<Extent>),
    Finish { hold: bool },
}

#[derive(Clone, Debug)]
pub enum OwnerAction {
    Start {
        lease: Option<Duration>,
    },
    Reconcile {
        in_use: Vec<Named>,
        window: Extent,
    },
    Renew,
    /// With no handles, all of the owner's.
    Transfer {
        handles: Option<Vec<Named>>,
        to: Option<String>,
    },
    /// With no owner, all of the ledger's.
    ReleaseAll,
    SetQuota(Option<u64>),
    Delete,
}

/// Each `Named` here is one handle.
#[derive(Clone, Debug)]
pub enum BindingAction {
    GetOrAllocate {
        key: Bytes,
        value: Bytes,
        parent: Option<Named>,
        acquire: bool,
        signing: Option<Signing>,
    },
    /// What is `None` stays as it is.
    Bind {
        handle: Named,
        key: Option<Bytes>,
        value: Option<Bytes>,
        parent: Option<Option<Named>>,
    },
    Acquire(Named),
    Release(Named),
}

#[derive(Clone, Debug)]
pub enum ExportAction {
    Create(Box<NewRules>),
    Update(Box<NewRules>),
    Delete,
}

/// An export's rules, before its root has been looked up.
#[derive(Clone, Debug)]
pub struct NewRules {
    pub root: Named,
    pub networks: Vec<Network>,
    pub read_only: bool,
    pub subtree_check: bool,
}

/// Asks for tokens.
#[derive(Clone, Debug, Default)]
pub struct Signing {
    pub export: Option<String>,
    /// `None` for the newest.
    pub key: Option<u32>,
    /// If set, the handles of any other owner are refused.
    pub confined_to: Option<String>,
}

/// Which free handles an allocation wants.
#[derive(Clone, Debug)]
pub struct Selection {
    pub count: u64,
    /// Empty for anywhere.
    pub within: Vec<Extent>,
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shape {
    /// All of them, in any number of extents.
    Any,
    /// As many as there are.
    Partial,
    /// One extent, whose first handle is a multiple of this power of two.
    Block { align: u64 },
}

impl Selection {
    pub fn any(count: u64) -> Self {
        Self { count, within: Vec::new(), shape: Shape::Any }
    }

    /// The fewest handles that it accepts.
    pub fn needed(&self) -> u64 {
        if self.shape == Shape::Partial { self.count.min(1) } else { self.count }
    }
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
    /// A count of handles or references, an incarnation or a key's id.
    Number(u64),
    /// The tokens are kept, so that a retry gets the same ones after a rotation.
    Signed(Box<Signed>),
    Found(Box<Found>),
    Reconciled(Box<Reconciled>),
    Renewed(Option<Duration>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed {
    #[serde(with = "stored::runs")]
    pub grants: Grants,
    #[serde(with = "stored::tokens")]
    pub tokens: Vec<Token>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Found {
    pub object: Link,
    pub created: bool,
    /// One if it was asked for.
    #[serde(with = "stored::tokens")]
    pub tokens: Vec<Token>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reconciled {
    pub freed: Sample,
    pub missing: Sample,
}

/// The exact size of a set of handles, and its lowest extents.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sample {
    pub handles: u64,
    #[serde(with = "stored::runs")]
    pub extents: Vec<Extent>,
}

impl Actor {
    pub fn unstarted(name: &str) -> Self {
        Self { name: name.into(), incarnation: 0, is_forced: false }
    }
}

impl Outcome {
    /// How many extents and tokens it holds.
    pub fn size(&self) -> usize {
        match self {
            Self::Granted(grants) => grants.len(),
            Self::Signed(signed) => signed.grants.len() + signed.tokens.len(),
            Self::Reconciled(it) => it.freed.extents.len() + it.missing.extents.len(),
            Self::Done | Self::Number(_) | Self::Found(_) | Self::Renewed(_) => 0,
        }
    }
}

impl Request {
    /// A request that names no owner and has no id.
    pub fn plain(ledger: impl Into<String>, action: Action) -> Self {
        let (owner, caller, received_at, id, sequence) = Default::default();
        Self { ledger: ledger.into(), owner, action, caller, received_at, id, sequence }
    }

    /// The owner that makes the call, and so is known to be alive. `None` if an operator only names
    /// one.
    pub fn calling_owner(&self) -> Option<&str> {
        let is_by_operator = matches!(
            self.action,
            Action::Owner(OwnerAction::SetQuota(_) | OwnerAction::Delete) | Action::Import(..)
        );
        let actor = self.owner.as_ref().filter(|actor| !actor.is_forced && !is_by_operator)?;
        Some(&actor.name)
    }

    pub fn is_renewal(&self) -> bool {
        matches!(self.action, Action::Owner(OwnerAction::Renew))
    }

    /// Whether it is made as an owner, and can alter nothing that another owner holds.
    pub fn keeps_to_its_owner(&self) -> bool {
        use {Action::*, OwnerAction::Transfer};
        self.owner.is_some()
            && !matches!(
                self.action,
                Owner(Transfer { .. }) | Claim { adopt: true, .. } | Import(..)
            )
    }

    /// The memory that it takes, in extents. Unlike its cost, this does not depend on the state.
    pub fn size(&self) -> usize {
        let received = self.sequence.as_ref().map_or(0, |it| it.received.len().saturating_sub(1));
        1 + received
            + match &self.action {
                Action::Allocate(selection, _) => selection.within.len(),
                Action::Free(handles)
                | Action::Owner(
                    OwnerAction::Transfer { handles: Some(handles), .. }
                    | OwnerAction::Reconcile { in_use: handles, .. },
                ) => handles.len(),
                Action::Create { ranges, reserved, .. } => ranges.len() + reserved.len(),
                Action::Claim { extents, .. }
                | Action::Import(
                    _,
                    ImportStep::Begin { ranges: extents, .. } | ImportStep::Claim(extents),
                )
                | Action::AddRanges(extents)
                | Action::Reserve(extents)
                | Action::Unreserve(extents)
                | Action::RemoveRanges(extents) => extents.len(),
                Action::Binding(action) => action.bytes() / BYTES_PER_EXTENT,
                Action::Export(_, ExportAction::Create(rules) | ExportAction::Update(rules)) => {
                    rules.networks.len()
                }
                Action::Update { .. }
                | Action::Delete { .. }
                | Action::Resume(_)
                | Action::Owner(_)
                | Action::Export(..)
                | Action::Import(..)
                | Action::RotateKey(_)
                | Action::RetireKey(_)
                | Action::Upgrade(_)
                | Action::Session(_) => 0,
            }
    }
}

impl Action {
    /// Whether making it a second time, at any later moment, can do no worse than leak handles.
    pub(in crate::ledger) fn is_safe_to_repeat(&self) -> bool {
        match self {
            Self::Allocate(..)
            | Self::Claim { .. }
            | Self::Owner(OwnerAction::Reconcile { .. }) => true,
            Self::Free(handles) => handles.iter().all(|named| named.generation.is_some()),
            Self::Binding(it) => {
                matches!(**it, BindingAction::GetOrAllocate { acquire: false, .. })
            }
            _ => false,
        }
    }
}

impl BindingAction {
    fn bytes(&self) -> usize {
        match self {
            Self::GetOrAllocate { key, value, .. } => key.len() + value.len(),
            Self::Bind { key, value, .. } => key.iter().chain(value).map(Bytes::len).sum(),
            Self::Acquire(_) | Self::Release(_) => 0,
        }
    }
}
