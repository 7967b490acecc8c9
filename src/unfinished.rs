//! Files that are still being written, and that must not outlive a process which is stopped.

use std::{
    fs::{self, File},
    io,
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
    pub fn at(path: &Path) -> Self {
        lock(&SCRATCH).push(path.into());
        Self(path.into())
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
                // Twice, since another thread may be adding a file to the folder.
                let remove_folder = |_| fs::remove_dir_all(path);
                drop(fs::remove_file(path).or_else(remove_folder).or_else(remove_folder));
            }
            drop(emulate_default_handler(signal));
        }
    };
    thread::Builder::new().name("signals".into()).spawn(clean_up).map(drop)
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
        let (file, name) = Builder::new().prefix(PARTIAL_PREFIX).tempfile_in(&folder)?.into_parts();
        let scratch = Scratch::at(&name);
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
    use std::{fs::File, io, os::fd::AsRawFd, path::Path};

    use rustix::fs::{AtFlags, CWD, linkat};

    const OWN_FILES: &str = "/proc/self/fd";

    #[cfg(target_os = "linux")]
    pub fn create(folder: &Path) -> Option<File> {
        use rustix::fs::{Mode, OFlags, open};
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = open(folder, flags, Mode::RUSR | Mode::WUSR).ok()?;
        Path::new(OWN_FILES).exists().then(|| file.into())
    }

    #[cfg(not(target_os = "linux"))]
    pub fn create(_: &Path) -> Option<File> {
        None
    }

    pub fn link(file: &File, path: &Path) -> io::Result<()> {
        let own = format!("{OWN_FILES}/{}", file.as_raw_fd());
        Ok(linkat(CWD, own, CWD, path, AtFlags::SYMLINK_FOLLOW)?)
    }
}
