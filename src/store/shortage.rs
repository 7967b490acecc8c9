//! Recognizing and probing for a lack of memory, threads, descriptors, space or permission, so that
//! none is mistaken for a damaged store.

use std::{fmt, hint, io, sync::RwLock, thread};

use rustix::{
    io::Errno,
    process::{Resource, getrlimit},
};

/// The standard library's stack, and the little that a thread aborts without as it starts.
const THREAD_BYTES: usize = 3 << 20;

/// Displays as what is lacking and what to do about it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shortage {
    Memory,
    Threads,
    Descriptors,
    Space,
    FileSize,
    Permission,
    ReadOnly,
}

impl Shortage {
    pub fn of(error: &io::Error) -> Option<Self> {
        use io::ErrorKind::*;
        match error.kind() {
            OutOfMemory => Some(Self::Memory),
            // What starting a thread fails with.
            WouldBlock => Some(Self::Threads),
            StorageFull | QuotaExceeded => Some(Self::Space),
            FileTooLarge => Some(Self::FileSize),
            PermissionDenied => Some(Self::Permission),
            ReadOnlyFilesystem => Some(Self::ReadOnly),
            _ => matches!(Errno::from_io_error(error), Some(Errno::MFILE | Errno::NFILE))
                .then_some(Self::Descriptors),
        }
    }

    /// The error's own words, and then the shortage that they stand for, if any.
    pub fn explain(error: &io::Error) -> String {
        Self::of(error).map_or_else(|| error.to_string(), |lack| format!("{error}; {lack}"))
    }
}

impl fmt::Display for Shortage {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Memory => "there is too little memory: raise `ulimit -v` or `-d`, or free some",
            // The system gives the same error when a thread's stack does not fit.
            Self::Threads if memory_is_limited() => {
                "there is too little memory for a thread, or there are too many threads: raise \
                 `ulimit -v`, `-d` or `-u`"
            }
            Self::Threads => {
                "there are too many threads: raise `ulimit -u`, or the container's limit on tasks"
            }
            Self::Descriptors => "there are too few file descriptors: raise `ulimit -n`",
            Self::Space => "there is too little free space: free some, or use another volume",
            Self::FileSize => "the size of files is limited: raise `ulimit -f`",
            Self::Permission => {
                "this user lacks permission: run as the owner, or correct the owner and the mode"
            }
            Self::ReadOnly => "the volume is read-only: mount it for writing, or use another",
        })
    }
}

/// Whether memory that is only reserved, such as a stack, counts against a limit.
pub fn memory_is_limited() -> bool {
    [Resource::As, Resource::Data].into_iter().any(|limit| getrlimit(limit).current.is_some())
}

/// Fails unless `bytes` could be allocated now. An allocation that fails later aborts the process.
pub fn require_memory(bytes: usize) -> io::Result<()> {
    let mut probe = Vec::<u8>::new();
    probe.try_reserve_exact(bytes).map_err(|_| io::ErrorKind::OutOfMemory)?;
    hint::black_box(probe);
    Ok(())
}

/// Fails unless `count` more threads could run at once now.
pub fn require_threads(count: usize) -> io::Result<()> {
    let gate = RwLock::new(());
    thread::scope(|scope| {
        let closed = gate.write();
        let mut threads = Vec::new();
        for _ in 0..count {
            require_memory(THREAD_BYTES)?;
            threads.push(thread::Builder::new().spawn_scoped(scope, || drop(gate.read()))?);
        }
        drop(closed);
        // The scope itself would not wait for them to give up their stacks.
        for thread in threads {
            drop(thread.join());
        }
        Ok(())
    })
}

/// Fails unless there are the descriptors that a tokio runtime takes. It panics if it gets only some.
pub fn require_descriptors() -> io::Result<()> {
    const RUNTIME_DESCRIPTORS: usize = 6;
    let copies = (0..RUNTIME_DESCRIPTORS)
        .map(|_| std::os::fd::AsFd::as_fd(&io::stderr()).try_clone_to_owned());
    copies.collect::<io::Result<Vec<_>>>().map(drop)
}

/// Fails if the process may not make a file of this size.
pub fn require_file_size(bytes: u64) -> io::Result<()> {
    match getrlimit(Resource::Fsize).current {
        Some(limit) if limit < bytes => Err(Errno::FBIG.into()),
        _ => Ok(()),
    }
}

/// Makes glibc give back what has been freed, which only the thread that allocated it could reuse.
#[allow(unsafe_code)]
pub fn return_freed_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: `malloc_trim` takes an integer, and locks each arena that it works on.
    unsafe {
        libc::malloc_trim(0);
    }
}
