//! Opening sled, after checking for the memory and threads that it assumes it can get.

use std::{
    io,
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use crate::store::shortage::{require_memory, require_threads};

pub const DB_FILE: &str = "db";
/// Part of the format: sled refuses to open with another.
pub const SEGMENT_BYTES: u64 = 1 << 20;

/// Its page table takes 6 MiB, and is used without checking that it was allocated. The rest is for
/// buffers of one segment each, and a thread or two that it may add to scan a long log.
const OPENING_BYTES: usize = 14 << 20;
/// sled reserves 41 histograms once for the process, although its metrics are off.
const METRICS_BYTES: usize = 21 << 20;
/// It starts these once too. It ignores a failure, and then waits for them for ever.
const POOL_THREADS: usize = 7;
static HAS_OPENED: AtomicBool = AtomicBool::new(false);

pub fn is_sled_file(name: &str) -> bool {
    [DB_FILE, "conf", "blobs"].contains(&name) || name.starts_with("snap.")
}

/// Left by a crash while sled was opening. It would block the next opening.
pub fn is_unfinished(name: &str) -> bool {
    name.starts_with("snap.") && name.ends_with(".generating")
}

pub fn open(folder: &Path) -> sled::Result<sled::Db> {
    if HAS_OPENED.load(Relaxed) {
        require_memory(OPENING_BYTES)?;
    } else {
        // glibc keeps their stacks for sled's threads, so the memory is asked for on top of those.
        require_threads(POOL_THREADS)?;
        require_memory(METRICS_BYTES + OPENING_BYTES)?;
    }
    // No background flusher: it would move data about between our syncs. sled also reclaims space
    // as it writes, and its file levels off at the same size without one.
    let db = sled::Config::new()
        .path(folder)
        .segment_size(SEGMENT_BYTES as usize)
        .cache_capacity(1 << 20)
        .flush_every_ms(None)
        .open()?;
    HAS_OPENED.store(true, Relaxed);
    Ok(db)
}

/// The system's own error, if that is what `error` is. sled keeps only the `Debug` text of one that
/// it has cloned, as it does with every failure of a write.
pub fn system_error(error: &sled::Error) -> Option<io::Error> {
    let sled::Error::Io(error) = error else { return None };
    let text = error.to_string();
    let quoted = || text.split_once("Os { code: ")?.1.split_once(',')?.0.parse().ok();
    match error.raw_os_error().or_else(quoted) {
        Some(code) => Some(io::Error::from_raw_os_error(code)),
        None => (error.kind() == io::ErrorKind::OutOfMemory).then(|| error.kind().into()),
    }
}

pub fn io_error(error: sled::Error) -> io::Error {
    system_error(&error).unwrap_or_else(|| error.into())
}

#[cfg(test)]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn a_system_error_is_recognized_however_often_sled_has_cloned_it() {
        let mut error = sled::Error::Io(Errno::MFILE.into());
        for _ in 0..3 {
            assert_eq!(Errno::from_io_error(&system_error(&error).unwrap()), Some(Errno::MFILE));
            error = error.clone();
        }
        assert!(system_error(&sled::Error::Io(io::ErrorKind::UnexpectedEof.into())).is_none());
    }
}
