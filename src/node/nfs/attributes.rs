//! Attributes, between the volume's forms and those of NFS.

use std::{io, time::SystemTime};

use nfs3_types::{
    nfs3::{
        Nfs3Option, fattr3, ftype3, nfsstat3::NFS3ERR_INVAL, nfstime3, sattr3, set_atime,
        set_mtime, specdata3, wcc_attr,
    },
    xdr_codec::{Pack, Unpack},
};

use super::status::deny_unless;
use crate::node::{
    Attributes, Kind,
    storage::records::{Object, PAGE_BYTES, Time},
};

pub fn given<T: Pack + Unpack>(option: Nfs3Option<T>) -> Option<T> {
    match option {
        Nfs3Option::Some(value) => Some(value),
        Nfs3Option::None => None,
    }
}

/// NFS has the years from 1970 to 2106.
pub fn time(time: Time) -> nfstime3 {
    nfstime3::try_from(SystemTime::from(time)).unwrap_or_default()
}

/// Programs expect bytes as a directory's size, and not its entries.
fn size(object: &Object) -> u64 {
    if object.kind == Kind::Directory { PAGE_BYTES } else { object.size }
}

pub fn of(object: &Object, fsid: u64) -> fattr3 {
    let type_ = match object.kind {
        Kind::File => ftype3::NF3REG,
        Kind::Directory => ftype3::NF3DIR,
        Kind::Symlink => ftype3::NF3LNK,
        Kind::Fifo => ftype3::NF3FIFO,
        Kind::Socket => ftype3::NF3SOCK,
        Kind::CharDevice => ftype3::NF3CHR,
        Kind::BlockDevice => ftype3::NF3BLK,
    };
    fattr3 {
        type_,
        mode: object.mode,
        nlink: object.links,
        uid: object.uid,
        gid: object.gid,
        size: size(object),
        used: object.stored,
        rdev: specdata3 { specdata1: object.device[0], specdata2: object.device[1] },
        fsid,
        fileid: object.handle.get(),
        atime: time(object.accessed),
        mtime: time(object.modified),
        ctime: time(object.changed),
    }
}

/// A client compares these with its cache, to tell whether anyone else has changed the object.
pub fn before_change(object: &Object) -> wcc_attr {
    wcc_attr { size: size(object), mtime: time(object.modified), ctime: time(object.changed) }
}

/// What a client wants set.
pub struct Wanted {
    pub attributes: Attributes,
    pub size: Option<u64>,
    /// Whether it names a time, instead of asking for the server's.
    pub has_own_time: bool,
}

impl Wanted {
    pub fn read(wanted: &sattr3, now: Time) -> io::Result<Self> {
        // `Some(None)` is the server's time.
        let accessed = match wanted.atime {
            set_atime::DONT_CHANGE => None,
            set_atime::SET_TO_SERVER_TIME => Some(None),
            set_atime::SET_TO_CLIENT_TIME(time) => Some(Some(time)),
        };
        let modified = match wanted.mtime {
            set_mtime::DONT_CHANGE => None,
            set_mtime::SET_TO_SERVER_TIME => Some(None),
            set_mtime::SET_TO_CLIENT_TIME(time) => Some(Some(time)),
        };
        let own_times = [accessed, modified].map(Option::flatten);
        let are_valid = own_times.iter().flatten().all(|time| time.nseconds < 1_000_000_000);
        deny_unless(are_valid, NFS3ERR_INVAL)?;
        let [accessed, modified] = [accessed, modified]
            .map(|time| Some(time?.map_or_else(|| now.into(), SystemTime::from)));
        // As with chown, an id of -1 leaves it unchanged.
        let [uid, gid] = [wanted.uid, wanted.gid].map(|id| given(id).filter(|&id| id != u32::MAX));
        Ok(Self {
            attributes: Attributes { mode: given(wanted.mode), uid, gid, accessed, modified },
            size: given(wanted.size),
            has_own_time: own_times.iter().any(Option::is_some),
        })
    }

    pub fn is_nothing(&self) -> bool {
        let Attributes { mode, uid, gid, accessed, modified } = self.attributes;
        mode.or(uid).or(gid).is_none() && accessed.or(modified).is_none() && self.size.is_none()
    }
}
