//! The error of reading back a state or a commit that breaks the rules.

/// Stored data that decodes, yet is no state that the rules could have made.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct Inconsistency(String);

impl Inconsistency {
    pub(in crate::ledger) fn new(what: impl Into<String>) -> Self {
        Self(what.into())
    }
}
