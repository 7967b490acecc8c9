//! The volume's file as the system sees it: locking it, and its room on the disk.

use std::{
    fs::{self, TryLockError},
    io::{self, ErrorKind},
    ops::Range,
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
};

use rustix::{
    fs::{FallocateFlags, SeekFrom, fallocate, fstatvfs, seek},
    io::Errno,
};

use crate::node::refuse;

/// Left to whatever else uses the disk, and to a file system that takes new room to overwrite.
const MAX_SPARE_BYTES: u64 = 8 << 20;
/// Stands for the size of a file system that reports none, such as ramfs.
const UNLIMITED_BYTES: u64 = 1 << 50;

/// The size and the free space of the disk that a file is on.
pub struct Room {
    pub total_bytes: u64,
    pub available_bytes: u64,
}

impl Room {
    fn spare_bytes(&self) -> u64 {
        MAX_SPARE_BYTES.min(self.total_bytes / 16)
    }

    /// What the volume may take of it.
    pub fn usable_bytes(&self) -> u64 {
        self.available_bytes.saturating_sub(self.spare_bytes())
    }

    pub fn has_half_its_spare(&self) -> bool {
        self.available_bytes >= self.spare_bytes() / 2
    }
}

/// A file that is locked for one writer, or for any number of readers.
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

    pub fn room(&self) -> io::Result<Room> {
        let disk = fstatvfs(&self.0)?;
        if disk.f_blocks == 0 {
            return Ok(Room { total_bytes: UNLIMITED_BYTES, available_bytes: UNLIMITED_BYTES });
        }
        let [total_bytes, available_bytes] =
            [disk.f_blocks, disk.f_bavail].map(|count| count.saturating_mul(disk.f_frsize));
        Ok(Room { total_bytes, available_bytes })
    }

    /// Takes room on the disk for a range that holds nothing yet.
    pub fn allocate(&self, range: &Range<u64>) -> io::Result<()> {
        static ZEROS: [u8; 1 << 16] = [0; _];
        match fallocate(&self.0, FallocateFlags::empty(), range.start, range.end - range.start) {
            Err(Errno::OPNOTSUPP) => range.clone().step_by(ZEROS.len()).try_for_each(|at| {
                let length = (range.end - at).min(ZEROS.len() as u64);
                self.0.write_all_at(&ZEROS[..length as usize], at)
            }),
            outcome => Ok(outcome?),
        }
    }

    /// Gives the room of a range back to the disk, and cuts the file short if it ends there.
    pub fn deallocate(&self, range: &Range<u64>) -> io::Result<()> {
        match self.0.metadata()?.len() {
            length if length <= range.start => Ok(()),
            length if length < range.end => self.0.set_len(range.start),
            _ => self.deallocate_within(range),
        }
    }

    /// Punches a hole. Not every file system can.
    pub fn deallocate_within(&self, range: &Range<u64>) -> io::Result<()> {
        if !cfg!(target_os = "linux") {
            return Err(ErrorKind::Unsupported.into());
        }
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(&self.0, flags, range.start, range.end - range.start)?)
    }

    /// How much of a range takes no room on the disk, as far as the file system tells.
    pub fn hole_bytes(&self, range: &Range<u64>) -> io::Result<u64> {
        let find = |what| match seek(&self.0, what) {
            Err(Errno::NXIO) => Ok(range.end),
            found => found.map(|offset| offset.min(range.end)),
        };
        let (mut at, mut bytes) = (range.start, 0);
        while at < range.end {
            let data = find(SeekFrom::Data(at))?;
            bytes += data - at;
            at = if data < range.end { find(SeekFrom::Hole(data))?.max(data + 1) } else { data };
        }
        Ok(bytes)
    }
}

impl Drop for LockedFile {
    fn drop(&mut self) {
        // Closing is not enough while a child that another thread is starting has the descriptor.
        let _ = self.0.unlock();
    }
}
