//! Why a call failed.

use std::{error::Error as StdError, fmt, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use tonic::{Code, Status};
use tonic_types::StatusExt;

use crate::proto::{ErrorReason, ItemError, largest_block};

/// A failed call. Its text says what was refused and what to do next.
///
/// If it failed on the way, its [`source`](StdError::source) leads to the error of the transport,
/// of TLS or of decoding. A refusal by the server has none.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    message: String,
    retry_after: Option<Duration>,
    largest_free_block: Option<u64>,
    in_doubt: bool,
    /// Set if it came from a ledger, rather than from the way there.
    reason: Option<ErrorReason>,
    /// It is only ever read, so a panic cannot leave it half changed.
    source: Option<Arc<AssertUnwindSafe<Box<dyn StdError + Send + Sync>>>>,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl StdError for Error {
    fn source(&self) -> Option<&(dyn StdError + 'static)> {
        Some(&*self.source.as_ref()?.0)
    }
}

/// What kind of failure an [`Error`] is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request, or the address, is not valid whatever the state of the ledger.
    InvalidRequest,
    /// The request id was already used for a different request.
    RequestIdReused,
    /// There is no ledger of that name.
    LedgerNotFound,
    /// There already is a ledger of that name.
    LedgerExists,
    /// Too few handles are free. See [`Error::retry_after`].
    Exhausted,
    /// The request, its reply or its result would be over one of the server's limits.
    LimitReached,
    /// The server's disk is full. Reads still work.
    DiskFull,
    /// A handle that the call names is not allocated.
    NotAllocated,
    /// A handle that the call names has been allocated again since.
    StaleGeneration,
    /// A handle to be claimed or removed is not free.
    NotFree,
    /// The ledger already covers a handle to be added, or would be left with none.
    RangeConflict,
    /// The ledger to be deleted has handles allocated.
    LedgerInUse,
    /// The ledger allocates nothing until it is resumed after a restore, or its import is whole.
    Paused,
    /// The call is only for a paused ledger.
    NotPaused,
    /// The address leads to another store than the one this client knows.
    WrongStore,
    /// The server could not be reached, or was overloaded or stopping, or its cluster has no leader.
    Unavailable,
    /// The server did not answer before the deadline.
    Timeout,
    /// The pool has been closed.
    PoolClosed,
    /// There is no owner of that name.
    OwnerNotFound,
    /// The owner to be deleted holds handles.
    OwnerInUse,
    /// A handle is not held by the owner that the call was made as.
    NotOwner,
    /// The owner would hold more handles than its quota.
    QuotaExceeded,
    /// The call was not made as the owner's running incarnation.
    StaleIncarnation,
    /// The owner's lease ran out, and its handles were freed.
    LeaseLost,
    /// The owner's lease could not be renewed in time, and may have run out.
    LeaseInDoubt,
    /// The owner that handles were to be given to has lost its lease.
    ReceiverLapsed,
    /// Another handle has the key.
    KeyExists,
    /// The handle would be its own ancestor.
    Cycle,
    /// There is no export of that name.
    ExportNotFound,
    /// There already is an export of that name.
    ExportExists,
    /// The store has no signing key with that id.
    SigningKeyNotFound,
    /// The key to be retired is the one that signs.
    SigningKeyInUse,
    /// The server does not know the caller, or it needs TLS.
    Unauthenticated,
    /// The caller's role or limits do not allow the call.
    PermissionDenied,
    /// A member cannot be added to the cluster, or removed from it, as things stand.
    MembershipRefused,
    /// Anything else, such as a refusal that is newer than this client.
    Other,
    // New kinds come last, so that each keeps its number.
    /// The format cannot be raised while a server is down, or runs too old a release.
    UpgradeRefused,
    /// The store's format, or the server's release, is too old for this.
    UpgradeNeeded,
    /// The client's session ended while the change was unanswered, so its outcome cannot be learned.
    SessionEnded,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            retry_after: None,
            largest_free_block: None,
            in_doubt: false,
            reason: None,
            source: None,
        }
    }

    pub(super) fn caused_by(self, source: impl StdError + Send + Sync + 'static) -> Self {
        Self { source: Some(Arc::new(AssertUnwindSafe(Box::new(source)))), ..self }
    }

    pub(super) fn invalid(message: String) -> Self {
        Self::new(ErrorKind::InvalidRequest, message)
    }

    /// What kind of failure this is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// For [`ErrorKind::Exhausted`]: when freed handles come back. `None` if none are waiting. For
    /// [`ErrorKind::LimitReached`]: when there is room for another request id, if that is the limit.
    pub fn retry_after(&self) -> Option<Duration> {
        self.retry_after
    }

    /// For a contiguous allocation that found no block: the most adjacent handles that are free in
    /// its ranges, whatever their alignment.
    pub fn largest_free_block(&self) -> Option<u64> {
        self.largest_free_block
    }

    /// Whether the change may have been made although no reply came. If not, nothing changed.
    pub fn may_have_applied(&self) -> bool {
        self.in_doubt
    }

    pub(super) fn in_doubt(self, in_doubt: bool) -> Self {
        Self { in_doubt, ..self }
    }

    /// Whether the server could not serve the call at all, or not in time.
    pub(crate) fn is_unanswered(&self) -> bool {
        matches!(self.kind, ErrorKind::Unavailable | ErrorKind::Timeout)
    }

    /// Whether a server sent it, with a reason. If not, the call failed on the way or in this
    /// client.
    pub(super) fn is_refusal(&self) -> bool {
        self.reason.is_some()
    }

    pub(super) fn reason(&self) -> Option<ErrorReason> {
        self.reason
    }

    /// The error for a server that has ignored, or does not know, something that release 0.2 added.
    pub(super) fn old_server(what: &str) -> Self {
        let message = format!(
            "the server runs release 0.1, which has no {what}; restart it with this release \
             (see docs/upgrading.md)"
        );
        Self::new(ErrorKind::UpgradeNeeded, message)
    }

    /// Whether the store decided the request itself. If not, this says nothing about earlier tries,
    /// and another may end differently.
    pub(super) fn was_decided(&self) -> bool {
        use ErrorKind::{PermissionDenied, SessionEnded, Unauthenticated, Unavailable, WrongStore};
        !matches!(
            self.kind,
            Unavailable | WrongStore | Unauthenticated | PermissionDenied | SessionEnded
        )
    }

    /// The same error for a read, which is never in doubt because it changes nothing.
    pub(super) fn of_read(self) -> Self {
        self.in_doubt(false)
    }

    pub(super) fn runtime_gone() -> Self {
        let message = "the runtime that the client was connected on has shut down; connect again";
        Self::new(ErrorKind::Other, message).in_doubt(true)
    }

    pub(super) fn malformed_reply(what: &str) -> Self {
        let message = format!("the server's reply is not valid: {what}");
        Self { in_doubt: true, ..Self::new(ErrorKind::Other, message) }
    }

    pub(super) fn from_status(status: &Status, address: &str) -> Self {
        let details = status.get_error_details();
        let Some(info) = details.error_info() else {
            return Self::from_transport(status, address).caused_by(status.clone());
        };
        let reason = ErrorReason::from_str_name(&info.reason).unwrap_or_default();
        let retry_after = details.retry_info().and_then(|info| info.retry_delay);
        let largest_free_block = largest_block(info);
        Self {
            retry_after,
            largest_free_block,
            ..Self::refusal(status.code(), reason, status.message())
        }
    }

    pub(super) fn from_item(item: ItemError) -> Self {
        let retry_after = item.retry_after.and_then(|wait| wait.try_into().ok());
        let largest_free_block = item.largest_free_block;
        Self {
            retry_after,
            largest_free_block,
            ..Self::refusal(item.code.into(), item.reason(), &item.message)
        }
    }

    fn refusal(code: Code, reason: ErrorReason, message: &str) -> Self {
        let kind = if code == Code::Unavailable { ErrorKind::Unavailable } else { kind_of(reason) };
        let in_doubt = matches!(kind, ErrorKind::Unavailable | ErrorKind::Timeout)
            && !matches!(reason, ErrorReason::Overloaded | ErrorReason::NoLeader);
        Self { in_doubt, reason: Some(reason), ..Self::new(kind, message) }
    }

    /// Whatever ended a stream, its unanswered changes are in doubt and worth sending again.
    pub(super) fn broken_stream(status: &Status, address: &str) -> Self {
        Self { kind: ErrorKind::Unavailable, in_doubt: true, ..Self::from_status(status, address) }
    }

    /// A status without a reason did not come from a ledger's handler.
    fn from_transport(status: &Status, address: &str) -> Self {
        let mut cause: &dyn StdError = status;
        let mut never_sent = false;
        while let Some(deeper) = cause.source() {
            never_sent |= deeper.is::<tonic::ConnectError>();
            cause = deeper;
        }
        let cause: String =
            if status.source().is_none() { status.message().into() } else { cause.to_string() };
        // What rustls says when the answer to its greeting is not TLS.
        let hint =
            if cause.contains("corrupt message") { "; the server may not use TLS" } else { "" };
        match status.code() {
            // A broken connection surfaces as any of these, depending on when it broke.
            Code::Unavailable
            | Code::Unknown
            | Code::Cancelled
            | Code::Internal
            | Code::ResourceExhausted => Self {
                in_doubt: !never_sent,
                ..Self::new(
                    ErrorKind::Unavailable,
                    format!("cannot reach {address}: {cause}{hint}"),
                )
            },
            code => {
                let message =
                    format!("{address} did not answer as a trove-ledger ({code:?}) {cause}");
                Self { in_doubt: true, ..Self::new(ErrorKind::Other, message.trim_end()) }
            }
        }
    }
}

fn kind_of(reason: ErrorReason) -> ErrorKind {
    use ErrorReason::*;
    match reason {
        InvalidField | InvalidRange | MalformedRequest => ErrorKind::InvalidRequest,
        RequestIdReused => ErrorKind::RequestIdReused,
        LedgerNotFound => ErrorKind::LedgerNotFound,
        LedgerExists => ErrorKind::LedgerExists,
        HandlesExhausted => ErrorKind::Exhausted,
        RequestTooLarge | ReplyTooLarge | LimitReached | TooManyReplies => ErrorKind::LimitReached,
        DiskFull => ErrorKind::DiskFull,
        NotAllocated => ErrorKind::NotAllocated,
        StaleGeneration => ErrorKind::StaleGeneration,
        NotFree => ErrorKind::NotFree,
        AlreadyCovered | LastRange => ErrorKind::RangeConflict,
        LedgerInUse => ErrorKind::LedgerInUse,
        LedgerPaused => ErrorKind::Paused,
        LedgerNotPaused => ErrorKind::NotPaused,
        WrongStore => ErrorKind::WrongStore,
        Unauthenticated => ErrorKind::Unauthenticated,
        PermissionDenied => ErrorKind::PermissionDenied,
        OwnerNotFound => ErrorKind::OwnerNotFound,
        OwnerInUse => ErrorKind::OwnerInUse,
        NotOwner => ErrorKind::NotOwner,
        QuotaExceeded => ErrorKind::QuotaExceeded,
        StaleIncarnation => ErrorKind::StaleIncarnation,
        LeaseLost => ErrorKind::LeaseLost,
        ReceiverLapsed => ErrorKind::ReceiverLapsed,
        KeyExists => ErrorKind::KeyExists,
        Cycle => ErrorKind::Cycle,
        ExportNotFound => ErrorKind::ExportNotFound,
        ExportExists => ErrorKind::ExportExists,
        SigningKeyNotFound => ErrorKind::SigningKeyNotFound,
        SigningKeyInUse => ErrorKind::SigningKeyInUse,
        MembershipRefused => ErrorKind::MembershipRefused,
        UpgradeRefused => ErrorKind::UpgradeRefused,
        UpgradeNeeded => ErrorKind::UpgradeNeeded,
        SessionEnded => ErrorKind::SessionEnded,
        Overloaded | ShuttingDown | NoLeader | LeaderLost | ReplyDropped => ErrorKind::Unavailable,
        DeadlineExceeded => ErrorKind::Timeout,
        Unspecified | AlreadyAcknowledged | ReaderTooSlow | NotImplemented => ErrorKind::Other,
    }
}

#[cfg(test)]
mod tests {
    use std::panic::{RefUnwindSafe, UnwindSafe};

    use super::*;
    use crate::{client::transport::calls::decode, proto::FreeResponse};

    #[test]
    fn an_error_with_a_source_can_be_cloned_and_cross_threads_and_panics() {
        fn passed_on<T: Clone + Send + Sync + Unpin + UnwindSafe + RefUnwindSafe>(it: &T) -> T {
            it.clone()
        }
        let error = passed_on(&decode::<FreeResponse>(vec![0xff].into()).unwrap_err());
        assert!(error.source().unwrap().is::<prost::DecodeError>());
    }
}
