//! What the node lets each user do. Linux's client checks much of this itself, and these calls do not.

use super::{mount::*, *};

const ACCES: Reply<()> = Err(Some(NFS3ERR_ACCES));
const PERM: Reply<()> = Err(Some(NFS3ERR_PERM));

/// Root, user 1 with groups 10 and 11, and user 2 with group 20. Anyone may write to the top.
fn users(node: &Server) -> (Fh, [Mount; 3]) {
    let mut mounts = [&[0, 0][..], &[1, 10, 11], &[2, 20]]
        .map(|ids| Caller::user(ids).mount(&node.address, "/").unwrap());
    let top = mounts[0].root.clone();
    mounts[0].set(&top, mode(0o777)).unwrap();
    (top, mounts)
}

fn owner(uid: Option<u32>, gid: Option<u32>) -> sattr3 {
    let [uid, gid] = [uid, gid].map(|id| id.map_or(Nfs3Option::None, Nfs3Option::Some));
    sattr3 { uid, gid, ..sattr3::default() }
}

fn ids_and_mode(mount: &mut Mount, object: &Fh) -> (u32, u32, u32) {
    mount.attributes(object).map(|it| (it.uid, it.gid, it.mode)).unwrap()
}

#[test]
fn a_new_object_is_its_makers_and_has_the_mode_that_was_asked_for() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (top, [mut root, mut one, mut two]) = users(&node);
    let private = one.mkdir_with(&top, "private", mode(0o700)).unwrap();
    assert_eq!(ids_and_mode(&mut one, &private), (1, 10, 0o700));
    let of_root =
        createhow3::GUARDED(sattr3 { mode: Nfs3Option::Some(0o4755), ..owner(Some(0), Some(0)) });
    let file = one.create_as(&top, "f", of_root).unwrap();
    assert_eq!(ids_and_mode(&mut one, &file), (1, 10, 0o4755));

    let shared = root.mkdir_with(&top, "shared", owner(None, Some(11))).unwrap();
    root.set(&shared, mode(0o2777)).unwrap();
    let inner = two.mkdir(&shared, "d").unwrap();
    assert_eq!(ids_and_mode(&mut two, &inner), (2, 11, 0o2755));
    for (mount, name, expected) in
        [(&mut one, "1", (1, 11, 0o2755)), (&mut two, "2", (2, 11, 0o755))]
    {
        let file = mount.create_as(&shared, name, createhow3::GUARDED(mode(0o2755))).unwrap();
        assert_eq!(ids_and_mode(mount, &file), expected);
    }
    let device =
        mknoddata3::NF3CHR(devicedata3 { dev_attributes: mode(0o666), spec: Default::default() });
    assert_eq!(one.mknod(&top, "null", device).map(drop), PERM);
}

#[test]
fn modes_bind_every_call_and_access_tells_them() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (top, [mut root, mut one, mut two]) = users(&node);
    let directory = one.mkdir(&top, "d").unwrap();
    let (file, own) = (one.create(&directory, "f").unwrap(), two.create(&top, "own").unwrap());
    let truncate = || sattr3 { size: Nfs3Option::Some(0), ..sattr3::default() };
    for refused in [
        two.write(&file, 0, b"x"),
        two.set(&file, truncate()),
        two.create_as(&directory, "f", createhow3::UNCHECKED(truncate())).map(drop),
        two.create(&directory, "g").map(drop),
        two.link(&own, &directory, "g"),
        two.remove(&directory, "f"),
        two.rename((&directory, "f"), (&top, "g")),
        two.rename((&top, "own"), (&directory, "g")),
    ] {
        assert_eq!(refused, ACCES);
    }
    let elsewhere = two.mkdir(&top, "elsewhere").unwrap();
    assert_eq!(two.rename((&top, "d"), (&elsewhere, "d")), ACCES);
    assert_eq!([&file, &directory].map(|it| two.access(it)), [Ok(0x01), Ok(0x03)]);
    assert_eq!([&file, &directory].map(|it| one.access(it)), [Ok(0x0d), Ok(0x1f)]);

    one.set(&file, mode(0)).and(one.set(&directory, mode(0o744))).unwrap();
    assert_eq!([two.read_all(&file).map(drop), two.look_up(&directory, "f").map(drop)], [ACCES; 2]);
    let call = READDIRPLUS3args {
        dir: fh(&directory),
        cookie: 0,
        cookieverf: Default::default(),
        dircount: 4096,
        maxcount: 4096,
    };
    let entries = two.call(async |it| it.readdirplus(&call).await).unwrap().reply.entries.0;
    assert!(entries.len() == 3 && entries.iter().all(|it| it.name_handle.is_none()));
    one.set(&directory, mode(0o711)).unwrap();
    assert_eq!(two.call(async |it| it.readdirplus(&call).await).map(drop), ACCES);

    // An owner may have opened it earlier.
    one.write(&file, 0, b"x").unwrap();
    assert_eq!([one.access(&file), root.access(&file)], [Ok(0), Ok(0x0d)]);
    root.set(&own, sattr3 { mode: Nfs3Option::Some(0o060), ..owner(None, Some(11)) }).unwrap();
    one.write(&own, 0, b"through a further group").unwrap();
}

#[test]
fn only_an_owner_sets_attributes_and_set_id_bits_go_with_a_write_or_a_new_owner() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (top, [mut root, mut one, mut two]) = users(&node);
    let file = one.create_as(&top, "f", createhow3::GUARDED(mode(0o666))).unwrap();
    let touch = |mtime| sattr3 { mtime, ..sattr3::default() };
    for refused in [
        two.set(&file, mode(0o777)),
        two.set(&file, owner(None, Some(20))),
        two.set(&file, touch(set_mtime::SET_TO_CLIENT_TIME(nfstime3::default()))),
        one.set(&file, owner(Some(2), None)),
        one.set(&file, owner(None, Some(20))),
    ] {
        assert_eq!(refused, PERM);
    }
    two.set(&file, touch(set_mtime::SET_TO_SERVER_TIME)).unwrap();
    for way in 0..4 {
        one.set(&file, mode(0o6777)).unwrap();
        assert_eq!(ids_and_mode(&mut one, &file).2, 0o6777);
        let used = match way {
            0 => two.write(&file, 0, b"x"),
            1 => one.set(&file, sattr3 { size: Nfs3Option::Some(0), ..sattr3::default() }),
            2 => one.set(&file, owner(Some(1), Some(11))),
            _ => root.set(&file, owner(None, Some(20))),
        };
        assert_eq!((used, ids_and_mode(&mut one, &file).2), (Ok(()), 0o777), "{way}");
    }
    one.set(&file, mode(0o6777)).and(root.write(&file, 0, b"x")).unwrap();
    assert_eq!(ids_and_mode(&mut one, &file), (1, 20, 0o4777), "it is not in that group");
}

#[test]
fn in_a_sticky_directory_each_user_removes_only_its_own() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (top, [mut root, mut one, mut two]) = users(&node);
    let sticky = root.mkdir_with(&top, "tmp", mode(0o1777)).unwrap();
    one.create(&sticky, "1").and(two.create(&sticky, "2")).unwrap();
    assert_eq!(two.remove(&sticky, "1"), PERM);
    assert_eq!(two.rename((&sticky, "1"), (&sticky, "3")), PERM);
    assert_eq!(two.rename((&sticky, "2"), (&sticky, "1")), PERM);
    one.remove(&sticky, "1").unwrap();
    root.set(&sticky, owner(Some(1), None)).and(one.remove(&sticky, "2")).unwrap();
}

#[test]
fn a_call_with_no_user_is_anonymous_and_so_is_root_if_it_is_squashed() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (top, [mut root, ..]) = users(&node);
    let secret = root.create_as(&top, "secret", createhow3::GUARDED(mode(0o660))).unwrap();
    let mut nobody = Caller::user(&[]).resume(&node.address, &top);
    let file = nobody.create(&top, "f").unwrap();
    assert_eq!(ids_and_mode(&mut nobody, &file), (65_534, 65_534, 0o644));
    node.kill();

    let node = rig.serve("--volume v --root-squash --anon-uid 7 --anon-gid 8");
    for (ids, expected) in
        [(&[0, 0][..], (7, 8)), (&[1, 0], (1, 8)), (&[1, 10, 0], (1, 10)), (&[], (7, 8))]
    {
        let mut mount = Caller::user(ids).resume(&node.address, &top);
        assert_eq!(mount.read_all(&secret).map(drop), ACCES);
        let file = mount.create(&top, &format!("{ids:?}")).unwrap();
        assert_eq!(ids_and_mode(&mut mount, &file), (expected.0, expected.1, 0o644));
    }
}
