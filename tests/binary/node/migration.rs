//! Volumes of each format that has been released.

use rand::RngExt;
use redb::{ReadableTable, TableDefinition};

use super::{mount::*, *};
use crate::faults::volume::Volume as Disk;

const FORMAT_1_CHUNK_BYTES: usize = 65_472;

fn fixture(version: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/volume-{version}/{name}"))
}

fn json(version: u32, name: &str) -> serde_json::Value {
    serde_json::from_slice(&fs::read(fixture(version, name)).unwrap()).unwrap()
}

/// The fixture of format 1, with other bytes in `/tree/numbers`.
fn format_1_holding(path: &Path, bytes: &[u8]) {
    type Object = ([u64; 4], [u64; 2], [u32; 3], [i128; 3], Option<[u8; 8]>);
    fs::copy(fixture(1, "volume"), path).unwrap();
    let handle =
        Volume::open_read_only(path).unwrap().metadata("/tree/numbers").unwrap().id.first();
    let (database, key) = (redb::Database::open(path).unwrap(), handle.get().to_be_bytes());
    let (write, config) = (database.begin_write().unwrap(), bincode::config::standard());
    // It leaves free pages behind, as a deleted file does.
    let padding = TableDefinition::<u8, &[u8]>::new("padding");
    for key in 0..32 {
        write.open_table(padding).unwrap().insert(key, &[1; FORMAT_1_CHUNK_BYTES][..]).unwrap();
    }
    let [mut objects, mut chunks] = ["objects", "chunks"]
        .map(|name| write.open_table(TableDefinition::<&[u8], &[u8]>::new(name)).unwrap());
    let record = objects.get(&key[..]).unwrap().unwrap().value().to_vec();
    let (mut object, _): (Object, _) = bincode::serde::decode_from_slice(&record, config).unwrap();
    object.1 = [bytes.len() as u64; 2];
    objects.insert(&key[..], &*bincode::serde::encode_to_vec(object, config).unwrap()).unwrap();
    for (index, chunk) in (0_u64..).zip(bytes.chunks(FORMAT_1_CHUNK_BYTES)) {
        chunks.insert(&*[key, index.to_be_bytes()].concat(), chunk).unwrap();
    }
    drop((objects, chunks));
    write.commit().unwrap();
    let write = database.begin_write().unwrap();
    write.delete_table(padding).unwrap();
    write.commit().unwrap();
}

fn bytes_read_to_open(path: &Path) -> u64 {
    let read = || {
        let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
        counts.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap()
    };
    let before = read();
    Volume::open_read_only(path).map(|_| read() - before).unwrap()
}

#[test]
fn a_volume_of_each_format_opens_whole_and_its_file_handles_still_work() {
    let mut rig = Rig::new("");
    rig.kill_ledger();
    let numbers: String = (1..=15_000).map(|n| format!("{n}\n")).collect();
    for version in [1, 2] {
        fs::copy(fixture(version, "volume"), rig.path("v")).unwrap();
        let assert_whole = || {
            assert_eq!(rig.node("ls -R --json --volume v").json(), json(version, "listing.json"));
            assert!(rig.node("get /tree/numbers - --volume v").ok() == numbers);
            assert_eq!(
                Volume::open_read_only(rig.path("v")).unwrap().check().unwrap().unfreed_handles,
                1
            );
        };
        assert_whole();
        assert!(fs::read(rig.path("v")).unwrap() == fs::read(fixture(version, "volume")).unwrap());

        let node = rig.serve("--volume v --timeout 100ms");
        let token =
            hex::decode(json(version, "token.json")["tokens"][0]["token"].as_str().unwrap());
        let (handle, mut mount) = ([vec![0; 8], token.unwrap()].concat(), Mount::of(&node));
        assert!(mount.read_all(&handle).unwrap() == numbers.as_bytes());
        let tree = mount.look_up(&mount.root.clone(), "tree").unwrap();
        assert_eq!(mount.look_up(&tree, "numbers"), Ok(handle));
        assert_eq!(mount.attributes(&tree).unwrap().nlink, 3);
        assert_eq!(fs::metadata(rig.path("v")).unwrap().permissions().mode() & 0o077, 0);
        node.kill();
        assert_whole();
    }
}

#[test]
fn a_migration_that_is_killed_goes_on_and_leaves_a_volume_that_opens_without_being_read() {
    let (rig, mut rng, mut bytes) = (Rig::new(""), StdRng::seed_from_u64(1), noise(1, 40 << 20));
    format_1_holding(&rig.path("old"), &bytes);
    assert!(bytes_read_to_open(&rig.path("old")) > 40 << 20);
    for _ in 0..rounds(6) {
        let length = fs::copy(rig.path("old"), rig.path("v")).unwrap();
        let mut moving = rig.command("mv /tree/empty /tree/moved --volume v").spawn().unwrap();
        until("the file to grow", || fs::metadata(rig.path("v")).unwrap().len() > length);
        std::thread::sleep(Duration::from_millis(rng.random_range(0..80)));
        moving.kill().and_then(|()| moving.wait()).unwrap();
        for open in [Volume::open_read_only, Volume::open] {
            let volume: Volume = open(rig.path("v")).unwrap();
            assert!(volume.check().and(volume.read("/tree/numbers")).unwrap() == bytes);
        }
    }
    let volume = Volume::open(rig.path("v")).unwrap();
    let mut file =
        trove_ledger::node::OpenOptions::new().write(true).open(&volume, "/tree/numbers").unwrap();
    io::Write::write_all(&mut file, &[7; 100_000]).and_then(|()| file.set_len(39 << 20)).unwrap();
    bytes[..100_000].fill(7);
    assert!(volume.read("/tree/numbers").unwrap() == bytes[..39 << 20]);
    let space = volume.check().unwrap();
    assert!(space.disk_bytes < 52 << 20, "{space:?}");
    drop((file, volume));
    assert!(bytes_read_to_open(&rig.path("v")) < 1 << 20);
}

#[test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
fn a_volume_that_fills_most_of_its_disk_migrates_and_one_that_fills_all_still_opens() {
    let bytes = noise(1, 80 << 20);
    for is_full in [false, true] {
        let disk = Disk::new(128);
        let path = disk.root().join("v");
        format_1_holding(&path, &bytes);
        let hog = fs::File::create(disk.root().join("hog")).unwrap();
        if is_full {
            let free = rustix::fs::fstatvfs(&hog).map(|it| it.f_bavail * it.f_frsize).unwrap();
            rustix::fs::fallocate(&hog, rustix::fs::FallocateFlags::empty(), 0, free - (2 << 20))
                .unwrap();
        }
        assert!(Volume::open(&path).unwrap().read("/tree/numbers").unwrap() == bytes);
        assert_eq!(bytes_read_to_open(&path) > 1 << 20, is_full);
        hog.set_len(0).and_then(|()| hog.sync_all()).unwrap();
        Volume::open(&path).unwrap().check().unwrap();
        assert!(bytes_read_to_open(&path) < 1 << 20);
    }
}
