//! The node through NFS clients.

use std::{
    io::{Read, Write},
    net::TcpStream,
};

use rustix::process::Signal;
use trove_ledger::{node::Tree, token::Verdict};

use super::{mount::*, *};

/// The crate puts eight bytes of its own before the token.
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
        until("a free handle", || mount.create(&root, "f").map(|made| new = made).is_ok());
        mount.attributes(&new).unwrap().fileid == number
    });
    mount.write(&new, 0, b"new").unwrap();
    assert_eq!(mount.write(&old, 0, b"old"), Err(Some(NFS3ERR_STALE)));
    assert_eq!(mount.read_all(&old), Err(Some(NFS3ERR_STALE)));
    assert_eq!(mount.read_all(&new).unwrap(), b"new");
}

#[test]
fn a_handle_that_is_altered_or_of_another_volume_or_of_a_retired_key_is_refused() {
    let rig = Rig::new("");
    rig.cli("ledger create twin 1-9223372036854775807").ok();
    let mut nodes =
        ["v", "w", "x --ledger twin"].map(|flags| rig.serve(&format!("--volume {flags}")));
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
        let access = ACCESS3args { object: fh(&bad), access: ACCESS3_READ };
        assert_eq!(
            mount.call(async |it| it.access(&access).await).err(),
            Some(Some(NFS3ERR_BADHANDLE))
        );
    }
    assert_eq!(mount.create(&neighbour.root, "f"), Err(Some(NFS3ERR_STALE)));

    rig.client.rotate_key().and_then(|_| rig.client.retire_key(1)).unwrap();
    until("the old key to go", || mount.attributes(&root).err() == Some(Some(NFS3ERR_BADHANDLE)));
    nodes[0].wait_for_log("new signing keys");
    assert_eq!(verdict(&rig, &Mount::of(&nodes[0]).root), Verdict::Valid);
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

    let [first, repeat, other] =
        [1, 1, 2].map(|n| mount.create_as(&root, "x", createhow3::EXCLUSIVE(createverf3([n; 8]))));
    assert!(first.is_ok() && repeat == first && other == Err(Some(NFS3ERR_EXIST)));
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
        (mount.remove(&root, "many"), NFS3ERR_NOTEMPTY),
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
    mount.remove(&root, "many").unwrap();
}

#[test]
fn a_client_that_is_too_eager_is_served_in_turn_and_one_that_is_no_client_is_dropped() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let file = mount.create(&mount.root.clone(), "f").unwrap();
    let connect = || {
        TcpStream::connect(&node.address)
            .inspect(|it| it.set_read_timeout(Some(PATIENCE)).unwrap())
            .unwrap()
    };
    for junk in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0x80, 0, 0, 1, 0], &[0x80, 0, 0, 4, 1, 2, 3, 4]]
    {
        let mut socket = connect();
        socket.write_all(junk).unwrap();
        assert_eq!(socket.read(&mut [0]).unwrap(), 0);
    }

    // Each writes four bytes to a place of its own. The crate alone fails those beyond 256 at once.
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
    let call = |n| {
        [
            words(&[0x8000_006c, n, 0, 2, 100_003, 3, 7, 0, 0, 0, 0, 40]),
            file.clone(),
            words(&[0, 4 * n, 4, 0, 4, n]),
        ]
        .concat()
    };
    let (mut socket, numbers) = (connect(), Vec::from_iter(0..600));
    socket.write_all(&numbers.iter().flat_map(|&n| call(n)).collect::<Vec<u8>>()).unwrap();
    until("all the writes", || mount.read_all(&file).unwrap() == words(&numbers));

    let crowd: Vec<TcpStream> = (0..256).map(|_| connect()).collect();
    assert_eq!(crowd.last().unwrap().read(&mut [0]).unwrap(), 0, "it is over the limit");
    mount.attributes(&file).unwrap();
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
