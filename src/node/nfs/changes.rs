//! The procedures that change the volume. Each checks and changes in one transaction, and all but
//! an unstable WRITE are durable before their reply.

use std::io;

use nfs3_types::nfs3::{nfsstat3::*, *};

use super::{
    attributes::{self, Wanted},
    handles::FileHandle,
    permissions::{EXECUTE, WRITE},
    procedures::{Change, Destination},
    request::Request,
    rpc::Reply,
    status::deny_unless,
};
use crate::node::{
    Existing, Kind,
    fs::{change::Edit, paths::Place},
    storage::{records::Object, store::Sync},
};

impl Request<'_> {
    pub fn change(&self, handle: &[u8], change: &Change<'_>) -> io::Result<Reply> {
        let (handle, volume) = (&self.handle(handle)?, &self.server.volume);
        // What was written before an export became read-only is still to be committed.
        let is_refused = match change {
            Change::Commit => volume.is_shut_out(),
            _ => self.is_read_only(&handle.mount),
        };
        deny_unless(!is_refused, NFS3ERR_ROFS)?;
        let durably =
            |work: &dyn Fn(&mut Edit<'_, '_>) -> io::Result<Reply>| volume.change(Sync::Now, work);
        match change {
            Change::SetAttributes { wanted, guard } => {
                durably(&|edit| self.set_attributes(edit, handle, wanted, *guard))
            }
            &Change::Write { offset, count, stable, bytes } => {
                deny_unless(count as usize <= bytes.len(), NFS3ERR_INVAL)?;
                self.write(handle, offset, &bytes[..count as usize], stable)
            }
            Change::Commit => {
                let after = self.after(&handle.object(&volume.snapshot()?)?);
                volume.flush()?;
                let file_wcc = wcc_data { before: Nfs3Option::None, after };
                Ok(self.ok(COMMIT3resok { file_wcc, verf: self.server.write_verifier }))
            }
            Change::Create(name, new) => {
                // Refused at once, since calls that wait would use up their connection's limit.
                let is_stranded = volume.keeper().is_ok_and(|keeper| keeper.is_stranded());
                deny_unless(!is_stranded, NFS3ERR_JUKEBOX)?;
                durably(&|edit| self.create(edit, handle, name, new))
            }
            Change::Remove(name) => durably(&|edit| self.remove(edit, handle, name, false)),
            Change::RemoveDirectory(name) => durably(&|edit| self.remove(edit, handle, name, true)),
            Change::Rename(name, to) => durably(&|edit| self.rename(edit, handle, name, to)),
            Change::Link(to) => durably(&|edit| self.link(edit, handle, to)),
        }
    }

    /// An object before this change, and as it is now.
    pub fn changed(&self, edit: &Edit<'_, '_>, before: &Object) -> io::Result<wcc_data> {
        let after = self.after(&edit.tables.object(before.handle)?);
        Ok(wcc_data { before: Nfs3Option::Some(attributes::before_change(before)), after })
    }

    pub fn place(
        &self,
        edit: &Edit<'_, '_>,
        directory: &FileHandle<'_>,
        name: &[u8],
    ) -> io::Result<Place> {
        let directory = directory.object(&edit.tables)?;
        self.require_searching(&directory)?;
        edit.tables.place(directory, name)
    }

    /// Each export is a file system of its own, or a link could make a read-only file writable.
    fn destination(
        &self,
        edit: &Edit<'_, '_>,
        from: &FileHandle<'_>,
        to: &Destination<'_>,
    ) -> io::Result<Place> {
        let directory = self.handle(to.directory)?;
        let [source, target] = [from, &directory].map(|it| it.mount.export.map(|it| it.number));
        deny_unless(source == target, NFS3ERR_XDEV)?;
        self.place(edit, &directory, to.name)
    }

    fn set_attributes(
        &self,
        edit: &mut Edit<'_, '_>,
        handle: &FileHandle<'_>,
        wanted: &sattr3,
        guard: Option<nfstime3>,
    ) -> io::Result<Reply> {
        let before = handle.object(&edit.tables)?;
        let is_unchanged = guard.is_none_or(|time| time == attributes::time(before.changed));
        deny_unless(is_unchanged, NFS3ERR_NOT_SYNC)?;
        self.set(edit, &mut before.clone(), &Wanted::read(wanted, edit.now)?)?;
        Ok(self.ok(SETATTR3resok { obj_wcc: self.changed(edit, &before)? }))
    }

    pub fn set(
        &self,
        edit: &mut Edit<'_, '_>,
        object: &mut Object,
        wanted: &Wanted,
    ) -> io::Result<()> {
        if wanted.is_nothing() && object.verifier.is_none() {
            return Ok(());
        } else if wanted.size.is_some() {
            object.require(Kind::File)?;
        }
        let attributes = self.user.require_setting(object, wanted)?;
        if let Some(size) = wanted.size {
            edit.resize(object, size)?;
        }
        edit.set(object, attributes)
    }

    fn write(
        &self,
        handle: &FileHandle<'_>,
        offset: u64,
        bytes: &[u8],
        stable: stable_how,
    ) -> io::Result<Reply> {
        let (sync, committed) = match stable {
            stable_how::UNSTABLE => (Sync::Later, stable),
            _ => (Sync::Now, stable_how::FILE_SYNC),
        };
        self.server.volume.change(sync, |edit| {
            let before = handle.object(&edit.tables)?;
            before.require(Kind::File)?;
            let mode = self.user.require_writing(&before)?;
            edit.write(&mut Object { mode, ..before.clone() }, offset, bytes)?;
            let (file_wcc, verf) = (self.changed(edit, &before)?, self.server.write_verifier);
            Ok(self.ok(WRITE3resok { file_wcc, count: bytes.len() as u32, committed, verf }))
        })
    }

    fn remove(
        &self,
        edit: &mut Edit<'_, '_>,
        directory: &FileHandle<'_>,
        name: &[u8],
        is_for_directory: bool,
    ) -> io::Result<Reply> {
        let place = self.place(edit, directory, name)?;
        let object = place.entry()?;
        self.user.require_removing(object, &place.directory)?;
        let wrong_kind = if is_for_directory { NFS3ERR_NOTDIR } else { NFS3ERR_ISDIR };
        deny_unless(is_for_directory == (object.kind == Kind::Directory), wrong_kind)?;
        edit.remove(&place)?;
        Ok(self.ok(REMOVE3resok { dir_wcc: self.changed(edit, &place.directory)? }))
    }

    fn rename(
        &self,
        edit: &mut Edit<'_, '_>,
        directory: &FileHandle<'_>,
        name: &[u8],
        to: &Destination<'_>,
    ) -> io::Result<Reply> {
        let to = self.destination(edit, directory, to)?;
        let from = self.place(edit, directory, name)?;
        let object = from.entry()?;
        self.user.require_removing(object, &from.directory)?;
        match to.object {
            Some(_) => self.user.require_removing(to.entry()?, &to.directory)?,
            None => self.user.require(WRITE | EXECUTE, &to.directory)?,
        }
        // Its `..` changes.
        if object.kind == Kind::Directory && from.directory.handle != to.directory.handle {
            self.user.require(WRITE, object)?;
        }
        edit.rename(&from, &to, Existing::Replace)?;
        let fromdir_wcc = self.changed(edit, &from.directory)?;
        Ok(self.ok(RENAME3resok { fromdir_wcc, todir_wcc: self.changed(edit, &to.directory)? }))
    }

    fn link(
        &self,
        edit: &mut Edit<'_, '_>,
        handle: &FileHandle<'_>,
        to: &Destination<'_>,
    ) -> io::Result<Reply> {
        let (mut object, to) = (handle.object(&edit.tables)?, self.destination(edit, handle, to)?);
        deny_unless(to.object.is_none(), NFS3ERR_EXIST)?;
        self.user.require(WRITE | EXECUTE, &to.directory)?;
        edit.link(&mut object, &to)?;
        let linkdir_wcc = self.changed(edit, &to.directory)?;
        Ok(self.ok(LINK3resok { file_attributes: self.after(&object), linkdir_wcc }))
    }
}
