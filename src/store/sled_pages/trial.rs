//! Reading a copy of sled's files on a thread of its own, since damage can make sled panic or hang.

use std::{
    collections::BTreeSet,
    fs, io, panic,
    path::Path,
    sync::{
        Once,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use super::{
    cache::look_up,
    copy::CopyFolder,
    opening::{self, DB_FILE, system_error},
};
use crate::store::{
    disk::StoredPages,
    error::{Context, Error},
    files::free_bytes,
    shortage::{require_memory, return_freed_memory},
};
use crate::unfinished::path_by_descriptor;

const TRIAL_THREAD: &str = "sled-trial";
/// Far more than sled allocates for one page and the node around it.
const READING_BYTES: usize = 2 << 20;
/// With less than this free, a write of sled's may have failed.
const FULL_VOLUME_BYTES: u64 = 16 << 10;

type Reply<T> = sled::Result<T>;

pub struct Trial {
    /// `None` tells the thread to close sled.
    requests: Sender<Option<Vec<u64>>>,
    pages: Receiver<Reply<Vec<Vec<u8>>>>,
    /// `None` once it has hung.
    thread: Option<JoinHandle<()>>,
    patience: Duration,
    copy: CopyFolder,
}

impl Trial {
    pub fn open(copy: CopyFolder) -> Result<StoredPages, Error> {
        // sled makes any folder that it finds missing, also one that a signal has just had removed.
        // It cannot do that through a descriptor's path.
        let folder = fs::File::open(copy.path()).doing("open", "a folder")?;
        let path = path_by_descriptor(&folder).unwrap_or_else(|| copy.path().into());
        let bytes = fs::metadata(path.join(DB_FILE)).map_or(0, |metadata| metadata.len());
        let ((requests, requested), (send_pages, pages)) = (mpsc::channel(), mpsc::channel());
        let (send_keys, keys) = mpsc::channel();
        let serve = move || {
            // The path must lead nowhere else, even if sled hangs.
            let _kept_open = folder;
            match open_and_list(&path) {
                Ok((db, keys)) => {
                    drop(send_keys.send(Ok(keys)));
                    while let Ok(Some(keys)) = requested.recv() {
                        drop(send_pages.send(read_pages(&db, keys)));
                    }
                }
                Err(error) => drop(send_keys.send(Err(error))),
            }
        };
        hide_trial_panics();
        let thread = thread::Builder::new().name(TRIAL_THREAD.into()).spawn(serve);
        let thread = Some(thread.doing("start", "a thread")?);

        let patience = Duration::from_secs(60 + (bytes >> 20));
        let mut trial = Self { requests, pages, thread, patience, copy };
        let keys = trial.judge(keys.recv_timeout(patience))?;
        Ok(StoredPages { keys, read: Box::new(move |keys| trial.read(keys)) })
    }

    fn read(&mut self, keys: &[u64]) -> Result<Vec<Vec<u8>>, Error> {
        // If the thread has ended, so has the channel of its replies.
        drop(self.requests.send(Some(keys.into())));
        self.judge(self.pages.recv_timeout(self.patience))
    }

    /// A failure is damage only if the system is not to blame.
    fn judge<T>(&mut self, reply: Result<Reply<T>, RecvTimeoutError>) -> Result<T, Error> {
        let copy = || format!("a copy of sled's files in {:?}", self.copy.path());
        let how = match reply {
            Ok(Ok(value)) => return Ok(value),
            Ok(Err(sled::Error::Corruption { .. })) => "fail sled's checksums".into(),
            Ok(Err(error)) => match system_error(&error) {
                Some(cause) => return Err(cause).doing("read", &copy()),
                None => format!("cannot be read ({:?})", error.to_string()),
            },
            Err(RecvTimeoutError::Disconnected) => "contradict each other".into(),
            Err(RecvTimeoutError::Timeout) => {
                self.thread = None;
                // Another process may have taken what there was when sled opened.
                require_memory(READING_BYTES).doing("read", &copy())?;
                if free_bytes(self.copy.path())? < FULL_VOLUME_BYTES {
                    return Err(io::ErrorKind::StorageFull).doing("read", &copy());
                }
                "make sled hang".into()
            }
        };
        Err(Error::Damaged(format!("sled's files (db, conf, snap.*) {how}")))
    }
}

impl Drop for Trial {
    /// Waits for sled to close, so that its memory is free before the state is built.
    fn drop(&mut self) {
        drop(self.requests.send(None));
        if let Some(thread) = self.thread.take()
            && let Err(RecvTimeoutError::Disconnected) = self.pages.recv_timeout(self.patience)
        {
            drop(thread.join());
        }
        return_freed_memory();
    }
}

fn open_and_list(folder: &Path) -> Reply<(sled::Db, BTreeSet<u64>)> {
    let (db, mut keys) = (opening::open(folder)?, BTreeSet::new());
    for key in db.iter().keys() {
        let key =
            key?[..].try_into().map_err(|_| sled::Error::Unsupported("a foreign key".into()))?;
        let key = u64::from_be_bytes(key);
        if keys.len().is_multiple_of(64) {
            require_memory(READING_BYTES)?;
        }
        look_up(&db, key)?;
        keys.insert(key);
    }
    Ok((db, keys))
}

fn read_pages(db: &sled::Db, keys: Vec<u64>) -> Reply<Vec<Vec<u8>>> {
    require_memory(READING_BYTES)?;
    keys.into_iter().map(|key| Ok(look_up(db, key)?.unwrap_or_default().to_vec())).collect()
}

/// sled asserts on some damaged files. The operator gets our message for that, not a backtrace.
fn hide_trial_panics() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if thread::current().name() != Some(TRIAL_THREAD) {
                report(info);
            }
        }));
    });
}
