//! The volume's file: locking it, the room on its disk, and reading it without changing it.

use std::{
    fs::{self, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
    sync::Mutex,
};

use redb::{BackendError, StorageBackend};

use crate::node::{lock, refuse};

/// One writer, or any number of readers.
#[derive(Debug)]
pub struct LockedFile(pub fs::File);

impl LockedFile {
    pub fn open(path: &Path, is_writable: bool) -> io::Result<Self> {
        // Before the open, which would wait for ever on a named pipe.
        if !fs::metadata(path)?.is_file() {
            return refuse(ErrorKind::InvalidInput, "a volume is a regular file, and this is not");
        }
        let file = fs::File::options().read(true).write(is_writable).open(path)?;
        match if is_writable { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => Ok(Self(file)),
            Err(TryLockError::Error(error)) => Err(error),
            Err(TryLockError::WouldBlock) => refuse(
                ErrorKind::ResourceBusy,
                "the volume is in use; stop the program that has it open, or go through its NFS port",
            ),
        }
    }

    pub fn make_private(&self) -> io::Result<()> {
        match self.0.metadata()?.permissions().mode() {
            mode if mode & 0o077 == 0 => Ok(()),
            mode => self.0.set_permissions(fs::Permissions::from_mode(mode & !0o077)),
        }
    }

    pub fn available_bytes(&self) -> io::Result<u64> {
        let disk = rustix::fs::fstatvfs(&self.0)?;
        Ok(disk.f_bavail.saturating_mul(disk.f_frsize))
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread is starting has the descriptor.
        let _ = self.0.unlock();
    }
}

/// redb's own backend would undo the lock of a [`LockedFile`].
#[derive(Debug)]
pub struct Direct(pub fs::File);

impl StorageBackend for Direct {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.0.metadata()?.len())
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        Ok(self.0.read_exact_at(out, offset)?)
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        Ok(self.0.set_len(length)?)
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(self.0.sync_data()?)
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        Ok(self.0.write_all_at(data, offset)?)
    }
}

/// Keeps in memory what redb writes. It cannot open a file that a crash left without repairing it.
#[derive(Debug)]
pub struct Overlay {
    file: fs::File,
    changes: Mutex<Changes>,
}

#[derive(Debug)]
struct Changes {
    length: u64,
    /// How much of the real file has never been cut off.
    kept: u64,
    writes: Vec<(u64, Vec<u8>)>,
}

impl Overlay {
    pub fn new(file: &LockedFile) -> io::Result<Self> {
        let (file, length) = (file.0.try_clone()?, file.0.metadata()?.len());
        Ok(Self { file, changes: Mutex::new(Changes { length, kept: length, writes: Vec::new() }) })
    }
}

/// Copies the part of `bytes` that overlaps `out`, each of which lies at its own offset.
pub fn copy_overlap((start, bytes): (u64, &[u8]), (offset, out): (u64, &mut [u8])) {
    let skip = |count: u64| usize::try_from(count).unwrap_or(usize::MAX);
    let from = bytes.get(skip(offset.saturating_sub(start))..).unwrap_or_default();
    let to = out.get_mut(skip(start.saturating_sub(offset))..).unwrap_or_default();
    let length = from.len().min(to.len());
    to[..length].copy_from_slice(&from[..length]);
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(lock(&self.changes).length)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        if offset.saturating_add(out.len() as u64) > self.len()? {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        let kept = lock(&self.changes).kept.saturating_sub(offset).min(out.len() as u64);
        let (real, rest) = out.split_at_mut(kept as usize);
        self.file.read_exact_at(real, offset)?;
        rest.fill(0);
        for (start, bytes) in &lock(&self.changes).writes {
            copy_overlap((*start, bytes), (offset, out));
        }
        Ok(())
    }

    fn set_len(&self, length: u64) -> Result<(), BackendError> {
        let mut changes = lock(&self.changes);
        (changes.length, changes.kept) = (length, changes.kept.min(length));
        for (start, bytes) in &mut changes.writes {
            bytes.truncate(length.saturating_sub(*start).try_into().unwrap_or(usize::MAX));
        }
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        lock(&self.changes).writes.push((offset, data.into()));
        Ok(())
    }
}
