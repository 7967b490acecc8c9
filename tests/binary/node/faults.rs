//! Kills and power cuts, for the node and its ledger.

use std::{
    collections::HashMap,
    io::Write,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    thread,
};

use rand::RngExt;
use trove_ledger::node::OpenOptions;

use super::{mount::*, *};
use crate::faults::volume::Volume as Disk;

type Files = BTreeMap<String, Vec<u8>>;

/// One client in a directory of its own.
struct Worker {
    directory: String,
    rng: StdRng,
    /// What it was told, and what there is if the call under way took effect as well.
    told: Files,
    in_doubt: Files,
    handles: HashMap<String, Fh>,
    deleted: Vec<Fh>,
}

impl Worker {
    fn new(seed: u64) -> Self {
        let (told, in_doubt, handles, deleted) = Default::default();
        let (directory, rng) = (seed.to_string(), StdRng::seed_from_u64(seed));
        Self { directory, rng, told, in_doubt, handles, deleted }
    }

    fn step(&mut self, mount: &mut Mount, directory: &Fh) -> Reply<()> {
        let [name, other] = [(); 2].map(|()| self.rng.random_range(0..8).to_string());
        self.in_doubt = self.told.clone();
        let Some(file) = self.handles.get(&name).cloned() else {
            self.in_doubt.insert(name.clone(), Vec::new());
            return mount
                .create(directory, &name)
                .map(|file| drop(self.handles.insert(name, file)));
        };
        let mut bytes = self.in_doubt.remove(&name).unwrap();
        match self.rng.random_range(0..3) {
            0 => {
                mount.remove(directory, &name)?;
                self.deleted.extend(self.handles.remove(&name));
            }
            1 => {
                self.in_doubt.insert(other.clone(), bytes);
                mount.rename((directory, &name), (directory, &other))?;
                self.handles.remove(&name);
                self.deleted.extend(self.handles.insert(other, file));
            }
            _ => {
                let (offset, new) =
                    (bytes.len() / 2, noise(self.rng.random(), self.rng.random_range(0..150_000)));
                bytes.splice(offset..bytes.len().min(offset + new.len()), new.iter().copied());
                self.in_doubt.insert(name, bytes);
                mount.write(&file, offset as u64, &new)?;
            }
        }
        Ok(())
    }

    /// Until the node is gone.
    fn work(&mut self, mut mount: Mount, replies: &AtomicU64) {
        let root = mount.root.clone();
        let Ok(directory) = mount.look_up(&root, &self.directory) else { return };
        loop {
            match self.step(&mut mount, &directory) {
                Ok(()) => self.told = self.in_doubt.clone(),
                Err(Some(status)) => assert_eq!(status, NFS3ERR_JUKEBOX),
                Err(None) => return,
            }
            replies.fetch_add(1, Relaxed);
        }
    }

    fn verify(&mut self, mount: &mut Mount) {
        let root = mount.root.clone();
        let directory = mount
            .look_up(&root, &self.directory)
            .or_else(|_| mount.mkdir(&root, &self.directory))
            .unwrap();
        let (mut found, mut handles) = (Files::new(), HashMap::new());
        mount.list(&directory, |mount, name, file| {
            if !name.starts_with('.') {
                found.insert(name.clone(), mount.read_all(&file).unwrap());
                handles.insert(name, file);
            }
        });
        assert!(found == self.told || found == self.in_doubt, "a change was lost, or made in part");
        let kept =
            self.handles.iter().filter(|&(name, file)| handles.get(name) == Some(file)).count();
        assert!(kept + 2 >= self.handles.len(), "more handles changed than one rename can change");
        for file in self.deleted.drain(..) {
            assert_eq!(mount.attributes(&file).err(), Some(Some(NFS3ERR_STALE)));
        }
        (self.told, self.in_doubt, self.handles) = (found.clone(), found, handles);
    }
}

/// `strike` ends the node while it is under load, and returns where its volume is then.
fn suffer(
    mut volume: PathBuf,
    rounds: u64,
    mut strike: impl FnMut(&mut Rig, Server, &dyn Fn(), u64) -> PathBuf,
) {
    let mut rig = Rig::new("--ranges 1-1000 --reuse-delay 100ms");
    let mut workers = [0, 1, 2].map(Worker::new);
    for round in 0..=rounds {
        let node = rig.serve(&format!("--volume {} --timeout 1s", volume.display()));
        if rig.server.is_none() {
            rig.start_ledger();
        }
        for worker in &mut workers {
            worker.verify(&mut Mount::of(&node));
        }
        if round == rounds {
            break;
        }
        let replies = &AtomicU64::new(0);
        let progress = || {
            let goal = replies.load(Relaxed) + 30 + round % 17;
            until("replies", || replies.load(Relaxed) >= goal);
        };
        thread::scope(|scope| {
            for worker in &mut workers {
                let mount = Mount::of(&node);
                scope.spawn(move || worker.work(mount, replies));
            }
            progress();
            volume = strike(&mut rig, node, &progress, round);
        });
        if rig.server.is_some() {
            rig.node(&format!("check --volume {}", volume.display())).ok();
        }
    }
    Volume::open(rig.folder.path().join(&volume))
        .unwrap()
        .attach(&Client::connect(&rig.proxy.address).unwrap())
        .unwrap();
    rig.assert_agrees(volume);
}

#[test]
fn nothing_is_lost_or_leaked_when_the_node_and_the_ledger_are_killed_under_load() {
    suffer("v".into(), rounds(12), |rig, node, progress, round| {
        if round % 4 != 0 {
            rig.kill_ledger();
        }
        if round % 4 >= 2 {
            progress();
            rig.start_ledger();
        }
        if round % 4 == 3 {
            progress();
        }
        node.kill();
        "v".into()
    });
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn nothing_that_a_node_acknowledged_is_lost_in_a_power_cut() {
    let mut disk = Disk::new(64);
    suffer(disk.root().join("v"), rounds(4), |_, node, _, _| {
        node.freeze();
        let survivor = disk.after_power_cut();
        node.kill();
        disk = survivor;
        disk.root().join("v")
    });
}

/// Under load, another client's sync would make up for one that is missing.
#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_nodes_last_reply_before_a_power_cut_is_kept() {
    let (rig, mut disk, mut worker) = (Rig::new(""), Disk::new(32), Worker::new(3));
    for round in 0..rounds(16) {
        let node = rig.serve(&format!("--volume {}", disk.root().join("v").display()));
        let mut mount = Mount::of(&node);
        worker.verify(&mut mount);
        let directory = mount.look_up(&mount.root.clone(), &worker.directory).unwrap();
        for _ in 0..3 + round % 3 {
            worker.step(&mut mount, &directory).unwrap();
            worker.told = worker.in_doubt.clone();
        }
        node.freeze();
        let survivor = disk.after_power_cut();
        node.kill();
        disk = survivor;
    }
}

#[test]
fn a_put_that_is_killed_leaves_the_old_file_and_a_volume_that_works() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(1));
    fs::write(rig.path("f"), "old").unwrap();
    for round in 0..rounds(10) {
        // At any moment of the making of a volume.
        let name = format!("v{round}");
        let mut put =
            rig.command(&format!("put f --volume {name} --owner {name}")).spawn().unwrap();
        thread::sleep(Duration::from_micros(rng.random_range(0..50_000)));
        put.kill().and_then(|()| put.wait()).unwrap();
        rig.node(&format!("put f --force --volume {name} --owner {name}")).ok();
        rig.assert_agrees(name);
    }
    let (input, mut feed) = io::pipe().unwrap();
    let mut put = rig.command("put - f --force --volume v0").stdin(input).spawn().unwrap();
    // More than the volume keeps in memory.
    for _ in 0..80 {
        feed.write_all(&[1; 1 << 20]).unwrap();
    }
    put.kill().and_then(|()| put.wait()).unwrap();
    assert_eq!(rig.reopen("v0").read("f").unwrap(), b"old");
    rig.assert_agrees("v0");
}

#[test]
fn a_files_writes_are_on_disk_after_a_flush_and_after_a_drop() {
    let rig = Rig::new("");
    let volume = rig.volume("v");
    let on_disk = || {
        fs::copy(rig.path("v"), rig.path("copy"))
            .and_then(|_| Volume::open(rig.path("copy"))?.read("f"))
            .unwrap()
    };
    let mut file = OpenOptions::new().append(true).create(true).open(&volume, "f").unwrap();
    file.write_all(b"one").and_then(|()| file.flush()).unwrap();
    assert_eq!(on_disk(), b"one");
    file.write_all(b" two").unwrap();
    drop(file);
    assert_eq!(on_disk(), b"one two");
}
