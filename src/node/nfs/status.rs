//! Failures, from the volume's errors to the statuses of NFS.

use std::io::{self, Write};

use nfs3_types::{
    nfs3::nfsstat3::{self, *},
    xdr_codec::{self, Pack},
};

use super::procedures::{Change, Query};
use crate::{client, node::handles::errors};

/// A refusal that only NFS has.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Denied(nfsstat3);

pub fn deny<T>(status: nfsstat3) -> io::Result<T> {
    Err(io::Error::new(io::ErrorKind::PermissionDenied, Denied(status)))
}

pub fn deny_unless(is_allowed: bool, status: nfsstat3) -> io::Result<()> {
    if is_allowed { Ok(()) } else { deny(status) }
}

pub fn of(error: &io::Error) -> nfsstat3 {
    use {client::ErrorKind as Ledger, io::ErrorKind::*};
    if let Some(Denied(status)) = error.get_ref().and_then(|inner| inner.downcast_ref()) {
        return *status;
    }
    match (error.kind(), errors::cause(error).map(client::Error::kind)) {
        (NotFound, _) => NFS3ERR_NOENT,
        (AlreadyExists, _) => NFS3ERR_EXIST,
        (NotADirectory, _) => NFS3ERR_NOTDIR,
        (IsADirectory, _) => NFS3ERR_ISDIR,
        (DirectoryNotEmpty, _) => NFS3ERR_NOTEMPTY,
        (InvalidInput, _) => NFS3ERR_INVAL,
        (InvalidFilename, _) => NFS3ERR_NAMETOOLONG,
        (FileTooLarge, _) => NFS3ERR_FBIG,
        (TooManyLinks, _) => NFS3ERR_MLINK,
        (StaleNetworkFileHandle, _) => NFS3ERR_STALE,
        (StorageFull, _) | (_, Some(Ledger::Exhausted)) => NFS3ERR_NOSPC,
        (QuotaExceeded, _) => NFS3ERR_DQUOT,
        // The client waits and asks again.
        (NotConnected, None | Some(Ledger::Unavailable | Ledger::Timeout | Ledger::Paused)) => {
            NFS3ERR_JUKEBOX
        }
        _ => NFS3ERR_IO,
    }
}

/// The result of any procedure that fails: a status, and then attributes, which may all be absent.
pub struct Failure {
    pub status: nfsstat3,
    absent_attributes: usize,
}

impl Failure {
    pub fn of_query(query: &Query<'_>, status: nfsstat3) -> Self {
        Self { status, absent_attributes: usize::from(!matches!(query, Query::GetAttributes)) }
    }

    /// Each object that a change alters has attributes from before it and from after.
    pub fn of_change(change: &Change<'_>, status: nfsstat3) -> Self {
        let absent_attributes = match change {
            Change::Link(..) => 3,
            Change::Rename(..) => 4,
            _ => 2,
        };
        Self { status, absent_attributes }
    }
}

impl Pack for Failure {
    fn packed_size(&self) -> usize {
        self.status.packed_size() + self.absent_attributes * false.packed_size()
    }

    fn pack(&self, out: &mut impl Write) -> xdr_codec::Result<usize> {
        let length = self.status.pack(out)?;
        (0..self.absent_attributes).try_fold(length, |sum, _| Ok(sum + false.pack(out)?))
    }
}
