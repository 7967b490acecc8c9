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
        Action, Actor, Basis, BindingAction, CallerId, ExportAction, ImportStep, OwnerAction,
        Request, RequestId, SessionAction, SessionId, Settings, UnixSeconds,
    },
    proto::{self, import_request::Step, resume_ledger_request},
    server::access::Caller,
    store::backup::unix_nanos,
    token::Secret,
};

const MAX_REQUEST_ID_BYTES: usize = 128;

/// The fields of a change that are not about what it does.
#[derive(Default)]
pub struct Envelope {
    /// `None` if the caller needs no right to any ledger.
    ledger: Option<String>,
    owner: Option<Actor>,
    id: String,
    sequence: Option<proto::Sequence>,
}

/// A request that changes something.
pub trait ChangeMessage: Message + Sized {
    /// Part of the stored fingerprints of requests, so it never changes.
    const NAME: &str;

    /// Clears the envelope's fields except the owner's, so that they stay out of the fingerprint.
    fn take_envelope(&mut self) -> Result<Envelope, Status>;

    fn action(&self) -> Result<Action, Status>;

    /// Whether it asks only what the change would give.
    fn is_dry_run(&self) -> bool {
        false
    }

    /// Also returns the request id as it was written, for `refusal`.
    fn into_request(mut self, caller: &Caller) -> Result<(Request, String), Status> {
        let mut envelope = self.take_envelope()?;
        let ledger = envelope.ledger.take().map(|name| ledger_name(name, caller)).transpose()?;
        check_length("request_id", &envelope.id, MAX_REQUEST_ID_BYTES)?;
        let request = Request::plain(ledger.unwrap_or_default(), self.action()?);
        // A field added later encodes to nothing while unset, so fingerprints survive an upgrade.
        envelope.complete(request, caller, &|ledger| {
            digest(&[Self::NAME.as_bytes(), ledger.as_bytes(), &self.encode_to_vec()])
        })
    }
}

impl Envelope {
    fn complete(
        self,
        mut request: Request,
        caller: &Caller,
        fingerprint: &dyn Fn(&str) -> [u8; 8],
    ) -> Result<(Request, String), Status> {
        let (Self { owner, id, sequence: message, .. }, name) = (self, caller.name.as_deref());
        match message {
            Some(_) if !id.is_empty() => {
                return Err(invalid(
                    "both a request_id and a sequence are given; give one of them",
                ));
            }
            Some(message) => {
                request.sequence = Some(sequence(message, fingerprint(&request.ledger))?)
            }
            None if id.is_empty() => {}
            None => {
                let key = match name {
                    Some(name) => digest(&[name.as_bytes(), id.as_bytes()]),
                    None => digest(&[id.as_bytes()]),
                };
                request.id = Some(RequestId { key, fingerprint: fingerprint(&request.ledger) });
            }
        }
        (request.owner, request.caller) = (owner, name.map(CallerId::new).unwrap_or_default());
        caller.admit(&mut request)?;
        if request.owner.is_some() {
            request.received_at = UnixSeconds(unix_nanos() / 1_000_000_000);
        }
        Ok((request, id))
    }
}

/// Which of `ledger`, `request_id`, `sequence`, `owner`, `incarnation` and `force` a message has.
macro_rules! envelope {
    (on_store, $it:ident) => {
        Envelope {
            ledger: Some(String::new()),
            owner: None,
            id: mem::take(&mut $it.request_id),
            sequence: $it.sequence.take(),
        }
    };
    (on_ledger, $it:ident) => {
        Envelope { ledger: Some(mem::take(&mut $it.ledger)), ..envelope!(on_store, $it) }
    };
    (on_owner, $it:ident) => {
        Envelope { owner: actor(&$it.owner, 0)?, ..envelope!(on_ledger, $it) }
    };
    (as_owner, $it:ident) => {
        Envelope { owner: actor(&$it.owner, $it.incarnation)?, ..envelope!(on_ledger, $it) }
    };
    (forcible, $it:ident) => {{
        let Envelope { ledger, owner, id, sequence } = envelope!(as_owner, $it);
        let owner = owner.map(|owner| Actor { is_forced: $it.force, ..owner });
        Envelope { ledger, owner, id, sequence }
    }};
    (renewal, $it:ident) => {
        Envelope { owner: actor(&$it.owner, $it.incarnation)?, ..envelope!(repeatable, $it) }
    };
    (repeatable, $it:ident) => {
        Envelope {
            ledger: Some(mem::take(&mut $it.ledger)),
            owner: actor(&$it.owner, 0)?,
            ..Envelope::default()
        }
    };
    (bare, $it:ident) => {{
        let _ = $it;
        Envelope::default()
    }};
}

#[cfg(any(test, fuzzing))]
type Parser = fn(Bytes, &Caller) -> Result<Request, Status>;

macro_rules! change_messages {
    ($($message:ident($it:ident, $envelope:ident $(, dry if $is_dry:expr)?) => $action:expr;)*) => {
        /// Every change by its name, for the fuzzer.
        #[cfg(any(test, fuzzing))]
        pub const PARSERS: &[(&str, Parser)] = &[$((stringify!($message), |bytes, caller| {
            let message: proto::$message = crate::server::transport::grpc::decode(bytes)?;
            Ok(message.into_request(caller)?.0)
        })),*];
    $(
        impl ChangeMessage for proto::$message {
            const NAME: &str = stringify!($message);

            fn take_envelope(&mut self) -> Result<Envelope, Status> {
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
        reserved: extents(&it.reserved)?,
        settings: Settings {
            delay: duration("reuse_delay", it.reuse_delay)?.unwrap_or(Settings::default().delay),
            order: order(it.order)?,
            cutoff: it.cutoff,
        },
        paused: it.paused,
    };
    AllocateRequest(it, as_owner) => Action::Allocate(
        selection(it.count, &it.within, shape(it.partial, it.contiguous, it.align)?)?,
        signing(it.with_tokens, &it.export, it.key_id)?,
    );
    FreeRequest(it, as_owner) => Action::Free(named(&it.grants)?);
    ClaimRequest(it, as_owner) => Action::Claim { extents: extents(&it.extents)?, adopt: it.adopt };
    AddRangesRequest(it, on_ledger) => Action::AddRanges(extents(&it.ranges)?);
    RemoveRangesRequest(it, on_ledger) => Action::RemoveRanges(extents(&it.ranges)?);
    ReserveRequest(it, on_ledger) => Action::Reserve(extents(&it.ranges)?);
    UnreserveRequest(it, on_ledger) => Action::Unreserve(extents(&it.ranges)?);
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
    ImportRequest(it, repeatable, dry if it.is_check()) => Action::Import(it.fingerprint, match &it.step {
        Some(Step::Begin(begin)) => ImportStep::Begin {
            ranges: extents(&begin.ranges)?,
            delay: duration("reuse_delay", begin.reuse_delay)?.unwrap_or(Settings::default().delay),
            lists_handles: begin.lists_handles,
        },
        Some(Step::Claim(claim)) => ImportStep::Claim(extents(&claim.extents)?),
        Some(Step::Finish(finish)) => ImportStep::Finish { hold: finish.hold },
        None => return Err(invalid("no step was given; set begin, claim or finish")),
    });

    OpenSessionRequest(_it, repeatable) => {
        Action::Session(SessionAction::Open(SessionId(rand::random_range(1..=u64::MAX))))
    };
    CloseSessionRequest(it, bare) => Action::Session(SessionAction::Close(SessionId(it.session)));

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
        signing: signing(it.with_token, &it.export, it.key_id)?,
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
