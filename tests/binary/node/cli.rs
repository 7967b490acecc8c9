//! The commands of `trove-node`.

use std::{ffi::OsStr, os::unix::fs::symlink, time::SystemTime};

use serde_json::json;

use super::*;

fn make_tree(top: &Path) {
    fs::create_dir_all(top.join("deep/empty")).unwrap();
    fs::write(top.join("deep/large"), noise(1, 300_000)).unwrap();
    fs::write(top.join(OsStr::from_bytes(b"odd\x1b[2J\xff")), "").unwrap();
    symlink("deep/large", top.join("link")).unwrap();
    for (path, mode) in [("deep/large", 0o604), ("deep", 0o750)] {
        let file = fs::File::open(top.join(path)).unwrap();
        file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(86_400)).unwrap();
        file.set_permissions(fs::Permissions::from_mode(mode)).unwrap();
    }
}

#[test]
fn a_tree_goes_in_and_comes_out_the_same() {
    let rig = Rig::new("");
    make_tree(&rig.path("tree"));
    assert_eq!(rig.node("put tree --volume v --owner n1").ok(), "copied 6 objects, 292.97 KiB\n");
    let listing = "deep\ndeep/empty\ndeep/large\nlink\n\"odd\\u{1b}[2J\\xff\"\n";
    assert_eq!(rig.node("ls -R /tree --volume v").ok(), listing);
    assert!(rig.node("ls -l /tree --volume v").ok().contains(" link -> deep/large\n"));
    let large = &rig.node("ls /tree/deep --json --volume v").json()[1];
    assert_eq!(
        [&large["size"], &large["mode"], &large["modified"]],
        [&json!("300000"), &json!(0o604), &json!("1970-01-02T00:00:00Z")]
    );

    for (to, top) in [("a/b", "a/b"), ("a", "a/tree"), ("c/", "c/tree")] {
        rig.node(&format!("get /tree {to} --volume v")).ok();
        assert!(real_picture(&rig.path(top)) == real_picture(&rig.path("tree")), "{to}");
    }
    let modified = |path: &str| fs::metadata(rig.path(path)).unwrap().modified().unwrap();
    assert_eq!([modified("a/b/deep"), modified("a/b/deep/large")], [modified("tree/deep"); 2]);

    fs::write(rig.path("input"), "piped").unwrap();
    run(rig.command("put - /x/y --volume v").stdin(fs::File::open(rig.path("input")).unwrap()))
        .ok();
    assert_eq!(rig.node("get /x/y - --volume v").ok(), "piped");
    rig.node("put tree/. /x --volume v").ok();
    let report = rig.node("check --json --volume v").json();
    assert_eq!([&report["owner"], &report["files"], &report["unused_handles"]], ["n1", "5", "0"]);
    rig.assert_agrees("v");
}

#[test]
fn what_is_in_the_way_stops_a_copy_before_it_starts_and_no_link_is_written_through() {
    let rig = Rig::new("");
    make_tree(&rig.path("tree"));
    rig.node("put tree --volume v").ok();
    fs::write(rig.path("tree/added"), "x").unwrap();
    rig.node("put tree --volume v").fails(1, "pass --force");
    rig.node("ls /tree/added --volume v").fails(1, "no such file");
    fs::remove_file(rig.path("tree/link"))
        .and_then(|()| fs::write(rig.path("tree/link"), "a file now"))
        .unwrap();
    rig.node("put tree --force --volume v").ok();
    assert!(
        picture(&Volume::open(rig.path("v")).unwrap(), "/tree") == real_picture(&rig.path("tree"))
    );

    fs::create_dir_all(rig.path("out/tree"))
        .and_then(|()| fs::create_dir(rig.path("aside")))
        .unwrap();
    symlink("../../aside/file", rig.path("out/tree/added")).unwrap();
    symlink("../../aside", rig.path("out/tree/deep")).unwrap();
    rig.node("get /tree out --force --volume v").fails(1, "it exists, and is not a directory");
    fs::remove_file(rig.path("out/tree/deep")).unwrap();
    rig.node("get /tree out --volume v").fails(1, "pass --force");
    rig.node("get /tree out --force --volume v").ok();
    assert!(real_picture(&rig.path("aside")).is_empty());
    rig.node("get /tree/added v --force --volume v").fails(1, "the volume itself");
    rig.node("get /tree/link made/../tree/added --volume v").fails(1, "exists");
    rig.node("put tree/link /made/../tree/added --volume v").fails(1, "a name is not");

    fs::rename(rig.path("v"), rig.path("tree/v")).unwrap();
    assert!(
        rig.node("put tree /again --volume tree/v")
            .stderr
            .contains("is the volume itself, and is left out")
    );
}

#[test]
fn rm_and_mv_work_without_the_ledger_which_hears_of_it_later() {
    let mut rig = Rig::new("");
    make_tree(&rig.path("tree"));
    rig.node("put tree/. --volume v").ok();
    rig.node("rm /link /none --volume v").fails(1, "\"/none\": no such file");
    rig.node("rm /link /deep --volume v").fails(1, "pass -r");
    rig.node("rm /deep/large/ --volume v").fails(1, "not a directory");
    rig.node("mv /link /deep/large --force --volume v").fails(1, "would replace its own target");
    rig.node("mv /link /deep --volume v").ok();
    rig.node("mv /deep/link /deep/large --volume v").fails(1, "pass --force");
    rig.node("mv /deep /deep/empty --volume v").fails(1, "cannot move into itself");
    rig.node("mv /deep/link /deep/large --force --volume v").ok();
    rig.assert_agrees("v");

    rig.kill_ledger();
    rig.node("mv /deep/large /deep/empty --volume v").ok();
    assert_eq!(rig.node("ls -R /deep --volume v").ok(), "empty\nempty/large\n");
    let removed = rig.node("rm -r /deep /deep/empty --volume v --timeout 100ms");
    assert!(
        removed.status.success() && removed.stderr.contains("3 handles will be freed"),
        "{removed:?}"
    );
    rig.node("put tree --volume v --timeout 100ms").fails(3, "cannot reach");
    rig.node("check --volume v --timeout 100ms").fails(3, "the volume is sound, but");
    rig.start_ledger();
    assert!(rig.node("check --volume v").ok().contains("holds 3 handles more"));
    drop(rig.reopen("v"));
    assert!(rig.node("check --volume v").ok().contains("its ledger agrees"));

    rig.cli(&format!("owner release-all {}", Volume::open(rig.path("v")).unwrap().owner())).ok();
    for refused in ["check", "serve --listen 127.0.0.1:0"] {
        rig.node(&format!("{refused} --volume v"))
            .fails(1, "does not hold 2 of this volume's handles");
    }
}

#[test]
fn a_command_takes_few_more_handles_than_it_uses_and_none_if_they_are_too_few() {
    let rig = Rig::new("--ranges 1-1000");
    fs::create_dir(rig.path("many")).unwrap();
    for n in 0..1000 {
        fs::write(rig.path(&format!("many/{n}")), "").unwrap();
    }
    symlink("nowhere", rig.path("many/link")).unwrap();
    rig.node("put many/0 /d/link --volume v --owner v").ok();
    rig.node("put many/1 --volume v").ok();
    rig.node("rm /1 --volume v").ok();
    rig.node("put many --volume v").fails(1, "1002");
    assert!(rig.ledger().stats().unwrap().free.handles > 990);

    // A replacement that gets no handle leaves what was there.
    fs::create_dir(rig.path("d"))
        .and_then(|()| fs::rename(rig.path("many/link"), rig.path("d/link")))
        .unwrap();
    rig.cli("owner quota v 3").ok();
    rig.node("put d --force --volume v").fails(1, "quota");
    assert_eq!(rig.node("ls /d --json --volume v").json()[0]["kind"], "file");
}

#[test]
fn a_command_on_an_old_copy_or_with_the_wrong_ledger_changes_no_ledger() {
    let (rig, elsewhere) = (Rig::new(""), Rig::new(""));
    make_tree(&rig.path("tree"));
    rig.node("put tree --volume v").ok();
    fs::copy(rig.path("v"), rig.path("old")).unwrap();
    rig.node("put tree /more --volume v").ok();
    let note = rig.node("rm -r /tree --volume old").stderr;
    assert!(note.contains("could not be freed") && note.contains("this is an old copy"), "{note}");
    rig.assert_agrees("v");

    // A paused ledger would take the volume's word.
    elsewhere.cli("ledger delete default").ok();
    elsewhere.cli("ledger create default 1-9223372036854775807 --paused").ok();
    let wrong = format!("--volume v --server {}", elsewhere.proxy.address);
    assert!(rig.node(&format!("rm -r /more {wrong}")).stderr.contains("does not know this volume"));
    rig.node(&format!("check {wrong}")).fails(1, "does not know this volume");
    assert_eq!(elsewhere.ledger().owners().unwrap(), []);
}

#[test]
fn a_command_that_is_refused_makes_no_volume() {
    let rig = Rig::new("");
    fs::create_dir(rig.path("special")).unwrap();
    let _socket = std::os::unix::net::UnixListener::bind(rig.path("special/socket")).unwrap();
    for (arguments, why) in [
        ("serve --listen 0.0.0.0:0", "pass --insecure"),
        (&format!("serve --listen {}", rig.proxy.address), "choose another --listen"),
        ("serve --listen 127.0.0.1:0 --ledger none", "no ledger named"),
        ("put none", "none"),
        ("put special", "only files, directories and symbolic links"),
        ("put -", "give the name of a file"),
        (&format!("put - /made/{}", "n".repeat(256)), "at most 255 bytes"),
        ("ls", "No such file"),
        ("rm /x", "No such file"),
    ] {
        rig.node(&format!("{arguments} --volume v")).fails(1, why);
        assert_eq!(
            contents(rig.folder.path()).into_keys().collect::<Vec<_>>(),
            ["special", "store"]
        );
    }
    let node = rig.serve("--volume v --owner n1");
    rig.node("ls --volume v").fails(1, "the volume is in use");
    node.kill();
    rig.node("serve --listen 127.0.0.1:0 --volume v --owner n2").fails(1, "owner is \"n1\"");
}

#[test]
fn a_node_needs_only_its_own_owner_and_the_keys() {
    let folder = tempfile::tempdir().unwrap();
    let caller = |name: &str, keys: bool| {
        format!(
            "[[caller]]\nname = '{name}'\nrole = 'node'\nbearer-token = '{name}-0123456789abcdef'\nowner = '{name}'\nledgers = ['default']\nkeys = {keys}\n"
        )
    };
    fs::write(folder.path().join("access"), caller("n1", true) + &caller("n2", false)).unwrap();
    let (server, _store) =
        Server::fresh(&format!("--access-file {}/access", folder.path().display()));
    let serve = |name: &str, flags: &str| {
        let flags =
            format!("--server {} --bearer-token {name}-0123456789abcdef {flags}", server.address);
        let mut command = command_of(
            env!("CARGO_BIN_EXE_trove-node"),
            &format!("serve --listen 127.0.0.1:0 --volume v {flags}"),
        );
        command.current_dir(&folder);
        Server::spawn(command).listening()
    };
    serve("n2", "--owner n2").unwrap_err().fails(1, "keys");
    serve("n1", "").unwrap_err().fails(1, "\"n1\"");
    assert!(!folder.path().join("v").exists());
    for name in ["made", "reopened"] {
        let node = serve("n1", "--owner n1").unwrap();
        let mut mount = mount::Mount::of(&node);
        mount.create(&mount.root.clone(), name).unwrap();
    }
}

#[test]
fn an_empty_variable_is_named_and_not_only_its_flag() {
    let folder = tempfile::tempdir().unwrap();
    for (arguments, variable) in [
        ("ls", "TROVE_NODE_VOLUME"),
        ("serve --volume v --listen nowhere", "TROVE_NODE_ROOT_SQUASH"),
        ("serve --volume v --listen nowhere", "TROVE_NODE_ANON_UID"),
    ] {
        let mut command = command_of(env!("CARGO_BIN_EXE_trove-node"), arguments);
        let ended = run(command.current_dir(&folder).env(variable, ""));
        ended.fails(2, &format!("{variable} is set and empty"));
    }
    for arguments in ["ls --volume v --timeout 1s", "check --volume v --timeout bad"] {
        let mut command = command_of(env!("CARGO_BIN_EXE_trove-node"), arguments);
        let ended = run(command.current_dir(&folder).env("TROVE_LEDGER_TIMEOUT", ""));
        ended.fails(2, "--timeout");
        assert!(!ended.stderr.contains("is set and empty"), "{}", ended.stderr);
    }
}
