//! The error of reading back a state or a commit that this release cannot have made.

use super::version::FormatVersion;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Inconsistency {
    /// Stored data that decodes, yet is no state that the rules could have made.
    #[error("{0}")]
    Broken(String),
    #[error("it has format version {0}")]
    NewerFormat(FormatVersion),
}

impl Inconsistency {
    pub(in crate::ledger) fn new(what: impl Into<String>) -> Self {
        Self::Broken(what.into())
    }

    /// Checks a version that was read back.
    pub(in crate::ledger) fn check_version(version: FormatVersion) -> Result<(), Self> {
        match version {
            _ if version.is_known() => Ok(()),
            FormatVersion(0) => Err(Self::new("there is no format version 0")),
            newer => Err(Self::NewerFormat(newer)),
        }
    }
}
