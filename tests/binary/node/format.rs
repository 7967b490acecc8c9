//! Volumes that are newer than this release, damaged, or something else.

use std::io::ErrorKind::InvalidData;

use rand::RngExt;
use redb::{ReadableTable, TableDefinition};
use trove_ledger::node::Tree;

use super::{mount::*, *};

type Table<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

/// With a `large_bytes` of up to 1,024, all of it is in the index.
fn made(rig: &Rig, large_bytes: usize) -> Picture {
    let volume = rig.volume("v");
    let deep = (0..200).fold(Tree::new(), |tree, n| tree.file(n.to_string(), noise(n, 100)));
    volume.build("/", &Tree::new().file("large", noise(1, large_bytes)).dir("deep", deep)).unwrap();
    for n in 0..20 {
        volume.hard_link(format!("deep/{n}"), format!("link-{n}")).unwrap();
    }
    picture(&volume, "/")
}

/// The index as a file of its own, found as docs/format.md says.
fn index_of(volume: &[u8]) -> Vec<u8> {
    type Layout = (u64, usize, (u64, u64), Vec<(usize, usize)>);
    let decoded = bincode::serde::decode_from_slice(&volume[1032..], bincode::config::standard());
    let ((_, length, _, segments), _): (Layout, _) = decoded.unwrap();
    let mut index =
        Vec::from_iter(segments.iter().flat_map(|&(start, end)| &volume[start..end]).copied());
    index.resize(length, 0);
    index[1024..4096].fill(0);
    index
}

/// A copy of a volume that has no blocks, with good checksums.
fn edited(rig: &Rig, table: &str, edit: impl FnOnce(&mut Table)) -> PathBuf {
    fs::write(rig.path("edited"), index_of(&fs::read(rig.path("v")).unwrap())).unwrap();
    let database = redb::Database::open(rig.path("edited")).unwrap();
    let write = database.begin_write().unwrap();
    edit(&mut write.open_table(TableDefinition::new(table)).unwrap());
    write.commit().unwrap();
    rig.path("edited")
}

#[test]
fn what_is_not_a_volume_of_this_format_is_refused_and_left_as_it_was() {
    let rig = Rig::new("");
    made(&rig, 1000);
    let newer = edited(&rig, "head", |head| drop(head.insert(&b"format"[..], &[3][..])));
    drop(redb::Database::create(rig.path("redb")).unwrap());
    fs::write(rig.path("text"), "not a volume\n".repeat(1000)).unwrap();
    fs::write(rig.path("empty"), "").unwrap();
    for (path, why) in [
        (newer, "format version 3"),
        (rig.path("redb"), "not a volume"),
        (rig.path("text"), "not a volume"),
        (rig.path("empty"), "is empty"),
    ] {
        let (before, error) = (fs::read(&path).unwrap(), Volume::open(&path).unwrap_err());
        assert!(error.kind() == InvalidData && error.to_string().contains(why), "{error}");
        assert!(fs::read(&path).unwrap() == before);
    }
    rig.node("ls --volume store").fails(1, "a volume is a regular file");
}

#[test]
fn a_damaged_volume_gives_the_right_bytes_or_an_error() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(1));
    let (mut refused, mut mended) = (0, 0);
    let (whole, sound) = (made(&rig, 150_000), fs::read(rig.path("v")).unwrap());
    let used: Vec<usize> = (0..sound.len()).filter(|&at| sound[at] != 0).collect();
    for round in 0..rounds(150) {
        let (mut bytes, at) = (
            sound.clone(),
            used[rng.random_range(0..if round % 4 == 0 { 100 } else { used.len() })],
        );
        match round % 3 {
            0 => bytes[at] ^= 1 << rng.random_range(0..8),
            1 => bytes[at..sound.len().min(at + 512)].fill(0),
            _ => bytes.truncate(at),
        }
        fs::write(rig.path("damaged"), &bytes).unwrap();
        match Volume::open(rig.path("damaged")) {
            Ok(volume) if volume.check().is_ok() => {
                assert!(picture(&volume, "/") == whole, "round {round}");
            }
            Ok(volume) => {
                assert_eq!(failure(volume.read("large")), Some(InvalidData), "round {round}");
                volume.write("large", noise(1, 150_000)).unwrap();
                assert!(picture(&volume, "/") == whole && volume.check().is_ok(), "round {round}");
                mended += 1;
            }
            Err(error) => {
                assert_eq!(error.kind(), InvalidData, "round {round}: {error}");
                assert!(fs::read(rig.path("damaged")).unwrap() == bytes);
                refused += 1;
            }
        }
    }
    assert!(refused > 30 && mended > 30, "{refused} and {mended}");
}

#[test]
fn a_node_starts_without_reading_its_files_and_serves_all_but_their_damaged_chunks() {
    let (rig, bytes) = (Rig::new(""), noise(7, 24 << 20));
    rig.volume("v").build("/d", &Tree::new().file("large", &*bytes).file("other", "text")).unwrap();
    let mut stored = fs::read(rig.path("v")).unwrap();
    let at = stored.chunks(4096).position(|page| *page == bytes[1 << 20..][..4096]).unwrap();
    stored[at * 4096] ^= 1;
    fs::write(rig.path("v"), stored).unwrap();
    rig.serve("--volume v").kill();

    let mut node = rig.serve("--volume v");
    let read = node.bytes_read();
    assert!(read < 1 << 20, "it has read {read} bytes");
    let mut mount = Caller::root().mount(&node.address, "/d").unwrap();
    let [large, other] =
        ["large", "other"].map(|name| mount.look_up(&mount.root.clone(), name).unwrap());
    assert_eq!(mount.read_all(&large), Err(Some(NFS3ERR_IO)));
    assert_eq!(mount.write(&large, (1 << 20) + 9, b"x"), Err(Some(NFS3ERR_IO)));
    node.wait_for_log("fails its checksum");
    let call = READ3args { file: fh(&large), offset: 2 << 20, count: 100 };
    assert_eq!(*mount.call(async |it| it.read(&call).await).unwrap().data, bytes[2 << 20..][..100]);
    assert_eq!(mount.read_all(&other).unwrap(), b"text");
    node.kill();
    rig.node("check --volume v").fails(1, "in 1 of its files, among them [\"/d/large\"]");
    rig.node("get /d/large out --volume v").fails(1, "the volume is damaged");
    rig.node("rm /d/large --volume v").ok();
    rig.assert_agrees("v");
}

#[test]
fn records_that_do_not_fit_together_fail_the_check_and_lead_nowhere() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(2));
    made(&rig, 1000);
    let tables = ["objects", "entries", "chunks", "links"];
    edited(&rig, "links", |_| {});
    rig.node("check --volume edited").ok();
    for table in tables {
        let lost = edited(&rig, table, |table| drop(table.pop_first()));
        assert_eq!(failure(Volume::open(lost).unwrap().check()), Some(InvalidData), "{table}");
    }
    edited(&rig, "entries", |entries| {
        let (key, value) = entries
            .pop_last()
            .unwrap()
            .map(|(k, v)| (k.value().to_vec(), v.value().to_vec()))
            .unwrap();
        entries.insert(&*[&key[..16], b"../escaped"].concat(), &*value).unwrap();
    });
    rig.node("get / out/in --volume edited").fails(1, "the volume is damaged");
    assert!(!rig.path("out").exists());

    // Whatever a record says, nothing panics or goes on for ever.
    for round in 0..rounds(60) {
        let path = edited(&rig, tables[round as usize % 4], |table| {
            let all: Vec<_> = table
                .iter()
                .unwrap()
                .flatten()
                .map(|(k, v)| [k.value().to_vec(), v.value().to_vec()])
                .collect();
            for _ in 0..20 {
                let mut record = all[rng.random_range(0..all.len())].clone();
                let part = &mut record[rng.random_range(0..2)];
                let at = rng.random_range(0..part.len().min(40));
                if rng.random_bool(0.2) {
                    part.truncate(at)
                } else {
                    part[at] ^= 1 << rng.random_range(0..8)
                }
                table.insert(&*record[0], &*record[1]).unwrap();
            }
        });
        let volume = Volume::open(path).unwrap();
        assert_eq!(failure(volume.check()), Some(InvalidData));
        drop((volume.read("large"), volume.write("large", "x"), volume.remove_all("deep")));
    }
}
