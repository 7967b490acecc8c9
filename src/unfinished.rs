//! Files that are still being written, and that must not outlive a process which is stopped.

use std::{
    fs::{self, File},
    io,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
    sync::Mutex,
    thread,
};

use signal_hook::{
    consts::{SIGHUP, SIGINT, SIGTERM},
    iterator::Signals,
    low_level::emulate_default_handler,
};
use tempfile::{Builder, TempPath};

use crate::sync::lock;

/// How the name of an unfinished file begins, where it must have one.
pub const PARTIAL_PREFIX: &str = ".partial-";

static SCRATCH: Mutex<Vec<PathBuf>> = Mutex::new(Vec::new());

/// A file or a folder that [`clean_up_when_stopped`] removes, until this is dropped.
pub struct Scratch(PathBuf);

impl Scratch {
    /// A signal that comes while `make` runs waits for it, and so finds what it has made.
    pub fn make<T: AsRef<Path>>(make: impl FnOnce() -> io::Result<T>) -> io::Result<(T, Self)> {
        let mut paths = lock(&SCRATCH);
        let made = make()?;
        let path = made.as_ref().to_owned();
        paths.push(path.clone());
        Ok((made, Self(path)))
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        lock(&SCRATCH).retain(|path| *path != self.0);
    }
}

/// Removes every [`Scratch`] at SIGHUP, SIGINT or SIGTERM, and then lets the signal end the
/// process. It is for a command with no signal handling of its own.
pub fn clean_up_when_stopped() -> io::Result<()> {
    // A signal that is ignored, as under nohup, stays ignored.
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| line.strip_prefix("SigIgn:"));
    let ignored = mask.and_then(|it| u64::from_str_radix(it.trim(), 16).ok()).unwrap_or(0);
    let heeded = [SIGHUP, SIGINT, SIGTERM].into_iter().filter(|it| ignored >> (it - 1) & 1 == 0);
    let mut signals = Signals::new(heeded)?;
    let clean_up = move || {
        for signal in &mut signals {
            let paths = lock(&SCRATCH);
            for path in paths.iter() {
                remove(path);
            }
            drop(emulate_default_handler(signal));
        }
    };
    thread::Builder::new().name("signals".into()).spawn(clean_up).map(drop)
}

fn remove(path: &Path) {
    // Another thread may still be adding its few files to a folder.
    for _ in 0..100 {
        match fs::remove_file(path).or_else(|_| fs::remove_dir_all(path)) {
            Err(error) if error.kind() == io::ErrorKind::DirectoryNotEmpty => {}
            _ => return,
        }
    }
}

/// A path to an open file or folder that does not depend on its name, if the system has such paths.
pub fn path_by_descriptor(file: &File) -> Option<PathBuf> {
    let path = PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd()));
    path.exists().then_some(path)
}

/// A file that only its owner can read, and that gets its name once it is whole. Until then it has
/// none at all, if the file system allows that, so that not even a kill leaves it behind.
pub struct PendingFile {
    pub file: File,
    folder: PathBuf,
    name: Option<(TempPath, Scratch)>,
}

impl PendingFile {
    /// Makes one in the folder of `path`, open for reading and writing.
    pub fn beside(path: &Path) -> io::Result<Self> {
        let absolute = std::path::absolute(path)?;
        let folder = absolute.parent().unwrap_or(&absolute).to_owned();
        if let Some(file) = nameless::create(&folder) {
            return Ok(Self { file, folder, name: None });
        }
        let (named, scratch) =
            Scratch::make(|| Builder::new().prefix(PARTIAL_PREFIX).tempfile_in(&folder))?;
        let (file, name) = named.into_parts();
        Ok(Self { file, folder, name: Some((name, scratch)) })
    }

    /// Gives it its name, and syncs nothing.
    pub fn name(self, path: &Path, may_replace: bool) -> io::Result<()> {
        // So that a signal does not fall between the two steps of a replacement.
        let _scratch = self.name.is_none().then(|| lock(&SCRATCH));
        match self.name {
            Some((name, _)) if may_replace => Ok(name.persist(path)?),
            Some((name, _)) => Ok(name.persist_noclobber(path)?),
            None if may_replace => {
                let link = |name: &Path| nameless::link(&self.file, name);
                let named = Builder::new().prefix(PARTIAL_PREFIX).make_in(&self.folder, link)?;
                Ok(named.into_temp_path().persist(path)?)
            }
            None => nameless::link(&self.file, path),
        }
    }

    /// Returns once the file and its name are on stable storage.
    pub fn name_durably(self, path: &Path, may_replace: bool) -> io::Result<()> {
        let folder = File::open(&self.folder)?;
        self.file.sync_all()?;
        self.name(path, may_replace)?;
        folder.sync_all()
    }
}

/// Files made with `O_TMPFILE`, which have no name until they are linked.
mod nameless {
    use std::{fs::File, io, path::Path};

    use rustix::fs::{AtFlags, CWD, linkat};

    use super::path_by_descriptor;

    #[cfg(target_os = "linux")]
    pub fn create(folder: &Path) -> Option<File> {
        use rustix::fs::{Mode, OFlags, open};
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = open(folder, flags, Mode::RUSR | Mode::WUSR).ok()?.into();
        path_by_descriptor(&file).and(Some(file))
    }

    #[cfg(not(target_os = "linux"))]
    pub fn create(_: &Path) -> Option<File> {
        None
    }

    pub fn link(file: &File, path: &Path) -> io::Result<()> {
        let own = path_by_descriptor(file).ok_or(io::ErrorKind::NotFound)?;
        Ok(linkat(CWD, own, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }
}
