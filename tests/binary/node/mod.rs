//! The storage node: its volume as a library, and the `trove-node` binary.

mod cli;
mod exports;
mod faults;
mod format;
mod full_disk;
mod guest;
mod ledger;
mod log;
mod migration;
mod model;
mod mount;
mod nfs;
mod permissions;
mod rpc;
mod threads;
mod volume;

use std::{
    collections::BTreeMap,
    fs, io,
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
    path::{Path, PathBuf},
    process::Command,
    time::{Duration, Instant},
};

use rand::{Rng, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use tokio::runtime::Runtime;
use trove_ledger::{
    Grant,
    client::{
        Options,
        blocking::{Client, Ledger},
    },
    node::{Kind, Volume},
};

use crate::support::*;

/// A ledger at an address that outlasts its restarts, and a folder for volumes.
struct Rig {
    server: Option<Server>,
    proxy: Proxy,
    client: Client,
    folder: TempDir,
    _runtime: Runtime,
}

impl Rig {
    fn new(flags: &str) -> Self {
        let (folder, runtime) = (tempfile::tempdir().unwrap(), Runtime::new().unwrap());
        let server = Server::start(&folder.path().join("store"), flags);
        let proxy = runtime.block_on(Proxy::to(&server));
        let client = Client::connect(&proxy.address).unwrap();
        Self { server: Some(server), proxy, client, folder, _runtime: runtime }
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn ledger(&self) -> Ledger {
        self.client.default_ledger()
    }

    /// For calls that are expected to find the ledger down.
    fn hasty_client(&self) -> Client {
        let mut options = Options::default();
        options.timeout = Duration::from_secs(2);
        Client::connect_with(&self.proxy.address, options).unwrap()
    }

    fn cli(&self, arguments: &str) -> Ended {
        self.server.as_ref().unwrap().cli(arguments)
    }

    fn kill_ledger(&mut self) {
        self.proxy.lead_nowhere();
        self.server.take().unwrap().kill();
    }

    fn start_ledger(&mut self) {
        self.proxy
            .lead_to(self.server.insert(Server::start(&self.folder.path().join("store"), "")));
    }

    /// In a file of this name, under an owner of this name.
    fn volume(&self, name: &str) -> Volume {
        Volume::create(self.path(name), &self.ledger(), Some(name)).unwrap()
    }

    fn reopen(&self, name: &str) -> Volume {
        let volume = Volume::open(self.path(name)).unwrap();
        volume.attach(&self.client).unwrap();
        volume
    }

    /// `trove-node`, in the folder and with this ledger.
    fn command(&self, arguments: &str) -> Command {
        let mut command = command_of(env!("CARGO_BIN_EXE_trove-node"), arguments);
        command.current_dir(&self.folder).env("TROVE_LEDGER_SERVER", &self.proxy.address);
        command
    }

    fn node(&self, arguments: &str) -> Ended {
        run(&mut self.command(arguments))
    }

    fn serve(&self, flags: &str) -> Server {
        Server::spawn(self.command(&format!("serve --listen 127.0.0.1:0 {flags}")))
            .listening()
            .unwrap()
    }

    /// The owner must hold exactly the handles of the objects, so no pool may be open.
    #[track_caller]
    fn assert_agrees(&self, file: impl AsRef<Path>) {
        let volume = Volume::open_read_only(self.folder.path().join(file)).unwrap();
        assert_eq!(volume.check().unwrap().unfreed_handles, 0);
        let held = self.ledger().owner(volume.owner()).extents().unwrap().map(Result::unwrap);
        let held = held.flat_map(|it| Grant::new(it.extent, it.generation.unwrap()).singles());
        let (held, used): (Vec<Grant>, _) = (held.collect(), ids(&volume));
        assert!(held == used, "{} are held, and {} used", held.len(), used.len());
    }
}

#[track_caller]
fn until(what: &str, mut has_come: impl FnMut() -> bool) {
    let start = Instant::now();
    while !has_come() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn failure<T>(result: io::Result<T>) -> Option<io::ErrorKind> {
    result.err().map(|error| error.kind())
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    StdRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

/// The kind, mode and bytes of each object, by its path. A link's bytes are its target.
type Picture = BTreeMap<PathBuf, (Kind, u32, Vec<u8>)>;

fn picture(volume: &Volume, top: &str) -> Picture {
    let (mut all, mut left) = (Picture::new(), vec![PathBuf::new()]);
    while let Some(directory) = left.pop() {
        for entry in volume.read_dir(Path::new(top).join(&directory)).unwrap().map(Result::unwrap) {
            let (path, kind) = (directory.join(entry.name), entry.metadata.kind);
            let bytes = match kind {
                Kind::File => volume.read(Path::new(top).join(&path)).unwrap(),
                Kind::Symlink => volume
                    .read_link(Path::new(top).join(&path))
                    .unwrap()
                    .as_os_str()
                    .as_bytes()
                    .into(),
                _ => Vec::new(),
            };
            if kind == Kind::Directory {
                left.push(path.clone());
            }
            assert!(all.insert(path, (kind, entry.metadata.mode, bytes)).is_none());
        }
    }
    all
}

fn real_picture(top: &Path) -> Picture {
    let entries = walkdir::WalkDir::new(top).min_depth(1).into_iter().map(Result::unwrap);
    let describe = |entry: walkdir::DirEntry| {
        let (kind, bytes) = match entry.file_type() {
            it if it.is_dir() => (Kind::Directory, Vec::new()),
            it if it.is_file() => (Kind::File, fs::read(entry.path()).unwrap()),
            _ => {
                (Kind::Symlink, fs::read_link(entry.path()).unwrap().as_os_str().as_bytes().into())
            }
        };
        let mode = entry.metadata().unwrap().permissions().mode() & 0o7777;
        (entry.path().strip_prefix(top).unwrap().into(), (kind, mode, bytes))
    };
    entries.map(describe).collect()
}

/// The id of every object, lowest handle first.
fn ids(volume: &Volume) -> Vec<Grant> {
    let paths = picture(volume, "/").into_keys().chain(["/".into()]);
    let mut ids: Vec<Grant> = paths.map(|path| volume.symlink_metadata(path).unwrap().id).collect();
    ids.sort_by_key(|id| id.first());
    ids.dedup();
    ids
}
