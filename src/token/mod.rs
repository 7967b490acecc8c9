//! Signed, opaque handles that a file server can give to clients it does not trust.
//!
//! The server issues and verifies them. A node that has been given the [`Keyring`] can also do
//! both by itself, though only the server knows whether a handle is still allocated.
//!
//! ```
//! use trove_ledger::{Generation, Handle, token::{Claims, Keyring, Rejection, Scope}};
//!
//! let keys: Keyring = format!("key 1 {}", "ab".repeat(32)).parse()?;
//! let (handle, generation) = (Handle::new(77).unwrap(), Generation::new(3).unwrap());
//! let claims = Claims::new(Scope::new(0, None).unwrap(), handle, generation);
//!
//! let mut bytes = *keys.sign(claims).as_bytes();
//! assert_eq!(keys.verify(&bytes), Ok(claims));
//! bytes[23] += 1; // the next generation
//! assert_eq!(keys.verify(&bytes), Err(Rejection::Forged));
//! # Ok::<(), trove_ledger::ParseError>(())
//! ```

mod keyring;

use std::{fmt, str::FromStr};

pub use keyring::Keyring;
#[cfg(feature = "server")]
pub(crate) use keyring::MAX_KEYS;
pub(crate) use keyring::{Key, Secret};

use crate::extent::{Generation, Grant, Handle, ParseError};

/// The length of a token, which is that of an NFS version 2 file handle.
pub const TOKEN_BYTES: usize = 32;
/// The most tokens that one call issues or verifies.
pub const MAX_TOKENS: usize = 4096;

const VERSION: u8 = 1;
/// Everything before the MAC.
const SIGNED_BYTES: usize = 24;

/// A handle and its generation, signed. As text it is 64 hex digits.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Token(pub(crate) [u8; TOKEN_BYTES]);

/// The ledger that a token belongs to, and the export that it was issued for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Scope {
    ledger: u32,
    /// 0 for none.
    export: u32,
}

/// What a token says.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Claims {
    /// Its ledger and export.
    pub scope: Scope,
    /// The object's handle.
    pub handle: Handle,
    /// Which life of the handle that is.
    pub generation: Generation,
}

/// Why a [`Keyring`] does not accept some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Rejection {
    /// They are not a token, or it has been altered.
    #[error("the token is malformed or altered")]
    Forged,
    /// They name a key that is not on the ring. It is retired, made up, or newer than the ring.
    #[error("the token names a key that is not on this keyring")]
    UnknownKey,
}

/// What the server makes of a token.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Verdict {
    /// It is authentic, its handle is still allocated, and its export allows this use.
    Valid,
    /// It is authentic, but its handle has been freed since.
    Stale,
    /// It is malformed, altered, or not signed by a key of this store.
    Forged,
    /// It is authentic and live, but outside its export's rules.
    Denied(Denial),
}

/// Which rule of its export a token is outside.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Denial {
    /// The export has been deleted.
    ExportDeleted,
    /// The client is outside the export's networks, or its address was not given.
    ClientAddress,
    /// It was presented for a write, and the export is read-only.
    ReadOnly,
    /// The handle's parents do not lead to the export's root.
    OutsideSubtree,
    /// It is of a ledger that the caller may not see. It may be stale as well.
    OtherLedger,
    /// A rule that is newer than this client.
    Other,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Valid => f.write_str("valid"),
            Self::Stale => f.write_str("stale: its handle has been freed"),
            Self::Forged => f.write_str("forged: malformed, altered or of a retired key"),
            Self::Denied(rule) => write!(f, "denied: {rule}"),
        }
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::ExportDeleted => "its export has been deleted",
            Self::ClientAddress => "the client's address is not in its export's networks",
            Self::ReadOnly => "its export is read-only",
            Self::OutsideSubtree => "its object is outside its export's subtree",
            Self::OtherLedger => "it is of another ledger",
            Self::Other => "it is outside a rule of its export",
        })
    }
}

impl Scope {
    /// Ledger and export numbers take three bytes each.
    pub(crate) const MAX_NUMBER: u32 = (1 << 24) - 1;

    /// From a ledger's number and an export's. `None` if no ledger or export can have them.
    pub fn new(ledger: u32, export: Option<u32>) -> Option<Self> {
        let fits = ledger <= Self::MAX_NUMBER
            && export.is_none_or(|export| (1..=Self::MAX_NUMBER).contains(&export));
        fits.then_some(Self { ledger, export: export.unwrap_or(0) })
    }

    /// The ledger's number, which no other ledger of the store has had.
    pub fn ledger(self) -> u32 {
        self.ledger
    }

    /// The export's number, which no other export of the ledger has had.
    pub fn export(self) -> Option<u32> {
        (self.export > 0).then_some(self.export)
    }
}

impl Claims {
    /// The claims of one life of a handle, to be signed.
    pub fn new(scope: Scope, handle: Handle, generation: Generation) -> Self {
        Self { scope, handle, generation }
    }

    /// The handle and its generation.
    pub fn grant(self) -> Grant {
        Grant::new(self.handle, self.generation)
    }

    fn encode(self, key_id: u8) -> [u8; SIGNED_BYTES] {
        let mut bytes = [0; SIGNED_BYTES];
        bytes[..2].copy_from_slice(&[VERSION, key_id]);
        bytes[2..5].copy_from_slice(&self.scope.ledger.to_be_bytes()[1..]);
        bytes[5..8].copy_from_slice(&self.scope.export.to_be_bytes()[1..]);
        bytes[8..16].copy_from_slice(&self.handle.get().to_be_bytes());
        bytes[16..].copy_from_slice(&self.generation.get().to_be_bytes());
        bytes
    }

    /// Also returns the key's id.
    fn decode(bytes: &[u8; SIGNED_BYTES]) -> Option<(Self, u8)> {
        let number = |bytes: &[u8]| bytes.iter().fold(0, |sum, &byte| sum << 8 | u64::from(byte));
        let claims = Self {
            scope: Scope {
                ledger: number(&bytes[2..5]) as u32,
                export: number(&bytes[5..8]) as u32,
            },
            handle: Handle::new(number(&bytes[8..16]))?,
            generation: Generation::new(number(&bytes[16..]))?,
        };
        (bytes[0] == VERSION).then_some((claims, bytes[1]))
    }
}

impl Token {
    /// The bytes to give to a client.
    pub fn as_bytes(&self) -> &[u8; TOKEN_BYTES] {
        &self.0
    }

    /// The id of the key that signed it, if it is authentic.
    pub fn key_id(&self) -> u8 {
        self.0[1]
    }
}

impl From<[u8; TOKEN_BYTES]> for Token {
    fn from(bytes: [u8; TOKEN_BYTES]) -> Self {
        Self(bytes)
    }
}

impl AsRef<[u8]> for Token {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl fmt::Display for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Token({self})")
    }
}

impl FromStr for Token {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let bytes = hex::FromHex::from_hex(text.trim());
        bytes.map(Self).map_err(|_| ParseError("a token is 64 hex digits".into()))
    }
}

#[cfg(test)]
mod tests;
