//! `check`, `backup`, `restore` and `dump`.

use std::fs;

use serde_json::{Value, json};
use tonic::Code;

use crate::support::{proto::*, *};

fn generation(reply: &Value) -> u64 {
    reply["grants"][0]["generation"].as_str().unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_restored_ledger_allocates_only_once_it_is_safe_to() {
    let (server, _folder) = Server::fresh("--ranges 1-100 --reuse-delay 1h");
    let scratch = tempfile::tempdir().unwrap();
    let file = scratch.path().join("backup");
    server.cli("alloc 10").ok();
    server.cli(&format!("backup {}", file.display())).ok();
    server.cli(&format!("backup {}", file.display())).fails(1, "--force");
    server.cli("alloc 5").ok();
    let lost_store = server.cli("info --json").json()["store_id"].take();
    server.kill();

    let (claimed, margin) = (scratch.path().join("claimed"), scratch.path().join("margin"));
    assert_ne!(restore("", &file, &claimed).json()["store_id"], lost_store);
    restore("", &file, &claimed).fails(1, "only made in an empty one");
    Server::start(&claimed, "").kill();
    let server = Server::start(&claimed, "");
    let refusal = server.stub().allocate(allocation(1)).await;
    assert_refused(refusal, Code::FailedPrecondition, "LEDGER_PAUSED", "resume");
    let first_jump = generation(&server.cli("claim --adopt 86-100 --json").json());
    assert!(first_jump > 1 << 60);
    server.cli("ledger resume default --claimed").ok();
    let expected =
        [vec![], vec![grant(86, 90, first_jump), grant(91, 100, 1)], vec![grant(1, 85, 0)], vec![]];
    assert_eq!(lists(&mut server.stub()).await, expected);

    restore("", &file, &margin).ok();
    let server = Server::start(&margin, "");
    server.cli("ledger resume default --margin 20").ok();
    let reply = server.cli("alloc --json").json();
    assert!(reply["grants"][0]["first"] == "70" && generation(&reply) > first_jump + 1);
}

#[tokio::test]
async fn a_long_list_is_adopted_even_where_one_reply_cannot_hold_its_generations() {
    let (server, _folder) = Server::fresh("--ranges 1-300000");
    fragment(&mut server.stub(), 100_000).await;
    let scratch = tempfile::tempdir().unwrap();
    let [file, store, in_use] = ["backup", "store", "in-use"].map(|name| scratch.path().join(name));
    server.cli(&format!("backup {}", file.display())).ok();
    restore("", &file, &store).ok();
    let server = Server::start(&store, "");
    let adopt = |lines: &str| {
        fs::write(&in_use, lines).unwrap();
        server.cli(&format!("adopt --json {}", in_use.display()))
    };
    adopt("2\nfour\n").fails(1, "line 2");
    adopt("2\n299999-300001\n").fails(1, "names 300001");
    assert_eq!(commits(&mut server.stub()).await, 0);
    assert_eq!(adopt("1-200000\n").json()["adopted"], "200000");
    assert_eq!(list(&mut server.stub(), HandleState::Free).await, [grant(200_001, 300_000, 0)]);
}

#[tokio::test]
async fn a_backup_under_load_holds_one_moment() {
    let (server, _folder) = Server::fresh("--order lowest-first");
    let scratch = tempfile::tempdir().unwrap();
    let mut stub = server.stub();
    fragment(&mut stub, 200_000).await;
    let before = commits(&mut stub).await;
    // One commit for each handle, so a backup's commit number says what it must hold.
    let load = tokio::spawn(async move { while stub.allocate(allocation(1)).await.is_ok() {} });
    let mut stub = server.stub();
    wait_until("load", async || commits(&mut stub).await > before + 10).await;
    let mut backup = command(&format!("backup --server {}", server.address));
    backup.arg(scratch.path().join("backup"));
    tokio::task::spawn_blocking(move || run(&mut backup).ok()).await.unwrap();
    load.abort();

    let dump = run(command("dump --backup").arg(scratch.path().join("backup"))).json();
    let handles = dump["commits"].as_str().unwrap().parse::<u64>().unwrap() - before;
    assert_eq!(dump["ledgers"][0]["allocated"][0]["last"], (2 * handles + 1).to_string());
}

#[tokio::test]
async fn a_damaged_store_is_salvaged_into_a_paused_one_and_left_unchanged() {
    let (server, folder) = Server::fresh("--ranges 1-100");
    server.cli("alloc 10").ok();
    server.stop().await;
    let server = Server::start(folder.path(), "");
    server.cli("alloc 5").ok();
    server.kill();
    fs::remove_file(folder.path().join("journal-b")).unwrap();
    let (evidence, scratch) = (contents(folder.path()), tempfile::tempdir().unwrap());

    let report = restore("--from-store", folder.path(), scratch.path()).json();
    assert_eq!(
        (&report["commits_lost"], &report["paused_ledgers"]),
        (&json!("1"), &json!(["default"]))
    );
    assert!(contents(folder.path()) == evidence);
    let server = Server::start(scratch.path(), "");
    assert_eq!(list(&mut server.stub(), HandleState::Allocated).await, [grant(91, 100, 1)]);
    server.cli("alloc").fails(1, "paused");

    fs::write(folder.path().join("db"), "").unwrap();
    let blank = tempfile::tempdir().unwrap();
    restore("--from-store", folder.path(), blank.path()).fails(1, "--blank");
    run(command("restore --blank --data-dir").arg(blank.path())).ok();
    let server = Server::start(blank.path(), "");
    server.cli("ledger create default 1-100 --paused").ok();
    assert!(generation(&server.cli("claim --adopt 86-100 --json").json()) > 1 << 60);
}

#[test]
fn an_interrupted_restore_is_never_served_and_can_be_run_again() {
    let folder = tempfile::tempdir().unwrap();
    for name in ["unfinished-restore", "db"] {
        fs::write(folder.path().join(name), "").unwrap();
    }
    Server::try_start(folder.path(), "")
        .unwrap_err()
        .fails(1, "restore into this folder was interrupted");
    restore("", &fixture(1, "backup"), folder.path()).ok();
    Server::start(folder.path(), "--must-exist").kill();
}

#[test]
fn a_damaged_backup_is_refused_and_restores_nothing() {
    let scratch = tempfile::tempdir().unwrap();
    let (file, into) = (scratch.path().join("backup"), scratch.path().join("store"));
    let whole = fs::read(fixture(1, "backup")).unwrap();
    let mut flipped = whole.clone();
    flipped[45] ^= 1;
    for bytes in [&[], &whole[..whole.len() - 1], &flipped, &[&whole[..], b"\n"].concat()] {
        fs::write(&file, bytes).unwrap();
        restore("", &file, &into).fails(1, "the backup is damaged");
        assert!(!into.exists());
    }
}
