//! Failures as gRPC statuses: each has a reason, and each reason has one code.

use std::collections::HashMap;

use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

use crate::{
    cluster::Refused,
    engine::Failure,
    ledger::Refusal,
    proto::{ErrorReason, LARGEST_BLOCK_KEY},
};

const DOMAIN: &str = "trove.ledger";

pub fn refuse(reason: ErrorReason, message: impl Into<String>) -> Status {
    status(reason, message.into(), None)
}

/// The failure of a change. The ledger knows request ids only as digests, so it cannot name one.
pub fn refusal(failure: Failure, request_id: &str) -> Status {
    match failure {
        Failure::Refused(refusal @ Refusal::RequestIdReused) => {
            refuse(reason(&refusal), format!("request id {request_id:?} {refusal}"))
        }
        other => other.into(),
    }
}

pub fn reason_of(status: &Status) -> Option<ErrorReason> {
    ErrorReason::from_str_name(&status.get_details_error_info()?.reason)
}

pub fn no_such_call() -> Status {
    refuse(ErrorReason::NotImplemented, "this server has no such call; list them by reflection")
}

fn status(reason: ErrorReason, message: String, refusal: Option<&Refusal>) -> Status {
    let mut metadata = HashMap::new();
    if let Some(Refusal::NoBlock { largest, .. }) = refusal {
        metadata.insert(LARGEST_BLOCK_KEY.into(), largest.to_string());
    }
    let mut details = ErrorDetails::with_error_info(reason.as_str_name(), DOMAIN, metadata);
    if let Some(wait) = refusal.and_then(Refusal::retry_after) {
        details.set_retry_info(Some(wait));
    }
    Status::with_error_details(code(reason), message, details)
}

fn code(reason: ErrorReason) -> Code {
    use ErrorReason::*;
    match reason {
        Unspecified => Code::Unknown,
        InvalidField | InvalidRange | RequestTooLarge | RequestIdReused | MalformedRequest => {
            Code::InvalidArgument
        }
        LedgerNotFound | OwnerNotFound | ExportNotFound | SigningKeyNotFound => Code::NotFound,
        LedgerExists | ExportExists | KeyExists => Code::AlreadyExists,
        HandlesExhausted | ReplyTooLarge | LimitReached | DiskFull | QuotaExceeded
        | TooManyReplies => Code::ResourceExhausted,
        NotAllocated | StaleGeneration | NotFree | AlreadyCovered | LastRange | LedgerInUse
        | LedgerPaused | LedgerNotPaused | WrongStore | NotOwner | StaleIncarnation | LeaseLost
        | OwnerInUse | Cycle | ReceiverLapsed | SigningKeyInUse | MembershipRefused
        | UpgradeRefused | UpgradeNeeded | SessionEnded | AlreadyAcknowledged => {
            Code::FailedPrecondition
        }
        Overloaded | ShuttingDown | NoLeader | LeaderLost | ReplyDropped => Code::Unavailable,
        DeadlineExceeded => Code::DeadlineExceeded,
        Unauthenticated => Code::Unauthenticated,
        PermissionDenied => Code::PermissionDenied,
        ReaderTooSlow => Code::Aborted,
        NotImplemented => Code::Unimplemented,
    }
}

fn reason(refusal: &Refusal) -> ErrorReason {
    match refusal {
        Refusal::Zero(_)
        | Refusal::BadName(..)
        | Refusal::InvisibleName(..)
        | Refusal::DelayTooLong(_)
        | Refusal::BadLease(_)
        | Refusal::NeverIssued { .. }
        | Refusal::EmptyKey
        | Refusal::TooLong(..) => ErrorReason::InvalidField,
        Refusal::NoExtents
        | Refusal::Overlap(..)
        | Refusal::NotCovered(_)
        | Refusal::OutsideWindow(..) => ErrorReason::InvalidRange,
        Refusal::RequestIdReused | Refusal::NumberReused(_) => ErrorReason::RequestIdReused,
        Refusal::TooManyPinned { .. } | Refusal::TooManyUnacknowledged(_) => {
            ErrorReason::TooManyReplies
        }
        Refusal::SessionEnded(_) => ErrorReason::SessionEnded,
        Refusal::Acknowledged(_) => ErrorReason::AlreadyAcknowledged,
        Refusal::NeedsUpgrade(..) => ErrorReason::UpgradeNeeded,
        Refusal::NoSuchLedger(_) => ErrorReason::LedgerNotFound,
        Refusal::LedgerExists(_) | Refusal::Import(..) => ErrorReason::LedgerExists,
        Refusal::Exhausted { .. } | Refusal::NoBlock { .. } => ErrorReason::HandlesExhausted,
        Refusal::ReplyTooLarge(_) => ErrorReason::ReplyTooLarge,
        Refusal::Limit(..)
        | Refusal::TooDeep(_)
        | Refusal::TooManyDeleted
        | Refusal::TooManyRanges(_) => ErrorReason::LimitReached,
        Refusal::NotAllocated { .. } => ErrorReason::NotAllocated,
        Refusal::StaleGeneration { .. } => ErrorReason::StaleGeneration,
        Refusal::NotFree { .. } => ErrorReason::NotFree,
        Refusal::AlreadyCovered(_) => ErrorReason::AlreadyCovered,
        Refusal::LastRange => ErrorReason::LastRange,
        Refusal::InUse(_) => ErrorReason::LedgerInUse,
        Refusal::Paused | Refusal::Importing | Refusal::Reshaped | Refusal::Owned => {
            ErrorReason::LedgerPaused
        }
        Refusal::NotPaused => ErrorReason::LedgerNotPaused,
        Refusal::NoSuchOwner(_) => ErrorReason::OwnerNotFound,
        Refusal::StaleIncarnation { .. } => ErrorReason::StaleIncarnation,
        Refusal::LeaseLost(_) => ErrorReason::LeaseLost,
        Refusal::ReceiverLapsed(_) => ErrorReason::ReceiverLapsed,
        Refusal::NotOwner { .. } => ErrorReason::NotOwner,
        Refusal::Quota { .. } => ErrorReason::QuotaExceeded,
        Refusal::OwnerInUse(..) => ErrorReason::OwnerInUse,
        Refusal::KeyExists { .. } => ErrorReason::KeyExists,
        Refusal::Cycle { .. } => ErrorReason::Cycle,
        Refusal::NoSuchExport(_) => ErrorReason::ExportNotFound,
        Refusal::ExportExists(_) => ErrorReason::ExportExists,
        Refusal::TooManyTokens(_) => ErrorReason::RequestTooLarge,
        Refusal::NoSigningKey(_) => ErrorReason::SigningKeyNotFound,
        Refusal::SigningKeyInUse(_) => ErrorReason::SigningKeyInUse,
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let (reason, refusal) = match &failure {
            Failure::Refused(refusal) => (reason(refusal), Some(refusal)),
            Failure::DiskFull => (ErrorReason::DiskFull, None),
            Failure::Overloaded(_) => (ErrorReason::Overloaded, None),
            Failure::Stopping => (ErrorReason::ShuttingDown, None),
            Failure::NoLeader => (ErrorReason::NoLeader, None),
            Failure::LeaderLost => (ErrorReason::LeaderLost, None),
            Failure::Expired => (ErrorReason::DeadlineExceeded, None),
        };
        status(reason, failure.to_string(), refusal)
    }
}

impl From<Refused> for Status {
    fn from(refused: Refused) -> Self {
        match refused {
            Refused::Invalid(message) => refuse(ErrorReason::InvalidField, message),
            Refused::Precondition(message) => refuse(ErrorReason::MembershipRefused, message),
            Refused::Upgrade(why) => refuse(
                ErrorReason::UpgradeRefused,
                format!(
                    "the format cannot be raised until every member is up and runs this release \
                     ({why}); start, replace or remove those first"
                ),
            ),
            Refused::NeedsUpgrade => refuse(
                ErrorReason::UpgradeNeeded,
                "learners need format version 2; run `trove-ledger upgrade` first",
            ),
            Refused::Failed(failure) => failure.into(),
        }
    }
}
