//! What a volume tells of its objects, and what can be set on them.

use std::{ffi::OsString, time::SystemTime};

use crate::{
    Grant,
    node::storage::records::{Kind, Object},
};

/// One object, as it stood at one moment.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metadata {
    /// Its handle and generation on the ledger, which no other object ever has.
    pub id: Grant,
    /// What it is.
    pub kind: Kind,
    /// The bytes of a file or of a link's target, or the entries of a directory.
    pub size: u64,
    /// The permission bits. They are enforced for NFS clients, and not by this library.
    pub mode: u32,
    /// Its user.
    pub uid: u32,
    /// Its group.
    pub gid: u32,
    /// When it was made, or what was set since. Reading does not change it.
    pub accessed: SystemTime,
    /// When its bytes or entries last changed, or what was set since.
    pub modified: SystemTime,
    /// When anything about it last changed.
    pub changed: SystemTime,
    /// How many names it has. A directory has 2 and one for each directory in it, or 1 in a volume
    /// of format 1.
    pub links: u32,
    /// The major and minor number of a device.
    pub device: Option<(u32, u32)>,
}

impl Metadata {
    pub(in crate::node) fn of(object: &Object) -> Self {
        let &Object { kind, size, mode, uid, gid, links, .. } = object;
        let device = kind.is_device().then_some(object.device.into());
        let [accessed, modified, changed] =
            [object.accessed, object.modified, object.changed].map(Into::into);
        Self {
            id: object.id(),
            kind,
            size,
            mode,
            uid,
            gid,
            accessed,
            modified,
            changed,
            links,
            device,
        }
    }
}

/// One name in a directory.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The name, without the directory's path.
    pub name: OsString,
    /// The object's own metadata. A symbolic link is not followed.
    pub metadata: Metadata,
}

/// What to set on an object. The default sets nothing.
///
/// A new object otherwise has mode 0644 (0755 for a directory, 0777 for a link), and the user and
/// group of its directory.
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct Attributes {
    pub(in crate::node) mode: Option<u32>,
    pub(in crate::node) uid: Option<u32>,
    pub(in crate::node) gid: Option<u32>,
    pub(in crate::node) accessed: Option<SystemTime>,
    pub(in crate::node) modified: Option<SystemTime>,
}

impl Attributes {
    /// The permission bits, of which the lowest twelve are kept.
    pub fn mode(self, mode: u32) -> Self {
        Self { mode: Some(mode), ..self }
    }

    /// The user.
    pub fn uid(self, uid: u32) -> Self {
        Self { uid: Some(uid), ..self }
    }

    /// The group.
    pub fn gid(self, gid: u32) -> Self {
        Self { gid: Some(gid), ..self }
    }

    /// The time of the last access.
    pub fn accessed(self, time: SystemTime) -> Self {
        Self { accessed: Some(time), ..self }
    }

    /// The time of the last modification.
    pub fn modified(self, time: SystemTime) -> Self {
        Self { modified: Some(time), ..self }
    }

    pub(in crate::node) fn apply(self, object: &mut Object) {
        object.mode = self.mode.map_or(object.mode, |mode| mode & 0o7777);
        object.uid = self.uid.unwrap_or(object.uid);
        object.gid = self.gid.unwrap_or(object.gid);
        object.accessed = self.accessed.map_or(object.accessed, Into::into);
        object.modified = self.modified.map_or(object.modified, Into::into);
    }
}

/// What a volume holds, and the space that takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Space {
    /// Regular files.
    pub files: u64,
    /// Directories, with the root.
    pub directories: u64,
    /// Symbolic links.
    pub symlinks: u64,
    /// Pipes, sockets and devices.
    pub special_files: u64,
    /// The bytes of files and links, without their holes.
    pub data_bytes: u64,
    /// The length of the volume's file, which is sparse.
    pub file_bytes: u64,
    /// What that file takes of the disk, with the free space inside it.
    pub disk_bytes: u64,
    /// What is left on that disk.
    pub available_bytes: u64,
    /// Deleted objects whose handles the ledger has yet to be told of.
    pub unfreed_handles: u64,
}
