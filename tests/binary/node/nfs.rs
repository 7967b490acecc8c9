//! The node through NFS clients.

use nfs3_client::nfs3_types::xdr_codec::Pack;
use rustix::process::Signal;
use trove_ledger::{node::Tree, token::Verdict};

use super::{mount::*, *};

/// Eight zeros come before the token.
fn verdict(rig: &Rig, handle: &Fh) -> Verdict {
    rig.client.verify_token(&handle[8..]).unwrap().verdict
}

#[test]
fn a_file_handle_is_the_ledgers_token_and_outlives_a_rename_and_a_restart() {
    let mut rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let (root, bytes) = (mount.root.clone(), noise(1, 3 << 19));
    let (directory, file) = (mount.mkdir(&root, "d").unwrap(), mount.create(&root, "f").unwrap());
    mount
        .write(&file, 1 << 20, &bytes[1 << 20..])
        .and(mount.write(&file, 0, &bytes[..1 << 20]))
        .unwrap();
    mount.rename((&root, "f"), (&directory, "g")).unwrap();
    let grant = rig.client.verify_token(&file[8..]).unwrap().grant.unwrap();
    assert_eq!(rig.ledger().issue_token(grant).unwrap().as_bytes(), &file[8..]);
    assert_eq!(mount.attributes(&file).unwrap().fileid, grant.first().get());

    node.kill();
    rig.kill_ledger();
    let mut node = rig.serve("--volume v --timeout 1s");
    let mut mount = Mount::of(&node);
    assert_eq!((mount.look_up(&directory, "g"), &mount.root), (Ok(file.clone()), &root));
    assert!(mount.read_all(&file).unwrap() == bytes);
    assert_eq!(mount.create(&root, "new"), Err(Some(NFS3ERR_JUKEBOX)));
    mount.remove(&directory, "g").unwrap();

    rig.start_ledger();
    node.wait_for_log("reconciled");
    mount.create(&root, "new").unwrap();
    assert_eq!((verdict(&rig, &file), verdict(&rig, &directory)), (Verdict::Stale, Verdict::Valid));
    node.signal(Signal::TERM);
    node.wait().ok();
    rig.assert_agrees("v");
}

#[test]
fn a_deleted_objects_handle_is_stale_also_once_its_number_is_used_again() {
    let rig = Rig::new("--ranges 1-8 --reuse-delay 0s");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let old = mount.create(&root, "f").unwrap();
    let (number, mut new) = (mount.attributes(&old).unwrap().fileid, old.clone());
    until("the number to come back", || {
        mount.remove(&root, "f").unwrap();
        assert_eq!(mount.attributes(&old).err(), Some(Some(NFS3ERR_STALE)));
        until("a free handle", || {
            let Ok(made) = mount.create(&root, "f") else { return false };
            new = made;
            true
        });
        mount.attributes(&new).unwrap().fileid == number
    });
    mount.write(&new, 0, b"new").unwrap();
    assert_eq!(mount.write(&old, 0, b"old"), Err(Some(NFS3ERR_STALE)));
    assert_eq!(mount.read_all(&old), Err(Some(NFS3ERR_STALE)));
    assert_eq!(mount.read_all(&new).unwrap(), b"new");
}

#[test]
fn a_handle_that_is_altered_or_of_another_volume_is_refused() {
    let rig = Rig::new("");
    rig.cli("ledger create twin 1-9223372036854775807").ok();
    let nodes = ["v", "w", "x --ledger twin"].map(|flags| rig.serve(&format!("--volume {flags}")));
    let [mut mount, neighbour, twin] = nodes.each_ref().map(Mount::of);
    let root = mount.root.clone();
    let flipped = (0..8 * root.len()).map(|bit| {
        let mut handle = root.clone();
        handle[bit / 8] ^= 1 << (bit % 8);
        handle
    });
    // The twin's root has the same handle and generation.
    for bad in flipped.chain([vec![], root[..39].into(), [&root[..], &[0]].concat(), twin.root]) {
        assert_eq!(mount.create(&bad, "f"), Err(Some(NFS3ERR_BADHANDLE)));
        assert_eq!(mount.access(&bad), Err(Some(NFS3ERR_BADHANDLE)));
    }
    assert_eq!(mount.create(&neighbour.root, "f"), Err(Some(NFS3ERR_STALE)));
}

#[test]
fn a_mount_sees_the_same_handles_until_its_key_is_retired_and_then_they_are_stale() {
    let mut rig = Rig::new("");
    let mut node = rig.serve("--volume v");
    let mut old = Mount::of(&node);
    let (root, file) = (old.root.clone(), old.create(&old.root.clone(), "f").unwrap());
    rig.client.rotate_key().unwrap();
    node.wait_for_log("new signing keys");
    assert_eq!(old.look_up(&root, "f").as_ref(), Ok(&file));
    let mut handles = vec![old.mkdir(&root, "d").unwrap()];
    old.list(&root, |_, _, handle| handles.push(handle));
    assert!(handles.len() == 5 && handles.iter().all(|handle| handle[9] == 1), "{handles:?}");
    let new_root = Mount::of(&node).root;
    assert_eq!((new_root[9], verdict(&rig, &new_root)), (2, Verdict::Valid));

    rig.client.retire_key(1).unwrap();
    until("the old key to go", || old.attributes(&file).is_err());
    assert_eq!(old.attributes(&file).err(), Some(Some(NFS3ERR_STALE)));
    node.kill();
    rig.kill_ledger();
    let node = rig.serve("--volume v --timeout 100ms");
    let mut mount = Caller::root().resume(&node.address, &new_root);
    assert_eq!(mount.look_up(&root, "f"), Err(Some(NFS3ERR_STALE)));
    mount.look_up(&new_root, "f").unwrap();
}

#[test]
fn a_node_that_a_newer_copy_has_shut_out_takes_no_change_and_can_still_be_read() {
    let rig = Rig::new("");
    let mut node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let (file, _) = (mount.create(&root, "f").unwrap(), mount.mkdir(&root, "d").unwrap());
    mount.write(&file, 0, b"old").unwrap();
    fs::copy(rig.path("v"), rig.path("newer")).unwrap();
    let _newer = rig.reopen("newer");
    node.wait_for_log("the ledger refuses this node");
    for refused in [
        mount.write(&file, 0, b"new"),
        mount.write_as(&file, 0, b"new", stable_how::UNSTABLE).map(drop),
        mount.commit(&file).map(drop),
        mount.set(&file, mode(0)),
        mount.rename((&root, "f"), (&root, "g")),
        mount.link(&file, &root, "g"),
        mount.remove(&root, "f"),
        mount.rmdir(&root, "d"),
        mount.create(&root, "g").map(drop),
    ] {
        assert_eq!(refused, Err(Some(NFS3ERR_ROFS)));
    }
    assert_eq!(mount.read_all(&file).unwrap(), b"old");
}

#[test]
fn a_write_is_unstable_until_it_is_committed_and_a_restart_changes_the_verifier() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let (file, bytes) = (mount.create(&mount.root.clone(), "f").unwrap(), noise(1, 200_000));
    let written = mount.write_as(&file, 0, &bytes, stable_how::UNSTABLE).unwrap();
    assert_eq!(written.committed, stable_how::UNSTABLE);
    assert_eq!(
        (written.file_wcc.before.unwrap().size, written.file_wcc.after.unwrap().size),
        (0, 200_000)
    );
    assert_eq!(mount.commit(&file), Ok(written.verf));
    node.kill();
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    assert!(mount.read_all(&file).unwrap() == bytes);
    assert_ne!(mount.commit(&file).unwrap(), written.verf);
}

#[test]
fn of_guarded_changes_that_race_one_wins() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mounts = [(); 4].map(|()| Mount::of(&node));
    let root = mounts[0].root.clone();
    let file = mounts[0].create(&root, "f").unwrap();
    for round in 0..30 {
        let guard = Nfs3Option::Some(mounts[0].attributes(&file).unwrap().ctime);
        let set = SETATTR3args { object: fh(&file), new_attributes: mode(0o600), guard };
        let race = |mount: &mut Mount| {
            [
                mount.call(async |it| it.setattr(&set).await).err(),
                mount.create(&root, &round.to_string()).err(),
            ]
        };
        let lost = std::thread::scope(|scope| {
            mounts.each_mut().map(|mount| scope.spawn(|| race(mount))).map(|it| it.join().unwrap())
        });
        for (call, status) in [NFS3ERR_NOT_SYNC, NFS3ERR_EXIST].into_iter().enumerate() {
            assert_eq!(Vec::from_iter(lost.iter().filter_map(|it| it[call])), [Some(status); 3]);
        }
    }
}

#[test]
fn an_exclusive_create_can_be_repeated_only_until_its_file_is_used() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let create = |mount: &mut Mount, name, n| {
        mount.create_as(&root, name, createhow3::EXCLUSIVE(createverf3([n; 8])))
    };
    let [first, repeat, other] = [1, 1, 2].map(|n| create(&mut mount, "set", n));
    assert!(repeat == first && other == Err(Some(NFS3ERR_EXIST)));
    let written = create(&mut mount, "written", 1).unwrap();
    mount.set(&first.unwrap(), mode(0o644)).and(mount.write(&written, 0, b"x")).unwrap();
    for name in ["set", "written"] {
        assert_eq!(create(&mut mount, name, 1), Err(Some(NFS3ERR_EXIST)));
    }
}

#[test]
fn links_and_special_files_are_kept_and_counted() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let [a, b] = ["a", "b"].map(|name| mount.mkdir(&root, name).unwrap());
    let spec = specdata3 { specdata1: 8, specdata2: 300 };
    let disk = mknoddata3::NF3BLK(devicedata3 { dev_attributes: mode(0o660), spec: spec.clone() });
    let (disk, file) = (mount.mknod(&a, "disk", disk).unwrap(), mount.create(&a, "f").unwrap());
    mount.mknod(&a, "pipe", mknoddata3::NF3FIFO(mode(0o600))).unwrap();
    mount.link(&file, &b, "g").and(mount.link(&file, &b, "h")).unwrap();
    mount.rename((&b, "g"), (&b, "h")).and(mount.rename((&root, "b"), (&a, "b"))).unwrap();
    assert_eq!([&root, &a, &b, &file].map(|it| mount.attributes(it).unwrap().nlink), [3, 3, 2, 3]);
    let it = mount.attributes(&disk).unwrap();
    assert_eq!((it.type_, it.rdev, it.mode), (ftype3::NF3BLK, spec, 0o660));
    assert_eq!(mount.write(&disk, 0, b"x"), Err(Some(NFS3ERR_INVAL)));
    assert_eq!(mount.link(&b, &root, "twin"), Err(Some(NFS3ERR_ISDIR)));
    mount.remove(&a, "f").and(mount.write(&file, 0, b"kept")).unwrap();
    node.kill();

    let listing = rig.node("ls /a -R --json --volume v").json();
    assert_eq!([&listing[1]["links"], &listing[3]["device"]["minor"]], [2, 300]);
    assert!(
        rig.node("get /a out --volume v")
            .stderr
            .contains("\"/a/pipe\" is a pipe, socket or device")
    );
    assert_eq!(fs::read(rig.path("out/b/h")).unwrap(), b"kept");
    rig.node("mv /a/b/g /a/b/h --force --volume v").fails(1, "the same file");
    rig.node("rm /a/b/g /a/b/g --volume v").ok();
    assert_eq!(rig.node("get /a/b/h - --volume v").ok(), "kept");
    drop(rig.reopen("v"));
    rig.assert_agrees("v");
}

#[test]
fn a_plain_listing_goes_on_while_its_directory_changes_and_keeps_to_its_size() {
    let rig = Rig::new("");
    let many = (0..200).fold(Tree::new(), |tree, n| tree.file(format!("old-{n}"), ""));
    rig.volume("v").build("/", &many).unwrap();
    let node = rig.serve("--volume v");
    let (mut mount, mut cookie, mut seen) = (Mount::of(&node), 0, 0);
    let root = mount.root.clone();
    let mut cookieverf = cookieverf3::default();
    loop {
        let call = READDIR3args { dir: fh(&root), cookie, cookieverf, count: 1000 };
        let page = mount.call(async |it| it.readdir(&call).await).unwrap();
        assert!(page.packed_size() <= 1000);
        cookieverf = page.cookieverf;
        for entry in page.reply.entries.0 {
            let name = String::from_utf8(entry.name.as_ref().into()).unwrap();
            if name.starts_with("old") {
                mount.rename((&root, &name), (&root, &name.replace("old", "new"))).unwrap();
                seen += 1;
            }
            cookie = entry.cookie;
        }
        if page.reply.eof {
            break;
        }
    }
    assert_eq!(seen, 200);
    let call = READDIR3args { dir: fh(&root), cookie: 0, cookieverf, count: 110 };
    assert_eq!(mount.call(async |it| it.readdir(&call).await).err(), Some(Some(NFS3ERR_TOOSMALL)));
}

#[test]
fn the_limits_that_it_tells_are_true() {
    let rig = Rig::new("--ranges 1-100");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let names = mount.call(async |it| it.pathconf(&fh(&root).into()).await).unwrap().name_max;
    let file = mount.create(&root, &"n".repeat(names as usize)).unwrap();
    assert_eq!(
        mount.create(&root, &"n".repeat(names as usize + 1)),
        Err(Some(NFS3ERR_NAMETOOLONG))
    );
    let info = mount.call(async |it| it.fsinfo(&fh(&root).into()).await).unwrap();
    mount
        .write(&file, info.maxfilesize - u64::from(info.wtmax), &noise(1, info.wtmax as usize))
        .unwrap();
    assert_eq!(mount.write(&file, info.maxfilesize, b"x"), Err(Some(NFS3ERR_FBIG)));
    let space = mount.call(async |it| it.fsstat(&fh(&root).into()).await).unwrap();
    let disk = rustix::fs::statvfs(rig.folder.path()).unwrap();
    assert_eq!(
        (space.tbytes, space.tfiles, space.ffiles),
        (disk.f_blocks * disk.f_frsize, 100, 98)
    );
}

#[test]
fn with_a_dry_pool_and_no_ledger_creates_are_put_off_without_asking_it_again() {
    let mut rig = Rig::new("--ranges 1-64");
    let mut node = rig.serve("--volume v --timeout 3s");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    rig.kill_ledger();
    // If each waited for its timeout, `until` would give up.
    let (mut names, mut put_off) = ((0..).map(|n: u32| n.to_string()), 0);
    until("many refusals", || {
        put_off +=
            u32::from(mount.mkdir(&root, &names.next().unwrap()) == Err(Some(NFS3ERR_JUKEBOX)));
        put_off == 100
    });
    node.wait_for_log("out of reach");
    rig.start_ledger();
    until("a create", || mount.mkdir(&root, "new").is_ok());
}

#[test]
fn calls_do_what_the_protocol_says() {
    let rig = Rig::new("");
    let many = (0..300).fold(Tree::new(), |tree, n| tree.file(n.to_string(), ""));
    rig.volume("v").build("/many", &many).unwrap();
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let root = mount.root.clone();
    let (many, file) = (mount.look_up(&root, "many").unwrap(), mount.create(&root, "f").unwrap());

    mount.write(&file, 2, b"text").unwrap();
    let (time, some) = (nfstime3 { seconds: 7, nseconds: 8 }, Nfs3Option::Some);
    let mtime = set_mtime::SET_TO_CLIENT_TIME(time);
    mount
        .set(
            &file,
            sattr3 {
                mode: some(0o600),
                uid: some(9),
                size: Nfs3Option::Some(4),
                mtime,
                ..Default::default()
            },
        )
        .unwrap();
    let unchecked = createhow3::UNCHECKED(sattr3 { mode: some(0o777), ..Default::default() });
    assert_eq!(mount.create_as(&root, "f", unchecked).as_ref(), Ok(&file));
    let it = mount.attributes(&file).unwrap();
    assert_eq!(
        (it.mode, it.uid, it.mtime, mount.read_all(&file).unwrap()),
        (0o600, 9, time, b"\0\0te".into())
    );

    let symlink =
        symlinkdata3 { symlink_attributes: Default::default(), symlink_data: b"../far"[..].into() };
    let link = mount
        .call(async |it| it.symlink(&SYMLINK3args { where_: at(&root, "l"), symlink }).await)
        .unwrap()
        .obj
        .unwrap();
    assert_eq!(
        mount
            .call(async |it| it.readlink(&READLINK3args { symlink: link }).await)
            .unwrap()
            .data
            .as_ref(),
        b"../far"
    );

    for (refused, status) in [
        (mount.look_up(&root, "none").map(drop), NFS3ERR_NOENT),
        (mount.look_up(&file, "f").map(drop), NFS3ERR_NOTDIR),
        (mount.create(&root, &"n".repeat(256)).map(drop), NFS3ERR_NAMETOOLONG),
        (mount.create(&root, "a/b").map(drop), NFS3ERR_INVAL),
        (mount.mkdir(&root, "..").map(drop), NFS3ERR_EXIST),
        (mount.rmdir(&root, "many"), NFS3ERR_NOTEMPTY),
        (mount.remove(&root, "many"), NFS3ERR_ISDIR),
        (mount.rmdir(&root, "f"), NFS3ERR_NOTDIR),
        (mount.remove(&many, "."), NFS3ERR_INVAL),
        (mount.rename((&root, "many"), (&many, "in")), NFS3ERR_INVAL),
        (mount.rename((&root, "f"), (&root, "many")), NFS3ERR_ISDIR),
        (mount.write(&many, 0, b"x"), NFS3ERR_ISDIR),
        (mount.write(&file, u64::MAX, b"x"), NFS3ERR_FBIG),
    ] {
        assert_eq!(refused, Err(Some(status)));
    }

    // As `rm -r` does, which leaves each cookie without its entry.
    let mut dots = Vec::new();
    mount.list(&many, |mount, name, handle| match name.starts_with('.') {
        true => dots.push(handle),
        false => mount.remove(&many, &name).unwrap(),
    });
    assert_eq!(dots, [many, root.clone()]);
    mount.rmdir(&root, "many").unwrap();
}

#[test]
#[ignore = "needs nfs-ls and nfs-cp, of libnfs-utils"]
fn libnfs_lists_writes_and_reads() {
    let rig = Rig::new("");
    let many = (0..500).fold(Tree::new(), |tree, n| tree.file(format!("file-{n}"), "x"));
    rig.volume("v").build("/d", &many).unwrap();
    let (node, bytes) = (rig.serve("--volume v"), noise(1, 5_000_001));
    let port = node.address.rsplit(':').next().unwrap();
    let url = |path: &str| format!("nfs://127.0.0.1/{path}?nfsport={port}&mountport={port}");
    let tool = |name: &str, arguments: &[&str]| {
        run(Command::new(name).args(arguments).current_dir(&rig.folder)).ok()
    };
    fs::write(rig.path("in"), &bytes).unwrap();
    tool("nfs-cp", &["in", &url("d/copy")]);
    tool("nfs-cp", &[&url("d/copy"), "out"]);
    assert!(fs::read(rig.path("out")).unwrap() == bytes);
    let listing = tool("nfs-ls", &["-R", &url("")]);
    assert_eq!(listing.lines().filter(|line| line.contains("file-")).count(), 500);
    assert!(
        listing.lines().any(|line| line.ends_with("d/copy") && line.contains(" 5000001 ")),
        "{listing}"
    );
}
