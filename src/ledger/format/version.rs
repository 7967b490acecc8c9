//! The versions of the stored format, and of the program.

use std::fmt;

use serde::{Deserialize, Serialize};

/// The version of this program.
pub const RELEASE: &str = env!("CARGO_PKG_VERSION");

/// What a store may hold. It is part of the state, and only a commit raises it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FormatVersion(pub u32);

impl FormatVersion {
    /// That of release 0.1, which stores no version in its images.
    pub const FIRST: Self = Self(1);
    /// Adds sessions, reserved ranges, the senders of replies, and when owners were heard from.
    pub const SECOND: Self = Self(2);
    pub const NEWEST: Self = Self::SECOND;

    /// From the number in a server's reply. Release 0.1 sends none, which reads as 0.
    pub fn stated(number: u32) -> Self {
        Self(number).max(Self::FIRST)
    }

    pub fn is_known(self) -> bool {
        (Self::FIRST..=Self::NEWEST).contains(&self)
    }
}

impl Default for FormatVersion {
    fn default() -> Self {
        Self::FIRST
    }
}

impl fmt::Display for FormatVersion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
