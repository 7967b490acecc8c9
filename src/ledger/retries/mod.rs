//! What makes a retry safe: the first reply is kept, and a repeat gets that.
//!
//! A change is known again by its number in a [session](sessions), or by its [request id](replies).

pub mod format_1;
mod queue;
pub mod replies;
pub mod sessions;

use std::sync::Arc;

use bincode::config::standard;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Outcome;

/// A tenant may have this many times the sessions, or the pinned replies, that are left.
pub const TENANT_SHARE: u64 = 8;

/// A digest of a caller's name. The default is anyone, on a server with no access file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct CallerId(u64);

impl CallerId {
    /// Only the operator chooses these names, so no caller can make two collide.
    pub fn new(name: &str) -> Self {
        Self(xxh3_64_with_seed(name.as_bytes(), 0))
    }
}

/// A caller or, on a server with no access file, a ledger. Room is shared among tenants first, and
/// then among their senders. Otherwise a caller could take any share by acting as many owners.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct TenantId(u32);

/// Whom a kept reply or a session is counted to: a caller, a ledger and an owner. Its high half is
/// its tenant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct SenderId(u64);

impl SenderId {
    pub fn new(caller: CallerId, ledger: &str, owner: Option<&str>) -> Self {
        let digest = |seed, name: &str| xxh3_64_with_seed(name.as_bytes(), seed);
        let tenant = if caller == CallerId::default() { digest(0, ledger) } else { caller.0 };
        Self::from_halves(tenant, [ledger].into_iter().chain(owner).fold(caller.0, digest))
    }

    fn from_halves(tenant: u64, within: u64) -> Self {
        Self(tenant << 32 | within & u64::from(u32::MAX))
    }

    pub fn tenant(self) -> TenantId {
        TenantId((self.0 >> 32) as u32)
    }
}

/// As many as fit in the size of the other variant.
const INLINE_BYTES: usize = 23;

/// An outcome as it is held in memory: encoded, which takes an eighth of the space. `clone` is O(1).
#[derive(Clone)]
enum Packed {
    /// Padded with zeros, which the decoder never reaches.
    Inline([u8; INLINE_BYTES]),
    Shared(Arc<[u8]>),
}

impl Packed {
    fn new(outcome: &Outcome) -> Self {
        let mut inline = [0; INLINE_BYTES];
        if bincode::serde::encode_into_slice(outcome, &mut inline, standard()).is_ok() {
            return Self::Inline(inline);
        }
        let bytes = bincode::serde::encode_to_vec(outcome, standard());
        Self::Shared(bytes.expect("an outcome serializes").into())
    }

    fn unpack(&self) -> Outcome {
        let bytes = match self {
            Self::Inline(bytes) => &bytes[..],
            Self::Shared(bytes) => bytes,
        };
        bincode::serde::decode_from_slice(bytes, standard()).expect("`new` encoded it").0
    }
}
