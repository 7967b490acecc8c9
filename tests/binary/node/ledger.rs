//! A volume and its ledger.

use std::io::ErrorKind::*;

use trove_ledger::{
    List,
    node::{Existing::Refuse, Tree},
};

use super::*;

fn files(count: u32) -> Tree {
    (0..count).fold(Tree::new(), |tree, n| tree.file(n.to_string(), "x"))
}

fn is_waiting(rig: &Rig, id: Grant) -> bool {
    rig.ledger().resolve(id.first()).unwrap().list == Some(List::RecentlyFreed)
}

#[test]
fn without_the_ledger_all_goes_on_until_the_pool_is_dry_and_deletes_are_freed_later() {
    let mut rig = Rig::new("--ranges 1-320");
    let volume = Volume::create(rig.path("v"), &rig.hasty_client().default_ledger(), None).unwrap();
    volume.build("/", &files(2)).unwrap();
    let [first, second] = ["0", "1"].map(|name| volume.metadata(name).unwrap().id);
    volume.remove("0").unwrap();
    until("the first free", || is_waiting(&rig, first));

    rig.kill_ledger();
    volume.remove("1").unwrap();
    // What is refused gives its handle back.
    for _ in 0..50 {
        assert!(volume.create_dir_all(format!("d/{}", "n".repeat(256))).is_err());
    }
    let made = (0..).map_while(|n| volume.write(format!("new-{n}"), "x").ok()).count();
    assert_eq!(made, 20 - 2, "a block is a sixteenth of the ledger");
    assert_eq!(failure(volume.create_dir("d")), Some(NotConnected));
    volume.write("new-0", "y").and_then(|()| volume.rename("new-0", "kept", Refuse)).unwrap();
    assert_eq!(volume.read("kept").unwrap(), b"y");

    rig.start_ledger();
    until("the second free", || is_waiting(&rig, second));
    until("a create", || volume.create_dir("d").is_ok());
    drop(volume);
    rig.assert_agrees("v");
}

#[test]
fn attaching_frees_what_a_crash_left_and_what_was_deleted_without_the_ledger() {
    let rig = Rig::new("--reuse-delay 0s");
    let volume = rig.volume("v");
    volume.build("/d", &files(9)).unwrap();
    fs::copy(rig.path("v"), rig.path("crashed")).unwrap();
    let held = rig.ledger().owner("v").info().unwrap().held.handles;

    let crashed = Volume::open(rig.path("crashed")).unwrap();
    assert_eq!(failure(crashed.create_dir("e")), Some(NotConnected));
    let taken = crashed.metadata("/d/4").unwrap().id;
    crashed.remove_all("/d").unwrap();
    drop(crashed);
    // As if its free had been made just before a crash, and the handle given to another.
    rig.ledger().free(&[taken]).unwrap();
    let theirs = rig.ledger().owner("other").ledger().claim(&[taken.extent()]).unwrap();

    let crashed = Volume::open(rig.path("crashed")).unwrap();
    assert_eq!(crashed.space().unwrap().unfreed_handles, 10);
    assert_eq!(crashed.attach(&rig.client).unwrap().freed, held - 11, "the stock");
    assert_eq!(failure(crashed.attach(&rig.client)), Some(InvalidInput));
    drop(crashed);
    rig.assert_agrees("crashed");
    assert_eq!(
        rig.ledger().resolve(taken.first()).unwrap().generation,
        Some(theirs[0].generation())
    );

    // The process that is still running finds out by itself, and uses no more of its stock.
    let mut names = (0..).map(|n| format!("late-{n}"));
    until("the old process to be shut out", || volume.create_dir(names.next().unwrap()).is_err());
    assert_eq!(
        [volume.write("/d/4", "y"), volume.remove("/d/5")].map(failure),
        [Some(NotConnected); 2]
    );
    assert_eq!(volume.read("/d/4").unwrap(), b"x");
    drop(volume);
    let error = Volume::open(rig.path("v")).unwrap().attach(&rig.client).unwrap_err();
    assert!(error.kind() == InvalidData && error.to_string().contains("old copy"), "{error}");
    rig.assert_agrees("crashed");
}

#[test]
fn two_volumes_on_a_small_ledger_never_share_a_handle() {
    let rig = Rig::new("--ranges 1-64 --reuse-delay 0s");
    let (volumes, mut lives) =
        ([rig.volume("v"), rig.volume("w")], std::collections::HashSet::new());
    for round in 0..40 {
        let volume = &volumes[round % 2];
        drop(volume.remove_all("/d"));
        volume.free_deleted().and_then(|()| volume.build("/d", &files(15))).unwrap();
        for entry in volume.read_dir("/d").unwrap() {
            assert!(lives.insert(entry.unwrap().metadata.id));
        }
        let [first, second] = volumes.each_ref().map(ids);
        assert!(first.iter().all(|a| second.iter().all(|b| a.first() != b.first())));
    }
    assert_eq!(failure(volumes[0].build("/e", &files(64))), Some(QuotaExceeded));
    drop(volumes);
    rig.assert_agrees("v");
    rig.assert_agrees("w");
}

#[test]
fn a_volume_never_takes_over_an_owner_that_is_not_its_own() {
    let (rig, elsewhere) = (Rig::new(""), Rig::new(""));
    drop((rig.volume("v"), elsewhere.volume("v"), elsewhere.volume("w")));
    rig.ledger().owner("program").ledger().allocate(3).unwrap();
    let owners = rig.ledger().owners().unwrap();
    for (ledger, owner, kind) in [
        ("default", "v", AlreadyExists),
        ("default", "program", AlreadyExists),
        ("default", "a b", InvalidInput),
        ("none", "x", NotConnected),
    ] {
        assert_eq!(
            failure(Volume::create(rig.path("new"), &rig.client.ledger(ledger), Some(owner))),
            Some(kind)
        );
        assert!(!rig.path("new").exists());
    }
    // The first has the same owner, handles and generations as the volume that belongs here.
    for (stranger, kind) in [("v", AlreadyExists), ("w", InvalidData)] {
        assert_eq!(
            failure(Volume::open(elsewhere.path(stranger)).unwrap().attach(&rig.client)),
            Some(kind)
        );
    }
    assert_eq!(rig.ledger().owners().unwrap(), owners);
}

#[test]
fn a_ledger_that_was_restored_from_before_the_volume_takes_its_word() {
    let mut rig = Rig::new("--reuse-delay 0s");
    rig.cli(&format!("backup {}", rig.path("backup").display())).ok();
    rig.volume("v").build("/d", &files(3)).unwrap();
    rig.kill_ledger();
    fs::remove_dir_all(rig.path("store")).unwrap();
    run(command("restore backup --data-dir store").current_dir(&rig.folder)).ok();
    rig.start_ledger();
    rig.client = Client::connect(&rig.proxy.address).unwrap();

    let volume = rig.reopen("v");
    assert_eq!(failure(volume.create_dir("e")), Some(NotConnected));
    rig.cli("ledger resume default --claimed").ok();
    volume.create_dir("e").unwrap();
    drop(volume);
    rig.assert_agrees("v");
    assert!(rig.ledger().look_up("trove-node:v").unwrap().is_some());
}
