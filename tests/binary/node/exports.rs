//! The ledger's exports, as the node applies them.

use nfs3_client::nfs3_types::mount::mountstat3;
use trove_ledger::{client::ExportRules, node::Tree};

use super::{mount::*, *};

const STALE: Reply<()> = Err(Some(NFS3ERR_STALE));
const NEIGHBOUR: &str = "127.0.0.2";

/// Makes a volume, and returns its root and its directory `/srv/home`.
fn made(rig: &Rig) -> [Grant; 2] {
    let (volume, home) = (rig.volume("v"), Tree::new().dir("inner", Tree::new().file("f", "text")));
    volume
        .build("/", &Tree::new().dir("srv", Tree::new().dir("home", home)).file("secret", "x"))
        .unwrap();
    ["/", "/srv/home"].map(|path| volume.metadata(path).unwrap().id)
}

fn neighbour() -> Caller {
    Caller { address: NEIGHBOUR, ..Caller::root() }
}

fn refusal(caller: &Caller, node: &Server, path: &str) -> Option<u32> {
    caller.mount(&node.address, path).err().map(|status| status as u32)
}

#[test]
fn an_export_is_mounted_by_its_name_or_its_path_and_leads_nowhere_else() {
    let rig = Rig::new("");
    let [_, home] = made(&rig);
    let (node, caller) = (rig.serve("--volume v"), Caller::root());
    // That of another volume changes nothing here.
    let elsewhere = rig.ledger().allocate_one().unwrap();
    rig.ledger().create_export("elsewhere", ExportRules::new(elsewhere)).unwrap();
    assert_eq!(caller.exports(&node.address), ["/"]);
    let mut before = Mount::of(&node);

    rig.ledger().create_export("home", ExportRules::new(home).networks(["127.0.0.0/8"])).unwrap();
    let mut mount = caller.mount(&node.address, "/home").unwrap();
    assert_eq!(caller.exports(&node.address), ["/home 127.0.0.0/8"]);
    let (top, inner) = (mount.root.clone(), mount.look_up(&mount.root.clone(), "inner").unwrap());
    assert_eq!(rig.ledger().for_export("home").issue_token(home).unwrap().as_bytes(), &top[8..]);
    for (path, handle) in
        [("/srv/home/", &top), ("/home/inner", &inner), ("/srv/./home/inner", &inner)]
    {
        assert_eq!(&caller.mount(&node.address, path).unwrap().root, handle, "{path}");
    }
    for path in ["/", "/srv", "/home/..", "/srv/home/../../secret", "/none", "/elsewhere"] {
        assert_eq!(refusal(&caller, &node, path), Some(mountstat3::MNT3ERR_ACCES as u32), "{path}");
    }
    assert_eq!(refusal(&caller, &node, "/home/none"), Some(mountstat3::MNT3ERR_NOENT as u32));
    assert_eq!(mount.look_up(&top, "..").as_ref(), Ok(&top));
    mount.list(&top, |_, name, handle| assert_eq!(handle == top, name.starts_with('.')));
    assert_eq!(before.look_up(&before.root.clone(), "secret").map(drop), STALE);

    // Neither losing its root nor making another of its name brings the old handles back.
    mount.remove(&inner, "f").and(mount.rmdir(&top, "inner")).unwrap();
    node.kill();
    rig.node("rm /srv/home --volume v").ok();
    let node = rig.serve("--volume v");
    assert_eq!(refusal(&caller, &node, "/"), Some(mountstat3::MNT3ERR_ACCES as u32));
    rig.ledger().delete_export("home").unwrap();
    assert_eq!(refusal(&caller, &node, "/"), None);
    node.kill();
    let node = rig.serve("--volume v --exports-only");
    assert_eq!(refusal(&caller, &node, "/"), Some(mountstat3::MNT3ERR_ACCES as u32));
    assert_eq!(caller.resume(&node.address, &top).access(&before.root).map(drop), STALE);
}

#[test]
fn networks_and_the_read_only_rule_bind_every_call_also_while_the_ledger_is_down() {
    let mut rig = Rig::new("");
    let [root, home] = made(&rig);
    let node = rig.serve("--volume v");
    let unnamed = Mount::of(&node).root;
    rig.ledger().create_export("all", ExportRules::new(root).networks([NEIGHBOUR])).unwrap();
    rig.ledger().create_export("home", ExportRules::new(home)).unwrap();
    assert_eq!(refusal(&Caller::root(), &node, "/all"), Some(mountstat3::MNT3ERR_ACCES as u32));
    let all = neighbour().mount(&node.address, "/all").unwrap().root;
    let mut mount = Caller::root().mount(&node.address, "/home").unwrap();
    let (top, file) = (mount.root.clone(), mount.create(&mount.root.clone(), "f").unwrap());
    rig.ledger().update_export("home", ExportRules::new(home).read_only(true)).unwrap();
    until("the new rule", || mount.write(&file, 0, b"x").is_err());

    node.kill();
    rig.kill_ledger();
    let node = rig.serve("--volume v --timeout 100ms");
    let [mut mount, mut neighbour] =
        [Caller::root(), neighbour()].map(|it| it.resume(&node.address, &top));
    for refused in [
        mount.write(&file, 0, b"x"),
        mount.set(&file, mode(0)),
        mount.mkdir(&top, "d").map(drop),
        mount.link(&file, &top, "g"),
        mount.rename((&top, "f"), (&top, "g")),
        mount.remove(&top, "f"),
    ] {
        assert_eq!(refused, Err(Some(NFS3ERR_ROFS)));
    }
    assert_eq!(mount.access(&file), Ok(ACCESS3_READ));
    // A handle from before the exports goes by that of the whole volume.
    for handle in [&all, &unnamed] {
        assert_eq!(mount.look_up(handle, "secret"), Err(Some(NFS3ERR_ACCES)));
        assert_eq!(neighbour.look_up(handle, "secret").unwrap()[..16], handle[..16]);
    }
    assert_eq!(neighbour.rename((&all, "secret"), (&top, "planted")), Err(Some(NFS3ERR_XDEV)));

    rig.start_ledger();
    Client::connect(&rig.proxy.address).unwrap().default_ledger().delete_export("home").unwrap();
    until("the export to go", || mount.access(&file).map(drop) == STALE);
}

#[test]
fn with_the_subtree_check_a_handle_works_while_its_object_has_a_name_inside() {
    let rig = Rig::new("");
    let [root, home] = made(&rig);
    for (name, rules) in [
        ("all", ExportRules::new(root)),
        ("checked", ExportRules::new(home).subtree_check(true)),
        ("unchecked", ExportRules::new(home)),
    ] {
        rig.ledger().create_export(name, rules).unwrap();
    }
    let node = rig.serve("--volume v");
    let handle = |path| Caller::root().mount(&node.address, path).unwrap().root;
    let [top, home, inner, checked, unchecked] =
        ["/all", "/all/srv/home", "/all/srv/home/inner", "/checked/inner", "/unchecked/inner"]
            .map(handle);
    let mut mount = Caller::root().resume(&node.address, &top);
    let [file, checked_file] = [&inner, &checked].map(|it| mount.look_up(it, "f").unwrap());

    mount.rename((&home, "inner"), (&top, "outer")).unwrap();
    assert_eq!(
        [mount.read_all(&checked_file).map(drop), mount.write(&checked_file, 0, b"x")],
        [STALE; 2]
    );
    assert_eq!(mount.create(&checked, "g").map(drop), STALE);
    mount.look_up(&unchecked, "f").unwrap();
    assert_eq!(mount.look_up(&unchecked, ".."), Err(Some(NFS3ERR_ACCES)));

    mount.link(&file, &home, "g").unwrap();
    assert_eq!(mount.read_all(&checked_file).unwrap(), b"text");
    mount.remove(&home, "g").unwrap();
    assert_eq!(mount.access(&checked_file).map(drop), STALE);
    mount
        .rename((&top, "outer"), (&home, "back"))
        .and(mount.write(&checked_file, 0, b"x"))
        .unwrap();
}
