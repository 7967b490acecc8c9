//! The messages that ask for a change, as requests to the ledger.

use std::mem;

use bytes::Bytes;
use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Status;

use super::fields::*;
use crate::{
    extent::Extent,
    ledger::{
        Action, Actor, Basis, BindingAction, ExportAction, ImportStep, OwnerAction, Request,
        RequestId, Settings,
    },
    proto::{self, import_request::Step, resume_ledger_request},
    server::access::Caller,
    token::Secret,
};

const MAX_REQUEST_ID_BYTES: usize = 128;

/// A request that changes something.
pub trait ChangeMessage: Message + Sized {
    /// Part of the stored fingerprints of requests, so it never changes.
    const NAME: &str;

    /// Takes out the ledger's name and the request id, and reads the owner.
    fn take_envelope(&mut self) -> Result<(String, String, Option<Actor>), Status>;

    fn action(&self) -> Result<Action, Status>;

    /// Whether it asks only what the change would give.
    fn is_dry_run(&self) -> bool {
        false
    }

    /// Also returns the request id as it was written, for `refusal`.
    fn into_request(mut self, caller: &Caller) -> Result<(Request, String), Status> {
        let (ledger, id, owner) = self.take_envelope()?;
        let ledger = ledger_name(ledger, caller)?;
        check_length("request_id", &id, MAX_REQUEST_ID_BYTES)?;
        let action = self.action()?;
        // A field added later encodes to nothing while unset, so fingerprints survive an upgrade.
        let digests = (!id.is_empty()).then(|| RequestId {
            key: match &caller.name {
                Some(name) => digest(&[name.as_bytes(), id.as_bytes()]),
                None => digest(&[id.as_bytes()]),
            },
            fingerprint: digest(&[Self::NAME.as_bytes(), ledger.as_bytes(), &self.encode_to_vec()]),
        });
        let mut request = Request { ledger, owner, action, id: digests };
        caller.admit(&mut request).map(|()| (request, id))
    }
}

/// Which of `ledger`, `request_id`, `owner`, `incarnation` and `force` a message has.
macro_rules! envelope {
    (on_ledger, $it:ident) => {
        (mem::take(&mut $it.ledger), mem::take(&mut $it.request_id), None)
    };
    (as_owner, $it:ident) => {
        (
            mem::take(&mut $it.ledger),
            mem::take(&mut $it.request_id),
            actor(&$it.owner, $it.incarnation)?,
        )
    };
    (forcible, $it:ident) => {{
        let (ledger, id, owner) = envelope!(as_owner, $it);
        (ledger, id, owner.map(|owner| Actor { is_forced: $it.force, ..owner }))
    }};
    (on_owner, $it:ident) => {
        (mem::take(&mut $it.ledger), mem::take(&mut $it.request_id), actor(&$it.owner, 0)?)
    };
    (renewal, $it:ident) => {
        (mem::take(&mut $it.ledger), String::new(), actor(&$it.owner, $it.incarnation)?)
    };
    (import, $it:ident) => {
        (mem::take(&mut $it.ledger), String::new(), actor(&$it.owner, 0)?)
    };
    (on_store, $it:ident) => {
        (String::new(), mem::take(&mut $it.request_id), None)
    };
}

macro_rules! change_messages {
    ($($message:ident($it:ident, $envelope:ident $(, dry if $is_dry:expr)?) => $action:expr;)*) => {$(
        impl ChangeMessage for proto::$message {
            const NAME: &str = stringify!($message);

            fn take_envelope(&mut self) -> Result<(String, String, Option<Actor>), Status> {
                let $it = self;
                Ok(envelope!($envelope, $it))
            }

            fn action(&self) -> Result<Action, Status> {
                let $it = self;
                Ok($action)
            }

            $(fn is_dry_run(&self) -> bool {
                let $it = self;
                $is_dry
            })?
        }
    )*};
}

change_messages! {
    CreateLedgerRequest(it, on_ledger) => Action::Create {
        ranges: extents(&it.ranges)?,
        settings: Settings {
            delay: duration("reuse_delay", it.reuse_delay)?.unwrap_or(Settings::default().delay),
            order: order(it.order)?,
            cutoff: it.cutoff,
        },
        paused: it.paused,
    };
    AllocateRequest(it, as_owner) => Action::Allocate(
        selection(it.count, &it.within, it.partial)?,
        signing(it.with_tokens, &it.export)?,
    );
    FreeRequest(it, as_owner) => Action::Free(named(&it.grants)?);
    ClaimRequest(it, as_owner) => Action::Claim { extents: extents(&it.extents)?, adopt: it.adopt };
    AddRangesRequest(it, on_ledger) => Action::AddRanges(extents(&it.ranges)?);
    RemoveRangesRequest(it, on_ledger) => Action::RemoveRanges(extents(&it.ranges)?);
    UpdateLedgerRequest(it, on_ledger) => Action::Update {
        delay: duration("reuse_delay", it.reuse_delay)?,
        cutoff: it.cutoff,
        shorten_waiting: it.shorten_waiting,
    };
    DeleteLedgerRequest(it, on_ledger) => Action::Delete { force: it.force };
    ResumeLedgerRequest(it, on_ledger) => Action::Resume(match it.basis {
        Some(resume_ledger_request::Basis::Claimed(true)) => Basis::Claimed,
        Some(resume_ledger_request::Basis::Margin(count)) => Basis::Margin(count),
        _ => return Err(invalid("no basis for resuming was given; set claimed or margin")),
    });
    ImportRequest(it, import, dry if is_check(it)) => Action::Import(it.fingerprint, match &it.step {
        Some(Step::Begin(begin)) => ImportStep::Begin {
            ranges: extents(&begin.ranges)?,
            delay: duration("reuse_delay", begin.reuse_delay)?.unwrap_or(Settings::default().delay),
            lists_handles: begin.lists_handles,
        },
        Some(Step::Claim(claim)) => ImportStep::Claim(extents(&claim.extents)?),
        Some(Step::Finish(_)) => ImportStep::Finish,
        None => return Err(invalid("no step was given; set begin, claim or finish")),
    });

    StartOwnerRequest(it, on_owner) => {
        Action::Owner(OwnerAction::Start { lease: duration("lease", it.lease)? })
    };
    ReconcileRequest(it, as_owner, dry if it.dry_run) => Action::Owner(OwnerAction::Reconcile {
        in_use: named(&it.in_use)?,
        window: it.window.map_or(Ok(Extent::ALL), |window| extent(window.first, window.last))?,
    });
    RenewLeaseRequest(_it, renewal) => Action::Owner(OwnerAction::Renew);
    TransferRequest(it, forcible) => Action::Owner(OwnerAction::Transfer {
        handles: match it.all {
            false => Some(named(&it.grants)?),
            true if it.grants.is_empty() => None,
            true => return Err(invalid("both grants and all are given; give one of them")),
        },
        to: name("owner", &it.to)?,
    });
    ReleaseAllRequest(it, forcible) => match it.owner.is_empty() == it.whole_ledger {
        true => Action::Owner(OwnerAction::ReleaseAll),
        false => return Err(invalid("say whose handles to release; set owner or whole_ledger")),
    };
    SetQuotaRequest(it, on_owner) => Action::Owner(OwnerAction::SetQuota(it.quota));
    DeleteOwnerRequest(_it, on_owner) => Action::Owner(OwnerAction::Delete);

    GetOrAllocateRequest(it, as_owner) => binding(BindingAction::GetOrAllocate {
        key: Bytes::copy_from_slice(&it.key),
        value: Bytes::copy_from_slice(&it.value),
        parent: parent(it.parent, it.parent_generation)?,
        acquire: it.acquire,
        signing: signing(it.with_token, &it.export)?,
    });
    BindRequest(it, as_owner) => binding(BindingAction::Bind {
        handle: one("handle", it.handle, it.generation)?,
        key: it.key.as_deref().map(Bytes::copy_from_slice),
        value: it.value.as_deref().map(Bytes::copy_from_slice),
        parent: match parent(it.parent.unwrap_or(0), it.parent_generation)? {
            None => it.parent.map(|_| None),
            parent => Some(parent),
        },
    });
    AcquireRequest(it, as_owner) => {
        binding(BindingAction::Acquire(one("handle", it.handle, it.generation)?))
    };
    ReleaseRequest(it, as_owner) => {
        binding(BindingAction::Release(one("handle", it.handle, it.generation)?))
    };

    RotateKeyRequest(_it, on_store) => Action::RotateKey(Secret(rand::random()));
    RetireKeyRequest(it, on_store) => Action::RetireKey(it.key_id);

    CreateExportRequest(it, on_ledger) => {
        export(&it.export, ExportAction::Create(rules(it.rules.as_ref())?))?
    };
    UpdateExportRequest(it, on_ledger) => {
        export(&it.export, ExportAction::Update(rules(it.rules.as_ref())?))?
    };
    DeleteExportRequest(it, on_ledger) => export(&it.export, ExportAction::Delete)?;
}

fn is_check(import: &proto::ImportRequest) -> bool {
    matches!(&import.step, Some(Step::Begin(begin)) if begin.check_only)
}

fn binding(action: BindingAction) -> Action {
    Action::Binding(Box::new(action))
}

fn export(text: &str, action: ExportAction) -> Result<Action, Status> {
    Ok(Action::Export(name("export", text)?.unwrap_or_default(), action))
}

fn digest<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut hasher = Sha256::new();
    for field in fields {
        hasher.update((field.len() as u32).to_le_bytes());
        hasher.update(field);
    }
    let whole = hasher.finalize();
    std::array::from_fn(|index| whole[index])
}
