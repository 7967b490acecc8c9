//! The calls of NFS, each as one read or one durable change of the volume.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind},
    sync::Arc,
};

use nfs3_server::{
    nfs3_types::nfs3::{createverf3, fattr3, filename3, nfspath3, nfsstat3, sattr3, stable_how},
    vfs::{DirEntryPlus, NextResult, NfsFileSystem, NfsReadFileSystem, ReadDirPlusIterator},
};
use tokio::{
    sync::{Semaphore, SetOnce},
    task::block_in_place,
};

use super::{attributes, gate::MAX_DATA_BYTES, handles::FileHandle};
use crate::{
    Grant,
    node::{
        Existing, Kind, Volume,
        fs::{change::Edit, paths::Place},
        handles::keeper::{Keeper, is_outage},
        storage::{
            records::Object,
            store::Sync,
            tables::{Child, Cursor, Snapshot},
        },
    },
};

/// Each change blocks a thread. Creates have threads of their own, as they may wait for the ledger.
const MAX_THREADS: usize = 16;

type Reply<T> = Result<T, nfsstat3>;

pub struct Export {
    volume: Volume,
    root: Grant,
    creates: Semaphore,
    changes: Semaphore,
    /// Why the volume can be served no longer.
    failure: Arc<SetOnce<String>>,
}

impl Edit<'_, '_> {
    fn named(&self, directory: &FileHandle, name: &filename3<'_>) -> io::Result<Place> {
        self.tables.place(self.tables.live(directory.id)?, name.as_ref())
    }
}

impl Export {
    pub fn new(volume: Volume, failure: Arc<SetOnce<String>>) -> io::Result<Self> {
        let root = volume.snapshot()?.object(volume.root()?)?.id();
        let [creates, changes] = [MAX_THREADS; 2].map(Semaphore::new);
        Ok(Self { volume, root, creates, changes, failure })
    }

    fn status(&self, error: io::Error) -> nfsstat3 {
        if matches!(error.kind(), ErrorKind::Other | ErrorKind::InvalidData) {
            drop(self.failure.set(error.to_string()));
        }
        self.volume
            .keeper()
            .into_iter()
            .filter(|_| is_outage(&error))
            .for_each(Keeper::note_outage);
        attributes::status(&error)
    }

    fn attributes(&self, object: &Object) -> fattr3 {
        attributes::of(object, self.root.first().get())
    }

    /// On the runtime's own thread, since a read waits for no change and is mostly from memory.
    fn look<T>(
        &self,
        of: &FileHandle,
        read: impl FnOnce(&Snapshot, Object) -> io::Result<T>,
    ) -> Reply<T> {
        let found = self.volume.snapshot().and_then(|tables| read(&tables, tables.live(of.id)?));
        found.map_err(|error| self.status(error))
    }

    async fn on<T>(
        &self,
        threads: &Semaphore,
        work: impl FnMut(&mut Edit<'_, '_>) -> io::Result<T>,
    ) -> Reply<T> {
        let _thread = threads.acquire().await;
        block_in_place(|| self.volume.change(Sync::Now, work)).map_err(|error| self.status(error))
    }

    async fn make(
        &self,
        (directory, name): (&FileHandle, &filename3<'_>),
        make: impl Fn(&mut Edit<'_, '_>, Place) -> io::Result<Object>,
    ) -> Reply<(FileHandle, fattr3)> {
        // At once, since calls that wait would take all the places of their connection, and hold up reads.
        if self.volume.keeper().is_ok_and(Keeper::is_stranded) {
            return Err(nfsstat3::NFS3ERR_JUKEBOX);
        }
        let object =
            self.on(&self.creates, |edit| make(edit, edit.named(directory, name)?)).await?;
        Ok((FileHandle::of(object.id()), self.attributes(&object)))
    }
}

struct Listing<'a> {
    export: &'a Export,
    cursor: Cursor,
    page: VecDeque<Child>,
}

impl ReadDirPlusIterator<FileHandle> for Listing<'_> {
    async fn next(&mut self) -> NextResult<DirEntryPlus<FileHandle>> {
        if self.page.is_empty() {
            match self.export.volume.snapshot().and_then(|tables| tables.page(&mut self.cursor)) {
                Ok(page) => self.page = page.into(),
                Err(error) => return NextResult::Err(self.export.status(error)),
            }
        }
        self.page.pop_front().map_or(NextResult::Eof, |Child { cookie, name, object }| {
            NextResult::Ok(DirEntryPlus {
                fileid: object.handle.get(),
                name: name.into(),
                cookie,
                name_attributes: Some(self.export.attributes(&object)),
                name_handle: Some(FileHandle::of(object.id())),
            })
        })
    }
}

impl NfsReadFileSystem for Export {
    type Handle = FileHandle;

    fn root_dir(&self) -> FileHandle {
        FileHandle::of(self.root)
    }

    async fn lookup(&self, directory: &FileHandle, name: &filename3<'_>) -> Reply<FileHandle> {
        let found = self.look(directory, |tables, it| tables.place(it, name.as_ref())?.found())?;
        Ok(FileHandle::of(found.id()))
    }

    async fn getattr(&self, handle: &FileHandle) -> Reply<fattr3> {
        self.look(handle, |_, object| Ok(self.attributes(&object)))
    }

    async fn read(&self, handle: &FileHandle, offset: u64, count: u32) -> Reply<(Vec<u8>, bool)> {
        self.look(handle, |tables, file| {
            file.require(Kind::File)?;
            let left = file.size.saturating_sub(offset);
            let mut bytes = vec![0; left.min(count.min(MAX_DATA_BYTES).into()) as usize];
            tables.read(&file, offset, &mut bytes).map(|length| (bytes, length as u64 == left))
        })
    }

    async fn readdirplus(
        &self,
        handle: &FileHandle,
        after: u64,
    ) -> Reply<impl ReadDirPlusIterator<FileHandle>> {
        self.look(handle, |tables, directory| {
            let cursor = Cursor::new(&directory, after.saturating_add(1))?;
            let dots = [
                (1, ".", tables.object(directory.handle)?),
                (2, "..", tables.object(directory.parent)?),
            ];
            let dots =
                dots.map(|(cookie, name, object)| Child { cookie, name: name.into(), object });
            Ok(Listing {
                export: self,
                cursor,
                page: dots.into_iter().filter(|it| it.cookie > after).collect(),
            })
        })
    }

    async fn readlink(&self, handle: &FileHandle) -> Reply<nfspath3<'_>> {
        self.look(handle, |tables, link| tables.target(&link).map(Into::into))
    }
}

impl NfsFileSystem for Export {
    async fn setattr(&self, handle: &FileHandle, wanted: sattr3) -> Reply<fattr3> {
        self.on(&self.changes, |edit| {
            let mut object = edit.tables.live(handle.id)?;
            attributes::set(edit, &mut object, &wanted).map(|()| self.attributes(&object))
        })
        .await
    }

    async fn write(
        &self,
        handle: &FileHandle,
        offset: u64,
        bytes: &[u8],
        _: stable_how,
    ) -> Reply<(fattr3, stable_how)> {
        self.on(&self.changes, |edit| {
            let mut file = edit.tables.live(handle.id)?;
            file.require(Kind::File)?;
            edit.write(&mut file, offset, bytes)?;
            Ok((self.attributes(&file), stable_how::FILE_SYNC))
        })
        .await
    }

    async fn commit(&self, handle: &FileHandle, _: u64, _: u32) -> Reply<()> {
        self.look(handle, |_, _| Ok(()))
    }

    async fn create(
        &self,
        directory: &FileHandle,
        name: &filename3<'_>,
        wanted: sattr3,
    ) -> Reply<(FileHandle, fattr3)> {
        self.make((directory, name), |edit, place| {
            // Of a file that is there, only the size is set, as `open` would do.
            let (mut file, wanted) = match place.object {
                Some(old) if old.kind == Kind::File => {
                    (old, sattr3 { size: wanted.size, ..sattr3::default() })
                }
                _ => (edit.create(&place, Kind::File)?, wanted.clone()),
            };
            attributes::set(edit, &mut file, &wanted).map(|()| file)
        })
        .await
    }

    async fn create_exclusive(
        &self,
        directory: &FileHandle,
        name: &filename3<'_>,
        call: createverf3,
    ) -> Reply<FileHandle> {
        let made = self.make((directory, name), |edit, place| match place.object {
            Some(file) if file.verifier == Some(call.0) => Ok(file),
            _ => {
                let mut file =
                    Object { verifier: Some(call.0), ..edit.create(&place, Kind::File)? };
                edit.save(&mut file).map(|()| file)
            }
        });
        Ok(made.await?.0)
    }

    async fn mkdir(
        &self,
        directory: &FileHandle,
        name: &filename3<'_>,
    ) -> Reply<(FileHandle, fattr3)> {
        self.make((directory, name), |edit, place| edit.create(&place, Kind::Directory)).await
    }

    async fn symlink<'a>(
        &self,
        directory: &FileHandle,
        name: &filename3<'a>,
        target: &nfspath3<'a>,
        wanted: &sattr3,
    ) -> Reply<(FileHandle, fattr3)> {
        self.make((directory, name), |edit, place| {
            let mut link = edit.symlink(&place, target.as_ref())?;
            let wanted = sattr3 { size: Default::default(), ..wanted.clone() };
            attributes::set(edit, &mut link, &wanted).map(|()| link)
        })
        .await
    }

    async fn remove(&self, directory: &FileHandle, name: &filename3<'_>) -> Reply<()> {
        self.on(&self.changes, |edit| {
            let place = edit.named(directory, name)?;
            edit.remove(&place.name, place.entry()?)
        })
        .await
    }

    async fn rename<'a>(
        &self,
        from: &FileHandle,
        from_name: &filename3<'a>,
        to: &FileHandle,
        to_name: &filename3<'a>,
    ) -> Reply<()> {
        self.on(&self.changes, |edit| {
            edit.rename(&edit.named(from, from_name)?, &edit.named(to, to_name)?, Existing::Replace)
        })
        .await
    }
}
