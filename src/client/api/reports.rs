//! What the server reports, read from its messages.

use std::time::{Duration, SystemTime};

use crate::{
    client::{Error, Result},
    extent::{Extent, Generation, Grant, List, Order},
    proto,
    token::Token,
};

/// Where a handle is.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Resolution {
    /// The list that it is on. `None` if the ledger does not cover it.
    pub list: Option<List>,
    /// Its generation, if it is allocated.
    pub generation: Option<Generation>,
    /// The name of its owner, if it has one.
    pub owner: Option<String>,
    /// Whether only a claim can take it.
    pub reserved: bool,
}

/// What is attached to an allocated handle.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Binding {
    /// The handle and its generation.
    pub grant: Grant,
    /// Its key. Empty if it has none.
    pub key: Vec<u8>,
    /// Its value. Empty if it has none.
    pub value: Vec<u8>,
    /// Its parent. `None` if it has none, or that has been freed.
    pub parent: Option<Grant>,
    /// How many references it has, which is at least 1.
    pub references: u64,
    /// The name of its owner.
    pub owner: Option<String>,
}

/// The size of one list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListStats {
    /// How many handles are on it.
    pub handles: u64,
    /// How many extents they make.
    pub extents: u64,
}

/// How much of a ledger its reuse delay T ties up.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Purgatory {
    /// T_r, the time per free. `None` when nothing is being freed.
    pub seconds_per_free: Option<f64>,
    /// N_purg, the handles waiting at once: T / T_r.
    pub handles: f64,
    /// F_purg, the same as a fraction of the ledger.
    pub fraction: f64,
}

/// A ledger's statistics.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The handles of the four lists and the reserved ones, added up.
    pub total: u64,
    /// The free list. Waiting and reserved handles are never counted here.
    pub free: ListStats,
    /// The allocated list.
    pub allocated: ListStats,
    /// The recently-freed list.
    pub recently_freed: ListStats,
    /// The overflow list.
    pub overflow: ListStats,
    /// How often the lists have rotated.
    pub rotations: u64,
    /// How long a freed handle waits at least.
    pub reuse_delay: Duration,
    /// How many handles the recently-freed list takes.
    pub cutoff: u64,
    /// Which end of the free list is allocated from.
    pub order: Order,
    /// What the next allocation is stamped with.
    pub generation: Generation,
    /// Whether the ledger is paused, after a restore or during an import.
    pub paused: bool,
    /// Handles allocated over the ledger's life. Stops at `u64::MAX`.
    pub allocated_total: u64,
    /// Handles freed over the ledger's life. Stops at `u64::MAX`.
    pub freed_total: u64,
    /// Handles allocated per second, over the last minute.
    pub allocation_rate: f64,
    /// Handles freed per second, over the last minute.
    pub free_rate: f64,
    /// The running time until the next rotation, if one is pending.
    pub next_rotation_in: Option<Duration>,
    /// When that will be by the server's wall clock, if the server keeps running.
    pub next_rotation_at: Option<SystemTime>,
    /// What the delay should tie up, at the present free rate.
    pub predicted: Purgatory,
    /// What the delay does tie up, by the waiting lists as they stand.
    pub observed: Purgatory,
    /// The time until the free list is empty at these rates. `None` if it never would be.
    pub seconds_to_exhaustion: Option<f64>,
    /// How many owners it has.
    pub owners: u64,
    /// The allocated handles that have an owner.
    pub owned: ListStats,
    /// How many leases are running.
    pub leases: u64,
    /// How many handles have a key, a value, a parent or several references.
    pub bindings: u64,
    /// The bytes of all their keys and values.
    pub binding_bytes: u64,
    /// How many exports it has.
    pub exports: u64,
    /// How many leases have run out, over the ledger's life.
    pub lapses: u64,
    /// Whether it is paused because its import is not whole.
    pub importing: bool,
    /// The reserved handles that are neither allocated nor waiting.
    pub reserved: ListStats,
    /// The most adjacent handles on the free list. `None` from release 0.1.
    pub largest_free_block: Option<u64>,
}

/// A ledger's settings and size.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct LedgerSummary {
    /// Its name.
    pub name: String,
    /// How many handles it covers.
    pub total: u64,
    /// How many of them are free.
    pub free: u64,
    /// How many of them are allocated.
    pub allocated: u64,
    /// How long a freed handle waits at least.
    pub reuse_delay: Duration,
    /// Which end of the free list is allocated from.
    pub order: Order,
    /// How many handles the recently-freed list takes.
    pub cutoff: u64,
    /// Whether it is paused, after a restore or during an import.
    pub paused: bool,
    /// The number that stands for it in tokens.
    pub number: u32,
    /// Whether it is paused because its import is not whole.
    pub importing: bool,
}

/// A store's identity, and the figures that belong to no one ledger.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StoreInfo {
    /// Drawn at random when the store was made or restored.
    pub store_id: String,
    /// The version of trove-ledger that serves it.
    pub server_version: String,
    /// The version of its files' format.
    pub format_version: u32,
    /// The newest format that the server can write. See
    /// [`Client::upgrade`](crate::Client::upgrade).
    pub newest_format_version: u32,
    /// How many commits it has made.
    pub commits: u64,
    /// The running time stored with the last commit.
    pub ledger_time: Duration,
    /// How many replies it holds under request ids.
    pub remembered_replies: u64,
    /// How many replies it forgot before their 10 minutes were up, to stay within its limits.
    pub replies_dropped_early: u64,
    /// How many sessions its clients have.
    pub sessions: u64,
    /// How many replies those have not acknowledged.
    pub session_replies: u64,
    /// The ids of its signing keys, oldest first. The last one signs.
    pub key_ids: Vec<u8>,
}

/// On the wire, 0 and the empty string stand for none.
pub fn unless_empty<T: Default + PartialEq>(value: T) -> Option<T> {
    (value != T::default()).then_some(value)
}

pub fn read_extent(first: u64, last: u64) -> Result<Extent> {
    Extent::new(first, last).map_err(|error| Error::malformed_reply(&error.to_string()))
}

pub fn read_extents(messages: &[proto::Extent]) -> Result<Vec<Extent>> {
    messages.iter().map(|extent| read_extent(extent.first, extent.last)).collect()
}

fn read_generation(number: u64) -> Result<Generation> {
    Generation::new(number).ok_or_else(|| Error::malformed_reply("it has generation 0"))
}

/// A grant of one handle.
pub fn read_grant(handle: u64, generation: u64) -> Result<Grant> {
    Ok(Grant::new(read_extent(handle, handle)?, read_generation(generation)?))
}

pub fn read_grants(messages: &[proto::Grant]) -> Result<Vec<Grant>> {
    let grant = |&proto::Grant { first, last, generation }: &proto::Grant| {
        Ok(Grant::new(read_extent(first, last)?, read_generation(generation)?))
    };
    messages.iter().map(grant).collect()
}

pub fn read_token(bytes: Vec<u8>) -> Result<Token> {
    bytes.try_into().map(Token).map_err(|_| Error::malformed_reply("a token has another length"))
}

pub fn read_duration(message: Option<prost_types::Duration>) -> Option<Duration> {
    message?.try_into().ok()
}

impl Resolution {
    pub(in crate::client) fn read(message: proto::ResolveResponse) -> Result<Self> {
        if message.state() == proto::HandleState::Unspecified {
            return Err(Error::malformed_reply("it names no state"));
        }
        Ok(Self {
            list: message.state().list(),
            reserved: message.reserved,
            generation: Generation::new(message.generation),
            owner: unless_empty(message.owner),
        })
    }
}

impl Binding {
    pub(crate) fn read(message: proto::Binding) -> Result<Self> {
        let parent =
            (message.parent > 0).then(|| read_grant(message.parent, message.parent_generation));
        Ok(Self {
            grant: read_grant(message.handle, message.generation)?,
            key: message.key,
            value: message.value,
            parent: parent.transpose()?,
            references: message.references,
            owner: unless_empty(message.owner),
        })
    }
}

impl ListStats {
    pub(in crate::client) fn read(message: Option<proto::ListStats>) -> Self {
        let proto::ListStats { handles, extents } = message.unwrap_or_default();
        Self { handles, extents }
    }
}

impl Stats {
    /// The size of one list.
    pub fn list(&self, list: List) -> ListStats {
        match list {
            List::Free => self.free,
            List::Allocated => self.allocated,
            List::RecentlyFreed => self.recently_freed,
            List::Overflow => self.overflow,
        }
    }

    pub(crate) fn read(message: proto::GetStatsResponse) -> Result<Self> {
        let list = ListStats::read;
        let purgatory = |message: Option<proto::Purgatory>| {
            let proto::Purgatory { seconds_per_free, handles, fraction } =
                message.unwrap_or_default();
            Purgatory { seconds_per_free, handles, fraction }
        };
        Ok(Self {
            total: message.total,
            free: list(message.free),
            allocated: list(message.allocated),
            recently_freed: list(message.recently_freed),
            overflow: list(message.overflow),
            rotations: message.rotations,
            reuse_delay: read_duration(message.reuse_delay).unwrap_or_default(),
            cutoff: message.cutoff,
            order: message.order().into(),
            generation: read_generation(message.generation)?,
            paused: message.paused,
            allocated_total: message.allocated_total,
            freed_total: message.freed_total,
            allocation_rate: message.allocation_rate,
            free_rate: message.free_rate,
            next_rotation_in: read_duration(message.next_rotation_in),
            next_rotation_at: message.next_rotation_at.and_then(|time| time.try_into().ok()),
            predicted: purgatory(message.predicted),
            observed: purgatory(message.observed),
            seconds_to_exhaustion: message.seconds_to_exhaustion,
            owners: message.owners,
            owned: list(message.owned),
            leases: message.leases,
            bindings: message.bindings,
            binding_bytes: message.binding_bytes,
            exports: message.exports,
            lapses: message.lapses,
            reserved: list(message.reserved),
            largest_free_block: message.largest_free_block,
            importing: message.importing,
        })
    }
}

impl LedgerSummary {
    pub(in crate::client) fn read(message: proto::LedgerSummary) -> Self {
        Self {
            order: message.order().into(),
            name: message.ledger,
            total: message.total,
            free: message.free,
            allocated: message.allocated,
            reuse_delay: read_duration(message.reuse_delay).unwrap_or_default(),
            cutoff: message.cutoff,
            paused: message.paused,
            number: message.number,
            importing: message.importing,
        }
    }
}

impl StoreInfo {
    pub(crate) fn read(message: proto::GetStoreInfoResponse) -> Self {
        Self {
            store_id: message.store_id,
            server_version: message.server_version,
            format_version: message.format_version,
            newest_format_version: message.newest_format_version.max(message.format_version),
            commits: message.commits,
            ledger_time: read_duration(message.ledger_time).unwrap_or_default(),
            remembered_replies: message.remembered_replies,
            replies_dropped_early: message.replies_dropped_early,
            sessions: message.sessions,
            session_replies: message.session_replies,
            key_ids: message.key_ids.into_iter().filter_map(|id| id.try_into().ok()).collect(),
        }
    }
}
