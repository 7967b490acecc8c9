//! What the server reports of an owner.

use std::{
    fmt,
    time::{Duration, SystemTime},
};

use super::reports::{read_duration, unless_empty};
use crate::{client::ListStats, proto};

/// Which calls may be made as an owner.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum OwnerState {
    /// It has never been started, and its calls carry no incarnation.
    Unstarted,
    /// Only its latest incarnation may call.
    Started,
    /// Its lease ran out. Nothing may call until it is started again.
    Lapsed,
    /// Its handles were taken from it, or the store was restored. Nothing may call until it is
    /// started again.
    Ended,
    /// A state that is newer than this client.
    Other,
}

/// What the server knows of an owner.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct OwnerInfo {
    /// Its name.
    pub name: String,
    /// Which calls may be made as it.
    pub state: OwnerState,
    /// The running incarnation, if it is started.
    pub incarnation: Option<u64>,
    /// How many handles it holds.
    pub held: ListStats,
    /// How many of them it has held since before its start, and has not reconciled.
    pub unconfirmed: u64,
    /// The most handles that it may hold.
    pub quota: Option<u64>,
    /// The term of its lease.
    pub lease: Option<Duration>,
    /// The running time until that runs out.
    pub lease_left: Option<Duration>,
    /// When it last made a change or a renewal, by the server's wall clock, if that is known.
    pub last_heard_at: Option<SystemTime>,
}

impl OwnerInfo {
    pub(crate) fn read(message: proto::Owner) -> Self {
        let state = match message.state() {
            proto::OwnerState::Unstarted => OwnerState::Unstarted,
            proto::OwnerState::Started => OwnerState::Started,
            proto::OwnerState::Lapsed => OwnerState::Lapsed,
            proto::OwnerState::Ended => OwnerState::Ended,
            proto::OwnerState::Unspecified => OwnerState::Other,
        };
        Self {
            name: message.owner,
            state,
            incarnation: unless_empty(message.incarnation),
            held: ListStats::read(message.held),
            unconfirmed: message.unconfirmed,
            quota: message.quota,
            lease: read_duration(message.lease),
            lease_left: read_duration(message.lease_left),
            last_heard_at: message.last_heard_at.and_then(|time| time.try_into().ok()),
        }
    }
}

impl fmt::Display for OwnerState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Unstarted => "unstarted",
            Self::Started => "started",
            Self::Lapsed => "lapsed",
            Self::Ended => "ended",
            Self::Other => "other",
        })
    }
}
