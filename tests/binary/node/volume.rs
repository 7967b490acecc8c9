//! What a volume does where a real directory is no model.

use std::{
    ffi::OsStr,
    io::{ErrorKind::*, Read, Seek, SeekFrom, Write},
    os::unix::fs::MetadataExt,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::SystemTime,
};

use rand::RngExt;
use trove_ledger::node::{Attributes, Existing::*, OpenOptions, Tree};

use super::*;

fn sample() -> Tree {
    let deep = Tree::new().file("large", noise(1, 200_000)).dir("empty", Tree::new());
    Tree::new().file("small", "text").dir("deep", deep).symlink("link", "deep/large")
}

#[test]
fn an_open_file_is_neither_deleted_nor_replaced_but_can_be_renamed() {
    let rig = Rig::new("");
    let (volume, other) = (rig.volume("v"), rig.volume("w"));
    volume.build("/d", &sample()).unwrap();
    let (before, mut file) = (picture(&volume, "/"), volume.open_file("/d/small").unwrap());
    let second = volume.open_file("/d/small").unwrap();
    drop(second);
    for refused in [
        volume.remove("/d/small"),
        volume.remove_all("/d"),
        volume.rename("/d/link", "/d/small", Replace),
        volume.copy("/d/link", "/d/small", Replace),
        volume.move_to("/d", &other, "/d", Refuse),
    ] {
        assert_eq!(failure(refused), Some(ResourceBusy));
    }
    assert!(picture(&volume, "/") == before && picture(&other, "/").is_empty());

    volume.rename("/d", "/e", Refuse).unwrap();
    assert_eq!(io::read_to_string(&mut file).unwrap(), "text");
    assert_eq!(file.metadata().unwrap(), volume.metadata("/e/small").unwrap());
    drop(file);
    volume.remove_all("/e").unwrap();
    assert_eq!(volume.check().unwrap().files, 0);
}

#[test]
fn names_and_paths_have_limits_and_stay_inside_the_volume() {
    let rig = Rig::new("");
    let (volume, longest) = (rig.volume("v"), OsStr::from_bytes(&[0xff; 255]));
    volume.write(longest, "x").unwrap();
    assert_eq!(volume.read_dir("/").unwrap().next().unwrap().unwrap().name, longest);
    assert_eq!(failure(volume.write("n".repeat(256), "x")), Some(InvalidFilename));
    assert_eq!(failure(volume.create_dir_all("n/".repeat(2049))), Some(InvalidFilename));
    assert_eq!(
        failure(volume.create_dir_all(format!("a/b/{}", "n".repeat(256)))),
        Some(InvalidFilename)
    );
    for bad in ["", "a\0b"] {
        assert_eq!(failure(volume.write(bad, "x")), Some(InvalidInput));
        assert_eq!(failure(volume.symlink(bad, "link")), Some(InvalidInput));
    }
    for bad in ["..", "a/b", ""] {
        assert_eq!(failure(volume.build("/t", &sample().file(bad, "x"))), Some(InvalidInput));
    }
    assert_eq!(picture(&volume, "/").len(), 1, "what was refused made nothing");

    volume
        .build(
            "/a/b",
            &Tree::new().symlink("top", "/").symlink("up", "../../..").symlink("loop", "loop"),
        )
        .unwrap();
    for root in ["/", ".", "/../..", "a/b/top", "a/b/up", "a//./b/top/a/.."] {
        assert_eq!(volume.metadata(root).unwrap().id, volume.metadata("/").unwrap().id, "{root}");
    }
    for fixed in ["/", "/a/..", "/a/b/."] {
        assert_eq!(failure(volume.remove_all(fixed)), Some(InvalidInput));
        assert_eq!(failure(volume.rename(fixed, "/z", Replace)), Some(InvalidInput));
    }
    assert_eq!(failure(volume.read("/a/b/loop")), Some(InvalidInput));
    let inward = volume.rename("/a", "/a/b/top/a/b/c", Refuse).unwrap_err();
    assert!(inward.to_string().ends_with("a directory cannot move into itself"), "{inward}");
}

#[test]
fn a_tree_deeper_than_any_path_is_checked_copied_and_deleted() {
    let rig = Rig::new("");
    let (volume, chain) = (rig.volume("v"), "d/".repeat(1500));
    for top in ["a", "b"] {
        volume.create_dir_all(format!("{top}/{chain}")).unwrap();
    }
    volume.rename("b", format!("a/{chain}b"), Refuse).unwrap();
    volume.copy("a", "c", Refuse).unwrap();
    volume.remove_all("a").unwrap();
    assert_eq!(volume.check().unwrap().directories, 3003);
}

#[test]
fn times_follow_changes_and_a_copy_keeps_them() {
    let rig = Rig::new("");
    let (volume, long_ago) = (rig.volume("v"), SystemTime::UNIX_EPOCH - Duration::new(86_400, 7));
    let old =
        Attributes::default().modified(long_ago).accessed(long_ago).uid(7).gid(8).mode(0o104_750);
    volume.build("/d", &Tree::new().file("f", "x")).unwrap();
    let changes: [(&str, &dyn Fn() -> io::Result<()>); _] = [
        ("/d/f", &|| volume.write("/d/f", "y")),
        ("/d/f", &|| OpenOptions::new().append(true).open(&volume, "/d/f")?.write_all(b"z")),
        ("/d/f", &|| OpenOptions::new().write(true).open(&volume, "/d/f")?.set_len(1)),
        ("/d", &|| volume.create_dir("/d/e")),
        ("/d", &|| volume.rename("/d/e", "/e", Refuse)),
        ("/d", &|| volume.copy("/e", "/d/e", Refuse)),
        ("/d", &|| volume.remove("/d/e")),
    ];
    for (path, change) in changes {
        volume.set_attributes(path, old).unwrap();
        change().unwrap();
        let now = volume.metadata(path).unwrap();
        assert!(now.modified == now.changed && now.accessed == long_ago, "{now:?}");
    }
    assert_eq!(volume.metadata("/e").unwrap().uid, 7, "that of the directory that it was made in");

    for path in ["/d", "/d/f"] {
        volume.set_attributes(path, old).unwrap();
    }
    volume.copy("/d", "/c", Refuse).unwrap();
    for copy in ["/c", "/c/f"].map(|path| volume.metadata(path).unwrap()) {
        assert_eq!((copy.modified, copy.uid, copy.gid, copy.mode), (long_ago, 7, 8, 0o4750));
    }
}

#[test]
fn freed_space_is_used_again_before_the_file_grows() {
    const SIZE: u64 = 6 << 20;
    let rig = Rig::new("");
    let (volume, bytes) = (rig.volume("v"), noise(2, SIZE as usize));
    volume.write("0", &bytes).unwrap();
    // It lies after the first, so that the file cannot just be cut short.
    volume.write("kept", &bytes).unwrap();
    let full = volume.space().unwrap();
    assert!(full.data_bytes == 2 * SIZE && full.disk_bytes < 2 * SIZE * 5 / 4, "{full:?}");
    for round in 0..6 {
        match round % 3 {
            0 => volume.remove(round.to_string()).unwrap(),
            1 => drop(volume.create_file(round.to_string()).unwrap()),
            _ => OpenOptions::new()
                .write(true)
                .open(&volume, round.to_string())
                .unwrap()
                .set_len(1)
                .unwrap(),
        }
        volume.write((round + 1).to_string(), &bytes).unwrap();
        assert!(volume.space().unwrap().file_bytes <= full.file_bytes, "round {round}");
    }
}

#[test]
fn a_hole_takes_no_space_and_a_file_has_a_greatest_size() {
    const GREATEST: u64 = i64::MAX as u64;
    let rig = Rig::new("");
    let volume = rig.volume("v");
    let mut file =
        OpenOptions::new().read(true).write(true).create(true).open(&volume, "f").unwrap();
    file.seek(SeekFrom::Start(GREATEST - 2)).unwrap();
    assert_eq!(failure(file.write(b"abc")), Some(FileTooLarge));
    assert_eq!(failure(file.set_len(GREATEST + 1)), Some(FileTooLarge));
    file.write_all(b"ab").unwrap();
    assert_eq!(failure(file.seek(SeekFrom::Current(1))), Some(InvalidInput));
    assert_eq!(failure(volume.read("f")), Some(OutOfMemory));

    volume.copy("f", "g", Refuse).unwrap();
    let (mut copy, mut end) = (volume.open_file("g").unwrap(), Vec::new());
    copy.seek(SeekFrom::End(-100_000)).and_then(|_| copy.read_to_end(&mut end)).unwrap();
    assert!(end == [&[0; 99_998][..], b"ab"].concat());
    assert!(volume.check().unwrap().data_bytes < 2 << 16);
}

#[test]
fn a_write_from_input_that_fails_changes_nothing() {
    let rig = Rig::new("");
    let (volume, bytes) = (rig.volume("v"), noise(3, 300_000));
    volume.write("old", "kept").unwrap();
    for path in ["old", "new"] {
        // A directory can be opened, and not read.
        let input = bytes.chain(fs::File::open(rig.path(".")).unwrap());
        assert_eq!(
            failure(volume.write_from(path, input, Attributes::default())),
            Some(IsADirectory)
        );
    }
    assert_eq!((volume.read("old").unwrap(), volume.check().unwrap().files), (b"kept".into(), 1));
    drop(volume);
    rig.assert_agrees("v");
}

#[test]
fn a_listing_gives_each_lasting_entry_once_while_the_directory_changes() {
    let rig = Rig::new("");
    let volume = rig.volume("v");
    volume
        .build("/", &(0..400).fold(Tree::new(), |tree, n| tree.file(format!("old-{n}"), "")))
        .unwrap();
    let mut seen = 0;
    for name in
        volume.read_dir("/").unwrap().map(|entry| entry.unwrap().name.into_string().unwrap())
    {
        if name.starts_with("old") {
            volume.rename(&name, name.replace("old", "new"), Refuse).unwrap();
            seen += 1;
        }
    }
    assert_eq!(seen, 400);
}

#[test]
fn trees_are_copied_and_moved_between_volumes_under_new_identities() {
    let rig = Rig::new("");
    let (from, to) = (rig.volume("from"), rig.volume("to"));
    from.build("/tree", &sample()).unwrap();
    let tree = picture(&from, "/tree");
    from.copy_to("/tree", &to, "/copy", Refuse).unwrap();
    assert_eq!(failure(from.move_to("/tree", &to, "/copy", Refuse)), Some(AlreadyExists));
    assert_eq!(failure(from.move_to("/tree", &to, "/copy", Replace)), Some(DirectoryNotEmpty));
    assert_eq!(
        failure(from.move_to("/tree/small", &to, "/copy/deep/empty", Replace)),
        Some(IsADirectory)
    );
    assert!(picture(&from, "/tree") == tree && picture(&to, "/copy") == tree);

    from.move_to("/tree", &to, "/copy/deep/empty", Replace).unwrap();
    assert!(picture(&from, "/").is_empty() && picture(&to, "/copy/deep/empty") == tree);
    drop((from, to));
    rig.assert_agrees("from");
    rig.assert_agrees("to");
}

#[test]
fn one_writer_or_many_readers_have_a_volume_and_readers_change_nothing() {
    let rig = Rig::new("");
    let (volume, other, path) = (rig.volume("v"), rig.volume("w"), rig.path("v"));
    volume.build("/", &sample()).unwrap();
    assert_eq!(failure(Volume::open(&path)), Some(ResourceBusy));
    assert_eq!(failure(Volume::open_read_only(&path)), Some(ResourceBusy));
    assert_eq!(failure(Volume::create(&path, &rig.ledger(), None)), Some(AlreadyExists));
    // As a crash would leave it.
    fs::copy(&path, rig.path("crashed")).unwrap();
    drop(volume);

    for path in [path, rig.path("crashed")] {
        let before = fs::read(&path).unwrap();
        let [reader, second] = [(); 2].map(|()| Volume::open_read_only(&path).unwrap());
        assert_eq!(failure(Volume::open(&path)), Some(ResourceBusy));
        assert_eq!(second.read("link").unwrap(), noise(1, 200_000));
        for refused in [
            reader.write("small", "x"),
            reader.remove("small"),
            reader.build("/more", &sample()),
            reader.move_to("small", &other, "small", Refuse),
            OpenOptions::new().append(true).open(&reader, "small").map(drop),
            reader.attach(&rig.client).map(drop),
        ] {
            assert_eq!(failure(refused), Some(ReadOnlyFilesystem));
        }
        reader.copy_to("small", &other, "small", Replace).unwrap();
        drop((reader, second));
        assert!(fs::read(&path).unwrap() == before);
    }
}

#[test]
fn a_file_lasts_until_its_last_name_goes_wherever_those_are() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(1));
    let (volume, real) = (rig.volume("v"), rig.path("real"));
    for round in 0..rounds(600) {
        let [from, to] =
            [(); 2].map(|()| format!("{}/{}", rng.random_range(0..3), rng.random_range(0..4)));
        let (directory, [real_from, real_to]) = (&from[..1], [&from, &to].map(|it| real.join(it)));
        volume.create_dir_all(directory).and(fs::create_dir_all(real.join(directory))).unwrap();
        let (ours, theirs) = match rng.random_range(0..20) {
            0 => (volume.remove_all(directory), fs::remove_dir_all(real.join(directory))),
            1..4 => {
                (volume.write(&from, round.to_string()), fs::write(real_from, round.to_string()))
            }
            4..7 => (volume.remove(&from), fs::remove_file(real_from)),
            7..11 => (volume.rename(&from, &to, Replace), fs::rename(real_from, real_to)),
            _ => (volume.hard_link(&from, &to), fs::hard_link(real_from, real_to)),
        };
        assert_eq!(failure(ours), failure(theirs), "round {round}");
        for path in [&from, &to] {
            let theirs = fs::metadata(real.join(path))
                .map(|it| (it.nlink(), fs::read(real.join(path)).unwrap()));
            let ours =
                volume.metadata(path).map(|it| (it.links.into(), volume.read(path).unwrap()));
            assert_eq!(ours.ok(), theirs.ok(), "round {round}");
        }
        volume.check().unwrap();
    }
    drop(volume);
    rig.assert_agrees("v");
}

#[test]
fn a_reader_keeps_its_bytes_while_they_are_replaced_and_their_room_is_wanted() {
    let rig = Rig::new("");
    let (volume, is_done) = (rig.volume("v"), AtomicBool::new(false));
    volume.write("f", vec![0; 2 << 20]).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                while !is_done.load(Relaxed) {
                    let bytes = volume.read("f").unwrap();
                    assert!(bytes.chunks(4096).all(|page| page[0] == bytes[0]));
                }
            });
        }
        let written = (0..100).try_for_each(|n| volume.write("f", vec![n; 2 << 20]));
        is_done.store(true, Relaxed);
        written.unwrap();
    });
}
