//! Reading the fields of request messages as the ledger's own types. Each is checked here, once.

use std::time::Duration;

use tonic::Status;

use super::status::refuse;
use crate::{
    extent::{Extent, Generation, Grant, List, MAX_EXTENTS, Named, Order},
    ledger::{
        Actor, DEFAULT_LEDGER, MAX_NAME_BYTES, MAX_RECEIVED_RANGES, NewRules, Presented, Selection,
        Sequence, SessionId, Shape, Signing,
    },
    proto::{self, ErrorReason},
    server::access::Caller,
    text::address::client_address,
};

type Result<T> = std::result::Result<T, Status>;

pub fn invalid(message: impl Into<String>) -> Status {
    refuse(ErrorReason::InvalidField, message)
}

/// The start of some text that may be very long, quoted.
pub fn excerpt(text: &str) -> String {
    let start: String = text.chars().take(48).collect();
    format!("{start:?}{}", if start.len() < text.len() { "..." } else { "" })
}

pub fn check_length(field: &str, text: &str, limit: usize) -> Result<()> {
    if text.len() <= limit {
        return Ok(());
    }
    let (start, length) = (excerpt(text), text.len());
    Err(invalid(format!("{field} {start} is {length} bytes long; the limit is {limit}")))
}

/// The one way from a message to a ledger, so that no call can leave out the caller's limits.
pub fn ledger_name(name: String, caller: &Caller) -> Result<String> {
    check_length("ledger name", &name, MAX_NAME_BYTES)?;
    let name = if name.is_empty() { DEFAULT_LEDGER.into() } else { name };
    caller.require_ledger(&name).map(|()| name)
}

/// The name of an owner or an export. `None` if it is empty.
pub fn name(field: &str, text: &str) -> Result<Option<String>> {
    check_length(field, text, MAX_NAME_BYTES)?;
    Ok((!text.is_empty()).then(|| text.into()))
}

pub fn actor(owner: &str, incarnation: u64) -> Result<Option<Actor>> {
    match name("owner", owner)? {
        None if incarnation > 0 => Err(invalid(format!(
            "incarnation {incarnation} is given with no owner; name the owner"
        ))),
        name => Ok(name.map(|name| Actor { name, incarnation, is_forced: false })),
    }
}

pub fn signing(is_wanted: bool, export: &str, key_id: u32) -> Result<Option<Signing>> {
    let (export, key) = (name("export", export)?, Some(key_id).filter(|&id| id > 0));
    let given = export.as_ref().map(|name| format!("export {name:?}"));
    match given.or(key.map(|id| format!("key {id}"))) {
        Some(given) if !is_wanted => {
            Err(invalid(format!("{given} is given, but no token is asked for; ask for one")))
        }
        _ => Ok(is_wanted.then_some(Signing { export, key, confined_to: None })),
    }
}

pub fn shape(partial: bool, contiguous: bool, align: u64) -> Result<Shape> {
    match (partial, contiguous, align) {
        (_, false, 1..) => Err(invalid(format!(
            "align {align} is given, but no contiguous block is asked for; ask for one"
        ))),
        (false, false, 0) => Ok(Shape::Any),
        (true, false, 0) => Ok(Shape::Partial),
        (true, true, _) => {
            Err(invalid("a contiguous block cannot be partial; ask for one of them"))
        }
        (false, true, 0) => Ok(Shape::Block { align: 1 }),
        (false, true, _) if align.is_power_of_two() => Ok(Shape::Block { align }),
        _ => Err(invalid(format!("align {align} is not a power of two; use 1, 2, 4, 8 and so on"))),
    }
}

pub fn selection(count: u64, within: &[proto::Extent], shape: Shape) -> Result<Selection> {
    Ok(Selection { count, within: extents(within)?, shape })
}

pub fn sequence(message: proto::Sequence, fingerprint: [u8; 8]) -> Result<Sequence> {
    let proto::Sequence { session, number, received_through, also_received } = message;
    let ranges = also_received.len();
    if session == 0 || number == 0 {
        let field = if session == 0 { "session" } else { "number" };
        return Err(invalid(format!(
            "the sequence's {field} is 0; give the session from OpenSession, and numbers from 1 on"
        )));
    } else if ranges > MAX_RECEIVED_RANGES {
        return Err(invalid(format!(
            "also_received has {ranges} ranges, and the limit is {MAX_RECEIVED_RANGES}; send fewer"
        )));
    }
    let received = Extent::new(1, received_through).into_iter().chain(extents(&also_received)?);
    let sequence =
        Sequence { session: SessionId(session), number, fingerprint, received: received.collect() };
    if sequence.received.iter().any(|it| (it.first..=it.last).contains(&number)) {
        return Err(invalid(format!(
            "change {number} acknowledges its own reply; acknowledge only those that have come"
        )));
    }
    Ok(sequence)
}

pub fn list(state: i32) -> Result<List> {
    let list = proto::HandleState::try_from(state).ok().and_then(proto::HandleState::list);
    list.ok_or_else(|| {
        invalid(format!(
            "state {state} is not a list; use FREE, ALLOCATED, RECENTLY_FREED or OVERFLOW"
        ))
    })
}

pub fn order(number: i32) -> Result<Order> {
    let order = proto::Order::try_from(number).map(Order::from);
    order.map_err(|_| {
        invalid(format!("order {number} is unknown; use HIGHEST_FIRST or LOWEST_FIRST"))
    })
}

pub fn duration(field: &str, message: Option<prost_types::Duration>) -> Result<Option<Duration>> {
    let Some(prost_types::Duration { seconds, nanos }) = message else { return Ok(None) };
    match (u64::try_from(seconds), u32::try_from(nanos)) {
        (Ok(seconds), Ok(nanos @ ..1_000_000_000)) => Ok(Some(Duration::new(seconds, nanos))),
        _ => Err(invalid(format!(
            "a {field} of {seconds} s and {nanos} ns is negative or malformed; give 0 or more"
        ))),
    }
}

pub fn extent(first: u64, last: u64) -> Result<Extent> {
    Extent::new(first, last).map_err(|error| refuse(ErrorReason::InvalidRange, error.to_string()))
}

fn each<M, T>(messages: &[M], read: impl Fn(&M) -> Result<T>) -> Result<Vec<T>> {
    if messages.len() > MAX_EXTENTS {
        let count = messages.len();
        let message =
            format!("the request has {count} extents, and the limit is {MAX_EXTENTS}; split it");
        return Err(refuse(ErrorReason::RequestTooLarge, message));
    }
    messages.iter().map(read).collect()
}

pub fn extents(messages: &[proto::Extent]) -> Result<Vec<Extent>> {
    each(messages, |message| extent(message.first, message.last))
}

pub fn named(messages: &[proto::Grant]) -> Result<Vec<Named>> {
    each(messages, |message| {
        let generation = Generation::new(message.generation);
        Ok(Named { extent: extent(message.first, message.last)?, generation })
    })
}

/// Handles to sign. No handle is allocated with generation 0, so that is refused as any other is.
pub fn exact(messages: &[proto::Grant]) -> Result<Vec<Grant>> {
    each(messages, |&proto::Grant { first, last, generation }| {
        let extent = extent(first, last)?;
        let message = || format!("no generation is given for {extent}; a token needs the live one");
        let generation = Generation::new(generation);
        Ok(Grant::new(
            extent,
            generation.ok_or_else(|| refuse(ErrorReason::StaleGeneration, message()))?,
        ))
    })
}

pub fn one(field: &str, handle: u64, generation: u64) -> Result<Named> {
    let extent = Extent::new(handle, handle);
    let extent = extent.map_err(|_| invalid(format!("{field} is 0, which is never a handle")))?;
    Ok(Named { extent, generation: Generation::new(generation) })
}

pub fn parent(handle: u64, generation: u64) -> Result<Option<Named>> {
    (handle > 0 || generation > 0).then(|| one("parent", handle, generation)).transpose()
}

pub fn rules(message: Option<&proto::ExportRules>) -> Result<Box<NewRules>> {
    let message =
        message.ok_or_else(|| invalid("the export has no rules; give at least a root"))?;
    let network = |text: &String| {
        text.parse().map_err(|why| invalid(format!("network {} {why}", excerpt(text))))
    };
    Ok(Box::new(NewRules {
        root: one("root", message.root, message.root_generation)?,
        networks: message.networks.iter().map(network).collect::<Result<_>>()?,
        read_only: message.read_only,
        subtree_check: message.subtree_check,
    }))
}

pub fn presented(message: proto::VerifyTokenRequest) -> Result<Presented> {
    let proto::VerifyTokenRequest { token, client_address: text, write } = message;
    let client = (!text.is_empty()).then(|| client_address(&text)).transpose();
    let client =
        client.map_err(|why| invalid(format!("client_address {} {why}", excerpt(&text))))?;
    Ok(Presented { token, client, write })
}
