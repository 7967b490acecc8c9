//! Attributes and errors, between the volume's forms and those of NFS.

use std::{io, time::SystemTime};

use nfs3_server::nfs3_types::nfs3::{
    Nfs3Option, fattr3, ftype3, nfsstat3, nfstime3, sattr3, set_atime, set_mtime, specdata3,
};

use crate::{
    client,
    node::{
        Attributes, Kind,
        fs::change::Edit,
        handles::keeper,
        storage::records::{Object, Time},
    },
};

/// What every directory shows as its size, since programs expect bytes there.
const DIRECTORY_BYTES: u64 = 4096;

pub fn of(object: &Object, fsid: u64) -> fattr3 {
    let time = |time: Time| nfstime3::try_from(SystemTime::from(time)).unwrap_or_default();
    let (type_, size) = match object.kind {
        Kind::File => (ftype3::NF3REG, object.size),
        Kind::Directory => (ftype3::NF3DIR, DIRECTORY_BYTES),
        Kind::Symlink => (ftype3::NF3LNK, object.size),
    };
    fattr3 {
        type_,
        mode: object.mode,
        // For a directory, 1 tells programs that its subdirectories are not counted.
        nlink: 1,
        uid: object.uid,
        gid: object.gid,
        size,
        used: object.stored,
        rdev: specdata3::default(),
        fsid,
        fileid: object.handle.get(),
        atime: time(object.accessed),
        mtime: time(object.modified),
        ctime: time(object.changed),
    }
}

pub fn set(edit: &mut Edit<'_, '_>, object: &mut Object, wanted: &sattr3) -> io::Result<()> {
    if let Nfs3Option::Some(size) = wanted.size {
        object.require(Kind::File)?;
        edit.resize(object, size)?;
    }
    let given = |number: &Nfs3Option<u32>| match number {
        Nfs3Option::Some(number) => Some(*number),
        Nfs3Option::None => None,
    };
    let accessed = match &wanted.atime {
        set_atime::DONT_CHANGE => None,
        set_atime::SET_TO_SERVER_TIME => Some(edit.now.into()),
        set_atime::SET_TO_CLIENT_TIME(time) => Some(time.into()),
    };
    let modified = match &wanted.mtime {
        set_mtime::DONT_CHANGE => None,
        set_mtime::SET_TO_SERVER_TIME => Some(edit.now.into()),
        set_mtime::SET_TO_CLIENT_TIME(time) => Some(time.into()),
    };
    let [mode, uid, gid] = [&wanted.mode, &wanted.uid, &wanted.gid].map(given);
    edit.set(object, Attributes { mode, uid, gid, accessed, modified })
}

pub fn status(error: &io::Error) -> nfsstat3 {
    use {client::ErrorKind as Ledger, io::ErrorKind::*, nfsstat3::*};
    match (error.kind(), keeper::cause(error).map(client::Error::kind)) {
        (NotFound, _) => NFS3ERR_NOENT,
        (AlreadyExists, _) => NFS3ERR_EXIST,
        (NotADirectory, _) => NFS3ERR_NOTDIR,
        (IsADirectory, _) => NFS3ERR_ISDIR,
        (DirectoryNotEmpty, _) => NFS3ERR_NOTEMPTY,
        (InvalidInput, _) => NFS3ERR_INVAL,
        (InvalidFilename, _) => NFS3ERR_NAMETOOLONG,
        (FileTooLarge, _) => NFS3ERR_FBIG,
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
