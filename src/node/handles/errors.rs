//! The ledger's errors, carried inside the volume's `io::Error`s.

use std::io::{self, ErrorKind};

use crate::{client, node::About};

pub fn from_ledger(error: client::Error) -> io::Error {
    let kind = match error.kind() {
        client::ErrorKind::Exhausted | client::ErrorKind::QuotaExceeded => ErrorKind::QuotaExceeded,
        client::ErrorKind::InvalidRequest => ErrorKind::InvalidInput,
        _ => ErrorKind::NotConnected,
    };
    io::Error::new(kind, error)
}

/// The ledger's error within one of the volume's.
pub fn cause(error: &io::Error) -> Option<&client::Error> {
    let inner = error.get_ref()?;
    inner.downcast_ref().or_else(|| cause(&inner.downcast_ref::<About>()?.1))
}

/// Whether the ledger gave no answer, as opposed to a refusal.
pub fn is_outage(error: &io::Error) -> bool {
    use client::ErrorKind::{Timeout, Unavailable};
    cause(error).is_some_and(|cause| matches!(cause.kind(), Unavailable | Timeout))
}
