//! The 44 bytes that make up the witness and begin a backup.
//!
//! Every format version must keep this layout, so that any release can name a newer version.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{Error, codec};
use crate::ledger::FormatVersion;

pub const LABEL_BYTES: usize = 44;

/// Drawn at random when a store is made or restored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoreId(pub [u8; 16]);

impl StoreId {
    pub fn random() -> Self {
        Self(rand::random())
    }

    /// From the bytes that another member sent. Any length but 16 gives the default, which is no
    /// store's id.
    pub fn of(bytes: &[u8]) -> Self {
        Self(bytes.try_into().unwrap_or_default())
    }
}

impl From<StoreId> for bytes::Bytes {
    fn from(id: StoreId) -> Self {
        Self::copy_from_slice(&id.0)
    }
}

impl fmt::Display for StoreId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:032x}", u128::from_be_bytes(self.0))
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub format: FormatVersion,
    pub store: StoreId,
    pub commit: u64,
}

impl Label {
    pub fn encode(self, magic: &[u8; 8]) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(LABEL_BYTES);
        bytes.extend(magic);
        bytes.extend(self.format.0.to_le_bytes());
        bytes.extend(self.store.0);
        bytes.extend(self.commit.to_le_bytes());
        codec::seal(bytes, 0)
    }

    /// `None` if the bytes are not a label with this magic.
    pub fn decode(bytes: &[u8], magic: &[u8; 8]) -> Result<Option<Self>, Error> {
        let fields = || {
            let rest = codec::unseal(bytes, 0)?.strip_prefix(magic)?;
            let (version, rest) = rest.split_first_chunk()?;
            let (store, commit) = rest.split_first_chunk()?;
            let commit = u64::from_le_bytes(commit.try_into().ok()?);
            let format = FormatVersion(u32::from_le_bytes(*version));
            Some(Self { format, store: StoreId(*store), commit })
        };
        match fields() {
            Some(Self { format, .. }) if format > FormatVersion::NEWEST => {
                Err(Error::NewerFormat(format))
            }
            label => Ok(label.filter(|label| label.format.is_known())),
        }
    }
}
