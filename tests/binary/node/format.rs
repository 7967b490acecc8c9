//! Volumes that are old, newer than this release, damaged, or something else.

use std::io::ErrorKind::InvalidData;

use rand::RngExt;
use redb::{ReadableTable, TableDefinition};
use trove_ledger::node::Tree;

use super::{mount::Mount, *};

type Table<'a> = redb::Table<'a, &'static [u8], &'static [u8]>;

fn made(rig: &Rig) -> Picture {
    let volume = rig.volume("v");
    let deep = (0..200).fold(Tree::new(), |tree, n| tree.file(n.to_string(), noise(n, 100)));
    volume.build("/", &Tree::new().file("large", noise(1, 150_000)).dir("deep", deep)).unwrap();
    picture(&volume, "/")
}

/// A copy of the volume, with good checksums.
fn edited(rig: &Rig, table: &str, edit: impl FnOnce(&mut Table)) -> PathBuf {
    fs::copy(rig.path("v"), rig.path("edited")).unwrap();
    let database = redb::Database::open(rig.path("edited")).unwrap();
    let write = database.begin_write().unwrap();
    edit(&mut write.open_table(TableDefinition::new(table)).unwrap());
    write.commit().unwrap();
    rig.path("edited")
}

#[test]
fn the_volume_of_format_1_opens_whole_and_its_file_handles_still_work() {
    let (mut rig, fixture) =
        (Rig::new(""), Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/volume-1"));
    let json = |name: &str| {
        serde_json::from_slice::<serde_json::Value>(&fs::read(fixture.join(name)).unwrap()).unwrap()
    };
    fs::copy(fixture.join("volume"), rig.path("v")).unwrap();
    rig.kill_ledger();
    assert_eq!(rig.node("ls -R --json --volume v").json(), json("listing.json"));
    let numbers: String = (1..=15_000).map(|n| format!("{n}\n")).collect();
    assert!(rig.node("get /tree/numbers - --volume v").ok() == numbers);
    assert_eq!(Volume::open(rig.path("v")).unwrap().check().unwrap().unfreed_handles, 1);

    let node = rig.serve("--volume v --timeout 100ms");
    let token = hex::decode(json("token.json")["tokens"][0]["token"].as_str().unwrap()).unwrap();
    assert!(
        Mount::of(&node).read_all(&[&[0; 8], &token[..]].concat()).unwrap() == numbers.as_bytes()
    );
    assert_eq!(fs::metadata(rig.path("v")).unwrap().permissions().mode() & 0o077, 0);
}

#[test]
fn what_is_not_a_volume_of_this_format_is_refused_and_left_as_it_was() {
    let rig = Rig::new("");
    made(&rig);
    let newer = edited(&rig, "head", |head| drop(head.insert(&b"format"[..], &[2][..])));
    drop(redb::Database::create(rig.path("redb")).unwrap());
    fs::write(rig.path("text"), "not a volume\n".repeat(1000)).unwrap();
    fs::write(rig.path("empty"), "").unwrap();
    for (path, why) in [
        (newer, "format version 2"),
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
fn a_damaged_volume_has_everything_or_is_refused() {
    let (rig, mut rng, mut refused) = (Rig::new(""), StdRng::seed_from_u64(1), 0);
    let (whole, sound) = (made(&rig), fs::read(rig.path("v")).unwrap());
    let used: Vec<usize> = (0..sound.len()).filter(|&at| sound[at] != 0).collect();
    for round in 0..rounds(150) {
        let (mut bytes, at) = (
            sound.clone(),
            used[rng.random_range(0..if round % 4 == 0 { 100 } else { used.len() })],
        );
        match round % 3 {
            0 => bytes[at] ^= 1 << rng.random_range(0..8),
            1 => bytes[at..].iter_mut().take(512).for_each(|byte| *byte = 0),
            _ => bytes.truncate(at),
        }
        fs::write(rig.path("damaged"), &bytes).unwrap();
        match Volume::open(rig.path("damaged")) {
            Ok(volume) => assert!(picture(&volume, "/") == whole, "round {round}"),
            Err(error) => {
                assert_eq!(error.kind(), InvalidData, "round {round}: {error}");
                assert!(fs::read(rig.path("damaged")).unwrap() == bytes);
                refused += 1;
            }
        }
    }
    assert!(refused > 100, "{refused}");
}

#[test]
fn records_that_do_not_fit_together_fail_the_check_and_lead_nowhere() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(2));
    made(&rig);
    for table in ["objects", "entries", "chunks"] {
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
        let path = edited(&rig, ["objects", "entries", "chunks"][round as usize % 3], |table| {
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
