//! Open files.

use std::{
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    path::Path,
};

use super::{contents::MAX_FILE_BYTES, open_files::Opened, paths::Last};
use crate::{
    Grant,
    node::{
        Kind, Metadata, Volume, about, refuse,
        storage::{records::Object, store::Sync},
    },
};

/// How to open a file. Each option means what it does in [`std::fs::OpenOptions`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct OpenOptions {
    read: bool,
    write: bool,
    append: bool,
    truncate: bool,
    create: bool,
    create_new: bool,
}

/// An open file, whose last name cannot be deleted or replaced until this is dropped.
///
/// Each `write` takes all of its bytes in one atomic step, and other readers see them at once. They
/// are durable after [`flush`](Write::flush). Dropping the file flushes it too, but cannot tell of
/// a failure. Every write is a transaction, so put a `BufWriter` before small ones.
#[derive(Debug)]
pub struct File {
    id: Grant,
    options: OpenOptions,
    position: u64,
    is_unsynced: bool,
    _opened: Opened,
    volume: Volume,
}

impl OpenOptions {
    /// Starts with every option off.
    pub fn new() -> Self {
        Self::default()
    }

    /// Allows reading.
    pub fn read(self, read: bool) -> Self {
        Self { read, ..self }
    }

    /// Allows writing.
    pub fn write(self, write: bool) -> Self {
        Self { write, ..self }
    }

    /// Allows writing, and puts each write at the file's end.
    pub fn append(self, append: bool) -> Self {
        Self { append, ..self }
    }

    /// Empties the file.
    pub fn truncate(self, truncate: bool) -> Self {
        Self { truncate, ..self }
    }

    /// Makes the file if it is absent.
    pub fn create(self, create: bool) -> Self {
        Self { create, ..self }
    }

    /// Makes the file, and fails if anything has its name.
    pub fn create_new(self, create_new: bool) -> Self {
        Self { create_new, ..self }
    }

    /// Opens the file at `path`.
    pub fn open(self, volume: &Volume, path: impl AsRef<Path>) -> io::Result<File> {
        let (id, _opened) = self.find(volume, path.as_ref()).map_err(about(path.as_ref()))?;
        Ok(File {
            id,
            options: self,
            position: 0,
            is_unsynced: false,
            _opened,
            volume: volume.clone(),
        })
    }

    fn writes(self) -> bool {
        self.write || self.append
    }

    fn find(self, volume: &Volume, path: &Path) -> io::Result<(Grant, Opened)> {
        let changes = self.truncate || self.create || self.create_new;
        if self.writes() {
            volume.store().writer()?;
        } else if changes || !self.read {
            return refuse(ErrorKind::InvalidInput, "these options need write or append as well");
        }
        if self.append && self.truncate && !self.create_new {
            return refuse(ErrorKind::InvalidInput, "append and truncate do not go together");
        }
        let open = |file: &Object| (file.id(), volume.open_files().open(file.handle));
        if !self.truncate && !self.create_new {
            let _opening = volume.open_files().opening();
            let place = volume.snapshot()?.locate(path, Last::Follow)?;
            if place.object.is_some() || !self.create {
                let file = place.found()?;
                return file.require(Kind::File).map(|()| open(&file));
            }
        }
        volume.change(Sync::Now, |edit| {
            let place = edit
                .tables
                .locate(path, if self.create_new { Last::Keep } else { Last::Follow })?;
            let mut file = match (self.create_new, self.create) {
                (true, _) => edit.create(&place, Kind::File)?,
                (_, true) => edit.file(place)?,
                _ => place.found()?,
            };
            file.require(Kind::File)?;
            if self.truncate {
                edit.resize(&mut file, 0)?;
            }
            Ok(open(&file))
        })
    }
}

impl Volume {
    /// Opens a file for reading.
    pub fn open_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions::new().read(true).open(self, path)
    }

    /// Opens a file for writing, made new or emptied.
    pub fn create_file(&self, path: impl AsRef<Path>) -> io::Result<File> {
        OpenOptions::new().write(true).create(true).truncate(true).open(self, path)
    }
}

fn require(is_allowed: bool, what: &str) -> io::Result<()> {
    match is_allowed {
        true => Ok(()),
        false => refuse(ErrorKind::PermissionDenied, format!("the file is not open for {what}")),
    }
}

impl File {
    /// The file's metadata as it stands now.
    pub fn metadata(&self) -> io::Result<Metadata> {
        self.volume.snapshot()?.live(self.id).map(|file| Metadata::of(&file))
    }

    /// Cuts the file, or extends it with zeros that take no space. The position stays.
    pub fn set_len(&self, size: u64) -> io::Result<()> {
        require(self.options.writes(), "writing")?;
        self.volume.change(Sync::Now, |edit| edit.resize(&mut edit.tables.live(self.id)?, size))
    }
}

impl Read for File {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        require(self.options.read, "reading")?;
        let tables = self.volume.snapshot()?;
        let length = tables.read(&tables.live(self.id)?, self.position, out)?;
        self.position += length as u64;
        Ok(length)
    }
}

impl Write for File {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        require(self.options.writes(), "writing")?;
        if !bytes.is_empty() {
            self.position = self.volume.change(Sync::Later, |edit| {
                let mut file = edit.tables.live(self.id)?;
                let offset = if self.options.append { file.size } else { self.position };
                edit.write(&mut file, offset, bytes).map(|()| offset + bytes.len() as u64)
            })?;
            self.is_unsynced = true;
        }
        Ok(bytes.len())
    }

    /// In one step, so that a `writeln!` of several parts is appended whole.
    fn write_fmt(&mut self, text: std::fmt::Arguments<'_>) -> io::Result<()> {
        self.write_all(text.to_string().as_bytes())
    }

    fn flush(&mut self) -> io::Result<()> {
        if self.is_unsynced {
            self.volume.flush()?;
            self.is_unsynced = false;
        }
        Ok(())
    }
}

impl Seek for File {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(step) => self.position.checked_add_signed(step),
            SeekFrom::End(step) => self.metadata()?.size.checked_add_signed(step),
        };
        let Some(position @ ..=MAX_FILE_BYTES) = position else {
            return refuse(ErrorKind::InvalidInput, format!("{to:?} is outside any file"));
        };
        self.position = position;
        Ok(position)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        let _ = self.flush();
    }
}
