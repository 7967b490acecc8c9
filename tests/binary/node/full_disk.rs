//! A volume on a disk that is full.

use std::io::ErrorKind::StorageFull;

use rand::RngExt;
use trove_ledger::node::{Attributes, Tree};

use super::{mount::*, *};
use crate::faults::volume::Volume as Disk;

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_full_disk_refuses_writes_until_something_is_deleted() {
    let (rig, disk, bytes) = (Rig::new(""), Disk::new(48), noise(1, 2 << 20));
    let volume = Volume::create(disk.root().join("v"), &rig.ledger(), None).unwrap();
    assert_eq!(
        failure(volume.write_from("endless", io::repeat(1), Attributes::default())),
        Some(StorageFull)
    );
    let fill = |prefix: &str| {
        let write = |n: &u32| {
            volume
                .write(format!("{prefix}{n}"), &bytes)
                .inspect_err(|it| assert_eq!(it.kind(), StorageFull))
        };
        (0..).take_while(|n| write(n).is_ok()).count()
    };
    let fitted = fill("old");
    assert!(fitted >= 10 && volume.read("old0").unwrap() == bytes, "{fitted}");
    for n in 0..4 {
        volume.remove(format!("old{}", 2 * n)).unwrap();
    }
    let more = fill("new");
    assert!(more >= 3 && volume.check().unwrap().files as usize == fitted - 4 + more, "{more}");
}

/// Returns the bytes that fitted.
fn fill(mount: &mut Mount, name: &str, piece: &[u8]) -> u64 {
    let (file, mut length) = (mount.create(&mount.root.clone(), name).unwrap(), 0);
    while let Ok(written) = mount
        .write_as(&file, length, piece, stable_how::UNSTABLE)
        .inspect_err(|status| assert_eq!(*status, Some(NFS3ERR_NOSPC)))
    {
        length += u64::from(written.count);
    }
    mount.commit(&file).unwrap();
    length
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn at_any_size_of_disk_a_node_fills_it_says_so_and_goes_on() {
    let (rig, piece) = (Rig::new(""), noise(1, 1 << 18));
    for megabytes in [8, 20, 90, 300] {
        let disk = Disk::new(megabytes);
        let volume = disk.root().join("v");
        let node = rig.serve(&format!("--volume {}", volume.display()));
        let mut mount = Mount::of(&node);
        let root = mount.root.clone();
        let free = |mount: &mut Mount| {
            mount.call(async |it| it.fsstat(&fh(&root).into()).await).unwrap().abytes
        };
        for _ in 0..2 {
            let (told, fitted) = (free(&mut mount), fill(&mut mount, "f", &piece));
            assert!(told.abs_diff(fitted) < 1 << 20, "{fitted} of {told} fitted in {megabytes} MB");
            let file = mount.look_up(&root, "f").unwrap();
            let cut = sattr3 { size: Nfs3Option::Some(70_000), ..sattr3::default() };
            mount.set(&file, cut).unwrap();
            assert!(mount.read_all(&file).unwrap() == piece[..70_000]);
            mount.remove(&root, "f").unwrap();
        }
        node.kill();
        Volume::open(volume).unwrap().check().unwrap();
    }
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn when_something_else_takes_the_last_byte_a_node_still_deletes_and_goes_on() {
    let (rig, disk, mut rng) = (Rig::new(""), Disk::new(24), StdRng::seed_from_u64(1));
    let volume = disk.root().join("v");
    let node = rig.serve(&format!("--volume {}", volume.display()));
    let (mut mount, mut names) = (Mount::of(&node), Vec::new());
    let (root, mut hog) = (mount.root.clone(), fs::File::create(disk.root().join("hog")).unwrap());
    let mut refusals = 0;
    for n in 0..1500 {
        if n >= 300 && n % 50 == 0 {
            assert_eq!(failure(io::copy(&mut io::repeat(1), &mut hog)), Some(StorageFull));
        }
        let name = format!("{n:0200}");
        let outcome = if n >= 300 && !names.is_empty() && rng.random_bool(0.2) {
            let name: String = names.swap_remove(rng.random_range(0..names.len()));
            mount
                .rename((&root, &name), (&root, "doomed"))
                .and(mount.remove(&root, "doomed"))
                .unwrap();
            Ok(())
        } else {
            let file = mount.create(&root, &name).inspect(|_| names.push(name));
            file.and_then(|file| mount.write(&file, 0, &noise(n, [900, 9000][n as usize % 2])))
        };
        refusals +=
            u32::from(outcome.inspect_err(|it| assert_eq!(*it, Some(NFS3ERR_NOSPC))).is_err());
    }
    assert!(refusals > 100, "{refusals}");
    node.kill();
    let node = rig.serve(&format!("--volume {}", volume.display()));
    let mut mount = Mount::of(&node);
    for name in names {
        mount.remove(&root, &name).unwrap();
    }
    hog.set_len(0).and_then(|()| hog.sync_all()).unwrap();
    assert!(fill(&mut mount, "f", &noise(1, 1 << 18)) > 8 << 20);
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_disk_that_the_index_has_filled_takes_files_again_after_deletes_and_restarts() {
    let (rig, disk) = (Rig::new(""), Disk::new(40));
    let path = disk.root().join("v");
    drop(Volume::create(&path, &rig.ledger(), None).unwrap());
    let tree = (0..200).fold(Tree::new(), |tree, n| tree.file(n.to_string(), noise(n, 1000)));
    let open = || Volume::open(&path).inspect(|it| drop(it.attach(&rig.client).unwrap())).unwrap();
    let fill = |prefix: &str| {
        let (mut volume, mut count) = (open(), 0);
        while volume
            .build(format!("{prefix}{count}"), &tree)
            .inspect_err(|it| assert_eq!(it.kind(), StorageFull))
            .is_ok()
        {
            count += 1;
            // A stop cuts the index to an odd length, after which redb writes far ahead.
            if count % 25 == 0 {
                drop(volume);
                volume = open();
            }
        }
        count
    };
    let fitted = fill("old");
    let volume = open();
    for n in (0..fitted).step_by(2) {
        volume.remove_all(format!("old{n}")).unwrap();
    }
    drop(volume);
    let more = fill("new");
    assert!(fitted > 50 && more > fitted / 3, "{fitted} and {more}");
    open().check().unwrap();
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_tree_that_is_spread_over_the_whole_index_is_deleted_on_a_full_disk_and_gives_its_room_back() {
    let (rig, disk) = (Rig::new(""), Disk::new(32));
    let (path, large) = (disk.root().join("v"), noise(1, 8 << 20));
    let volume = Volume::create(&path, &rig.ledger(), None).unwrap();
    let pairs = |round: u32| {
        (0..200).map(|n| format!("{round}-{n}")).fold(Tree::new(), |tree, name| {
            let file = || Tree::new().file(&name, [1; 900]);
            tree.dir("a", file()).dir("b", file())
        })
    };
    let full = (0..).find_map(|round| volume.build("/", &pairs(round)).err()).unwrap();
    assert_eq!([Some(full.kind()), failure(volume.write("large", &large))], [Some(StorageFull); 2]);
    volume.remove_all("a").unwrap();
    drop(volume);
    rig.node(&format!("rm -r b --volume {}", path.display())).ok();
    let volume = Volume::open(&path).unwrap();
    volume.attach(&rig.client).and_then(|_| volume.write("large", &large)).unwrap();
    assert_eq!(volume.check().unwrap().files, 1);
}
