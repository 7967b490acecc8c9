//! What a user may do to an object. These are the rules of POSIX, as Linux's own server applies them.

use std::io;

use nfs3_types::nfs3::{
    ACCESS3_DELETE, ACCESS3_EXECUTE, ACCESS3_EXTEND, ACCESS3_LOOKUP, ACCESS3_MODIFY, ACCESS3_READ,
    nfsstat3::{NFS3ERR_ACCES, NFS3ERR_PERM},
};
use smallvec::SmallVec;

use super::{attributes::Wanted, status::deny_unless};
use crate::node::{Attributes, Kind, storage::records::Object};

pub const READ: u32 = 4;
pub const WRITE: u32 = 2;
pub const EXECUTE: u32 = 1;

const SET_UID: u32 = 0o4000;
const SET_GID: u32 = 0o2000;
const STICKY: u32 = 0o1000;
const GROUP_EXECUTE: u32 = 0o010;

/// Who a call says that it comes from.
#[derive(Clone, Debug, Hash)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: SmallVec<[u32; 16]>,
}

/// Which users and groups count as the anonymous ones.
#[derive(Clone, Copy)]
pub struct Squash {
    pub root: bool,
    pub uid: u32,
    pub gid: u32,
}

impl Squash {
    pub fn apply(self, user: Option<&User>) -> User {
        let Some(user) = user else {
            return User { uid: self.uid, gid: self.gid, groups: SmallVec::new() };
        };
        let is_squashed = |id| id == u32::MAX || (self.root && id == 0);
        let group = |&gid: &u32| if is_squashed(gid) { self.gid } else { gid };
        let uid = if is_squashed(user.uid) { self.uid } else { user.uid };
        User { uid, gid: group(&user.gid), groups: user.groups.iter().map(group).collect() }
    }
}

impl User {
    fn is_root(&self) -> bool {
        self.uid == 0
    }

    fn acts_as_owner(&self, object: &Object) -> bool {
        self.is_root() || self.uid == object.uid
    }

    fn is_in(&self, gid: u32) -> bool {
        self.gid == gid || self.groups.contains(&gid)
    }

    fn acts_for_group(&self, gid: u32) -> bool {
        self.is_root() || self.is_in(gid)
    }

    pub fn may(&self, wanted: u32, object: &Object) -> bool {
        let allowed = if self.is_root() {
            let executes = object.kind == Kind::Directory || object.mode & 0o111 != 0;
            READ | WRITE | if executes { EXECUTE } else { 0 }
        } else if self.uid == object.uid {
            object.mode >> 6
        } else if self.is_in(object.gid) {
            object.mode >> 3
        } else {
            object.mode
        };
        allowed & wanted == wanted
    }

    pub fn require(&self, wanted: u32, object: &Object) -> io::Result<()> {
        deny_unless(self.may(wanted, object), NFS3ERR_ACCES)
    }

    /// The answer to ACCESS, which is what a client goes by when a file is opened.
    pub fn access(&self, object: &Object, is_read_only: bool) -> u32 {
        const CHANGE: u32 = ACCESS3_MODIFY | ACCESS3_EXTEND;
        let (changing, executing) = match object.kind {
            Kind::Directory => ((CHANGE | ACCESS3_DELETE, WRITE | EXECUTE), ACCESS3_LOOKUP),
            _ => ((CHANGE, WRITE), ACCESS3_EXECUTE),
        };
        // What is written to a pipe or a device never gets here.
        let is_stored = matches!(object.kind, Kind::File | Kind::Directory | Kind::Symlink);
        let changing = if is_read_only && is_stored { (0, 0) } else { changing };
        let rights = [(ACCESS3_READ, READ), (executing, EXECUTE), changing];
        rights.iter().filter(|(_, needs)| self.may(*needs, object)).map(|(right, _)| right).sum()
    }

    /// The owner always may, since it may have opened the file before a change of its mode. So may
    /// whoever can run the file.
    pub fn require_reading(&self, file: &Object) -> io::Result<()> {
        let may = self.acts_as_owner(file) || self.may(READ, file) || self.may(EXECUTE, file);
        deny_unless(may, NFS3ERR_ACCES)
    }

    /// The owner always may, as with reading. Returns the mode that a write leaves.
    pub fn require_writing(&self, file: &Object) -> io::Result<u32> {
        deny_unless(self.acts_as_owner(file) || self.may(WRITE, file), NFS3ERR_ACCES)?;
        Ok(if self.is_root() { file.mode } else { self.without_set_ids(file.mode, file.gid) })
    }

    fn without_set_ids(&self, mode: u32, gid: u32) -> u32 {
        let keeps_gid = mode & GROUP_EXECUTE == 0 && self.acts_for_group(gid);
        mode & !if keeps_gid { SET_UID } else { SET_UID | SET_GID }
    }

    /// Applies also to moving the object away, and to replacing it.
    pub fn require_removing(&self, object: &Object, directory: &Object) -> io::Result<()> {
        self.require(WRITE | EXECUTE, directory)?;
        let is_guarded = directory.mode & STICKY != 0 && !self.acts_as_owner(directory);
        deny_unless(!is_guarded || self.acts_as_owner(object), NFS3ERR_PERM)
    }

    /// Returns the attributes to set, without the set-id bits that such a change clears.
    pub fn require_setting(&self, object: &Object, wanted: &Wanted) -> io::Result<Attributes> {
        let (Attributes { mode, uid, gid, accessed, modified }, is_owner) =
            (wanted.attributes, self.acts_as_owner(object));
        let written = wanted.size.map(|_| self.require_writing(object)).transpose()?;
        let is_allowed = (is_owner || (mode.or(uid).or(gid).is_none() && !wanted.has_own_time))
            && uid.is_none_or(|uid| uid == object.uid || self.is_root())
            && gid.is_none_or(|gid| gid == object.gid || self.acts_for_group(gid));
        deny_unless(is_allowed, NFS3ERR_PERM)?;
        if !is_owner && accessed.or(modified).is_some() {
            self.require(WRITE, object)?;
        }
        let mut new_mode = mode.or(written).unwrap_or(object.mode);
        if mode.is_some() && !self.acts_for_group(gid.unwrap_or(object.gid)) {
            new_mode &= !SET_GID;
        }
        if uid.or(gid).is_some() && object.kind != Kind::Directory {
            new_mode = self.without_set_ids(new_mode, object.gid);
        }
        let mode = (object.kind != Kind::Symlink).then_some(new_mode);
        Ok(Attributes { mode, ..wanted.attributes })
    }

    /// Returns the attributes of `new`, which has the default mode so far.
    pub fn attributes_of_new(
        &self,
        new: &Object,
        directory: &Object,
        wanted: Attributes,
    ) -> Attributes {
        let inherited = directory.mode & SET_GID;
        let (mut uid, mut gid) = (self.uid, if inherited == 0 { self.gid } else { directory.gid });
        if self.is_root() {
            (uid, gid) = (wanted.uid.unwrap_or(uid), wanted.gid.unwrap_or(gid));
        }
        let mode = match (new.kind, wanted.mode.unwrap_or(new.mode)) {
            (Kind::Symlink, _) => new.mode,
            (Kind::Directory, mode) => mode & !(SET_UID | SET_GID) | inherited,
            (_, mode) if mode & GROUP_EXECUTE != 0 && !self.acts_for_group(gid) => mode & !SET_GID,
            (_, mode) => mode,
        };
        wanted.mode(mode).uid(uid).gid(gid)
    }

    pub fn require_creating(&self, kind: Kind, directory: &Object) -> io::Result<()> {
        self.require(WRITE | EXECUTE, directory)?;
        deny_unless(!kind.is_device() || self.is_root(), NFS3ERR_PERM)
    }
}
