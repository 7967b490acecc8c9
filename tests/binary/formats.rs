//! The stores and backups of each format version, as kept in `tests/fixtures`.

use std::fs;

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::*;

fn expected(version: u32, name: &str) -> Value {
    serde_json::from_slice(&fs::read(fixture(version, name)).unwrap()).unwrap()
}

/// Later releases may add fields to the dump, but every one that was there must be the same.
#[track_caller]
fn assert_holds(found: &Value, expected: &Value) {
    match expected {
        Value::Object(fields) => {
            for (key, value) in fields {
                assert_holds(&found[key], value);
            }
        }
        Value::Array(items) => {
            assert_eq!(found.as_array().map(Vec::len), Some(items.len()), "{found}");
            for (index, item) in items.iter().enumerate() {
                assert_holds(&found[index], item);
            }
        }
        _ => assert_eq!(found, expected),
    }
}

#[tokio::test]
async fn the_store_and_backup_of_format_1_open_whole() {
    open_store_and_backup(1).await;
}

#[tokio::test]
async fn the_store_and_backup_of_format_2_open_whole() {
    let (server, _folder) = open_store_and_backup(2).await;
    assert_eq!(server.cli("info --json").json()["sessions"], expected(2, "store.json")["sessions"]);
    let rest = server.cli("alloc 200 --partial --ledger objects2 --json").json();
    assert_eq!(rest["grants"][0]["last"], "198", "199 and 200 are reserved");
}

/// Returns a server on a copy of the store, which has folded it and been restarted.
async fn open_store_and_backup(version: u32) -> (Server, TempDir) {
    assert_holds(
        &run(command("dump --backup").arg(fixture(version, "backup"))).json(),
        &expected(version, "backup.json"),
    );
    let folder = copy_folder(&fixture(version, "store"));
    let dump = run(command("dump --data-dir").arg(folder.path())).json();
    assert_holds(&dump, &expected(version, "store.json"));
    assert_ne!(dump["unfolded_commits"], "0");

    // Once from the journal, and once more after this release has folded it.
    for _ in 0..2 {
        let server = Server::start(folder.path(), "--must-exist");
        for (count, id, last) in
            [(40, "folded", "9223372036854775807"), (7, "unfolded", "9223372036854775767")]
        {
            let reply = server.cli(&format!("alloc {count} --request-id {id} --json")).json();
            assert_eq!(reply["grants"][0]["last"], last);
        }
        let issued = server.cli("token issue 5 --ledger objects1 --export home --json").json();
        assert_holds(&issued, &expected(version, "token.json"));
        for round in 1..=2 {
            let again = server
                .cli(&format!(
                    "alloc 2 --tokens --ledger objects{round} --request-id signed{round} --json"
                ))
                .json();
            assert_eq!(again["tokens"][0]["handle"], "34");
            server
                .cli(&format!("token verify {}", again["tokens"][0]["token"].as_str().unwrap()))
                .ok();
        }
        server.stop().await;
    }
    let server = Server::start(folder.path(), "--must-exist");
    server.cli("ledger create gone 1-9 --reuse-delay 0s").ok();
    let reply = server.cli("alloc 9 --partial --ledger gone --json").json();
    assert_eq!(reply["grants"], json!([{ "first": "1", "last": "6", "generation": "2" }]));
    (server, folder)
}

#[tokio::test]
async fn a_members_store_of_format_1_opens_whole() {
    open_members_store(1).await;
}

#[tokio::test]
async fn a_members_store_of_format_2_opens_whole() {
    open_members_store(2).await;
}

async fn open_members_store(version: u32) {
    let folder = copy_folder(&fixture(version, "member"));
    let expected = expected(version, "member.json");
    assert_holds(&run(command("dump --data-dir").arg(folder.path())).json(), &expected);
    for _ in 0..2 {
        let server = Server::start(folder.path(), LONE_MEMBER);
        let reply = server.cli("alloc 7 --request-id unfolded --json").json();
        assert_eq!(reply["grants"][0]["last"], "9223372036854775767");
        for retired in [2, 3] {
            server.cli(&format!("cluster add {retired}=127.0.0.1:1")).fails(1, "never used twice");
        }
        server.stop().await;
    }
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let (folder, scratch) = (copy_folder(&fixture(1, "store")), tempfile::tempdir().unwrap());
    relabel(&folder.path().join("witness"), 99);
    fs::remove_file(folder.path().join("journal-a")).unwrap();
    Server::try_start(folder.path(), "").unwrap_err().fails(1, "format version 99");
    restore("--from-store", folder.path(), scratch.path()).fails(1, "format version 99");
    let file = scratch.path().join("backup");
    fs::write(&file, fs::read(fixture(1, "backup")).unwrap()).unwrap();
    relabel(&file, 99);
    run(command("check --backup").arg(&file)).fails(1, "format version 99");
}
