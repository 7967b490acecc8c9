//! CREATE, MKDIR, SYMLINK and MKNOD.

use std::io;

use nfs3_types::nfs3::{nfsstat3::*, *};

use super::{
    attributes::Wanted, handles::FileHandle, procedures::New, request::Request, rpc::Reply,
    status::deny,
};
use crate::node::{
    Attributes, Kind,
    fs::{change::Edit, paths::Place},
    storage::records::Object,
};

/// The mode of a file from an exclusive create, until its client sets the one that it wants.
const EXCLUSIVE_MODE: u32 = 0o600;

impl New<'_> {
    fn kind_and_attributes(&self) -> io::Result<(Kind, sattr3)> {
        let (kind, wanted) = match self {
            Self::File(createhow3::EXCLUSIVE(_)) => {
                let mode = Nfs3Option::Some(EXCLUSIVE_MODE);
                (Kind::File, &sattr3 { mode, ..sattr3::default() })
            }
            Self::File(createhow3::UNCHECKED(it) | createhow3::GUARDED(it)) => (Kind::File, it),
            Self::Directory(it) => (Kind::Directory, it),
            Self::Symlink(it, _) => (Kind::Symlink, it),
            Self::Special(mknoddata3::NF3FIFO(it)) => (Kind::Fifo, it),
            Self::Special(mknoddata3::NF3SOCK(it)) => (Kind::Socket, it),
            Self::Special(mknoddata3::NF3CHR(it)) => (Kind::CharDevice, &it.dev_attributes),
            Self::Special(mknoddata3::NF3BLK(it)) => (Kind::BlockDevice, &it.dev_attributes),
            Self::Special(mknoddata3::default) => return deny(NFS3ERR_BADTYPE),
        };
        Ok((kind, wanted.clone()))
    }
}

impl Request<'_> {
    /// Serves all four procedures, whose results are encoded alike.
    pub fn create(
        &self,
        edit: &mut Edit<'_, '_>,
        directory: &FileHandle<'_>,
        name: &[u8],
        new: &New<'_>,
    ) -> io::Result<Reply> {
        let (place, (kind, wanted)) =
            (self.place(edit, directory, name)?, new.kind_and_attributes()?);
        let wanted = Wanted::read(&wanted, edit.now)?;
        let object = match (place.object.clone(), new) {
            (None, _) => self.make(edit, &place, (kind, new), &wanted)?,
            // As `open` would, this sets only the size.
            (Some(mut file), New::File(createhow3::UNCHECKED(_))) if file.kind == Kind::File => {
                let (attributes, size) = (Attributes::default(), wanted.size);
                self.set(edit, &mut file, &Wanted { attributes, size, has_own_time: false })?;
                file
            }
            // The size counts too, since format 1 did not clear the verifier at a write.
            (Some(file), New::File(createhow3::EXCLUSIVE(call)))
                if file.verifier == Some(call.0) && file.size == 0 =>
            {
                file
            }
            _ => return deny(NFS3ERR_EXIST),
        };
        Ok(self.ok(CREATE3resok {
            obj: Nfs3Option::Some(directory.mount.handle(object.id())),
            obj_attributes: self.after(&object),
            dir_wcc: self.changed(edit, &place.directory)?,
        }))
    }

    fn make(
        &self,
        edit: &mut Edit<'_, '_>,
        place: &Place,
        (kind, new): (Kind, &New<'_>),
        wanted: &Wanted,
    ) -> io::Result<Object> {
        self.user.require_creating(kind, &place.directory)?;
        let mut object = match new {
            New::Symlink(_, target) => edit.symlink(place, target)?,
            _ => edit.create(place, kind)?,
        };
        if let (Kind::File, Some(size)) = (kind, wanted.size) {
            edit.resize(&mut object, size)?;
        }
        self.user
            .attributes_of_new(&object, &place.directory, wanted.attributes)
            .apply(&mut object);
        match new {
            New::File(createhow3::EXCLUSIVE(call)) => object.verifier = Some(call.0),
            New::Special(mknoddata3::NF3CHR(device) | mknoddata3::NF3BLK(device)) => {
                object.device = [device.spec.specdata1, device.spec.specdata2];
            }
            _ => {}
        }
        edit.store(&object).map(|()| object)
    }
}
