//! Request messages into the ledger's own types. Every field is checked here, once.

use std::{mem, time::Duration};

use prost::Message;
use sha2::{Digest, Sha256};
use tonic::Status;

use super::status::refuse;
use crate::{
    extent::{Extent, Generation, List, MAX_EXTENTS, Order},
    ledger::{
        Action, Basis, DEFAULT_LEDGER, MAX_NAME_BYTES, Release, Request, RequestId, Selection,
        Settings,
    },
    proto::{self, ErrorReason, resume_ledger_request},
};

const MAX_REQUEST_ID_BYTES: usize = 128;

/// A request that changes something.
pub trait ChangeMessage: Message + Sized {
    /// Part of the stored fingerprints of requests, so it never changes.
    const NAME: &str;

    /// Takes out the ledger's name and the request id.
    fn take_envelope(&mut self) -> (String, String);

    fn action(&self) -> Result<Action, Status>;

    /// Also returns the request id as it was written, for `refusal`.
    fn into_request(mut self) -> Result<(Request, String), Status> {
        let (ledger, id) = self.take_envelope();
        let ledger = ledger_name(ledger)?;
        check_length("request_id", &id, MAX_REQUEST_ID_BYTES)?;
        let action = self.action()?;
        // A field added later encodes to nothing while unset, so fingerprints survive an upgrade.
        let digests = (!id.is_empty()).then(|| RequestId {
            key: digest(&[id.as_bytes()]),
            fingerprint: digest(&[Self::NAME.as_bytes(), ledger.as_bytes(), &self.encode_to_vec()]),
        });
        Ok((Request { ledger, action, id: digests }, id))
    }
}

macro_rules! change_messages {
    ($($message:ident($it:ident) => $action:expr;)*) => {$(
        impl ChangeMessage for proto::$message {
            const NAME: &str = stringify!($message);

            fn take_envelope(&mut self) -> (String, String) {
                (mem::take(&mut self.ledger), mem::take(&mut self.request_id))
            }

            fn action(&self) -> Result<Action, Status> {
                let $it = self;
                Ok($action)
            }
        }
    )*};
}

change_messages! {
    CreateLedgerRequest(it) => Action::Create {
        ranges: extents(&it.ranges)?,
        settings: Settings {
            delay: delay(it.reuse_delay)?.unwrap_or(Settings::default().delay),
            order: order(it.order)?,
            cutoff: it.cutoff,
        },
        paused: it.paused,
    };
    AllocateRequest(it) => Action::Allocate(selection(it.count, &it.within, it.partial)?);
    FreeRequest(it) => Action::Free(releases(&it.grants)?);
    ClaimRequest(it) => Action::Claim { extents: extents(&it.extents)?, adopt: it.adopt };
    AddRangesRequest(it) => Action::AddRanges(extents(&it.ranges)?);
    RemoveRangesRequest(it) => Action::RemoveRanges(extents(&it.ranges)?);
    UpdateLedgerRequest(it) => Action::Update {
        delay: delay(it.reuse_delay)?,
        cutoff: it.cutoff,
        shorten_waiting: it.shorten_waiting,
    };
    DeleteLedgerRequest(it) => Action::Delete { force: it.force };
    ResumeLedgerRequest(it) => Action::Resume(match it.basis {
        Some(resume_ledger_request::Basis::Claimed(true)) => Basis::Claimed,
        Some(resume_ledger_request::Basis::Margin(count)) => Basis::Margin(count),
        _ => return Err(invalid("no basis for resuming was given; set claimed or margin".into())),
    });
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

fn invalid(message: String) -> Status {
    refuse(ErrorReason::InvalidField, message)
}

fn check_length(field: &str, text: &str, limit: usize) -> Result<(), Status> {
    if text.len() <= limit {
        return Ok(());
    }
    let (start, length) = (text.chars().take(32).collect::<String>(), text.len());
    Err(invalid(format!("{field} {start:?}... is {length} bytes long; the limit is {limit}")))
}

pub fn ledger_name(name: String) -> Result<String, Status> {
    check_length("ledger name", &name, MAX_NAME_BYTES)?;
    Ok(if name.is_empty() { DEFAULT_LEDGER.into() } else { name })
}

pub fn selection(count: u64, within: &[proto::Extent], partial: bool) -> Result<Selection, Status> {
    Ok(Selection { count, within: extents(within)?, partial })
}

pub fn list(state: i32) -> Result<List, Status> {
    let list = proto::HandleState::try_from(state).ok().and_then(proto::HandleState::list);
    list.ok_or_else(|| {
        invalid(format!(
            "state {state} is not a list; use FREE, ALLOCATED, RECENTLY_FREED or OVERFLOW"
        ))
    })
}

fn order(number: i32) -> Result<Order, Status> {
    let order = proto::Order::try_from(number).map(Order::from);
    order.map_err(|_| {
        invalid(format!("order {number} is unknown; use HIGHEST_FIRST or LOWEST_FIRST"))
    })
}

fn delay(message: Option<prost_types::Duration>) -> Result<Option<Duration>, Status> {
    let Some(prost_types::Duration { seconds, nanos }) = message else { return Ok(None) };
    match (u64::try_from(seconds), u32::try_from(nanos)) {
        (Ok(seconds), Ok(nanos @ ..1_000_000_000)) => Ok(Some(Duration::new(seconds, nanos))),
        _ => Err(invalid(format!(
            "a reuse_delay of {seconds} s and {nanos} ns is negative or malformed; give 0 or more"
        ))),
    }
}

fn extent(first: u64, last: u64) -> Result<Extent, Status> {
    Extent::new(first, last).map_err(|error| refuse(ErrorReason::InvalidRange, error.to_string()))
}

fn each<M, T>(messages: &[M], read: impl Fn(&M) -> Result<T, Status>) -> Result<Vec<T>, Status> {
    if messages.len() > MAX_EXTENTS {
        let count = messages.len();
        let message =
            format!("the request has {count} extents, and the limit is {MAX_EXTENTS}; split it");
        return Err(refuse(ErrorReason::RequestTooLarge, message));
    }
    messages.iter().map(read).collect()
}

fn extents(messages: &[proto::Extent]) -> Result<Vec<Extent>, Status> {
    each(messages, |message| extent(message.first, message.last))
}

fn releases(messages: &[proto::Grant]) -> Result<Vec<Release>, Status> {
    each(messages, |message| {
        let generation = Generation::new(message.generation);
        Ok(Release { extent: extent(message.first, message.last)?, generation })
    })
}
