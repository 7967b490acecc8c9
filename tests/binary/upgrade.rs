//! A single server's format version, and raising it.

use serde_json::json;

use crate::support::{files::Files, *};

#[tokio::test]
async fn a_store_keeps_its_format_until_it_is_upgraded() {
    let (folder, files) = (copy_folder(&fixture(1, "store")), Files::new());
    let witness = folder.path().join("witness");
    let backup_format = |server: &Server| {
        let reply = server.cli(&files.flags("backup @backup --force --json")).json();
        assert_eq!(reply["format_version"], labelled_format(&files.path("backup")));
        reply["format_version"].clone()
    };
    // The second time from what this release has folded.
    for _ in 0..2 {
        let server = Server::start(folder.path(), "--http-listen 127.0.0.1:0");
        assert!(server.log.contains("run `trove-ledger upgrade`"), "{}", server.log);
        server.cli("alloc 3").ok();
        assert!(server.cli("info").ok().contains("1; an upgrade is available"));
        assert_eq!(server.get("/cluster").await.json()["upgrade_available"], true);
        let metrics = server.get("/metrics").await.body;
        assert!(metrics.contains("\ntrove_ledger_format_version 1\n"));
        assert!(metrics.contains("\ntrove_ledger_upgrade_available 1\n"));
        assert_eq!(backup_format(&server), 1);
        server.stop().await;
        assert_eq!(labelled_format(&witness), 1);
    }
    run(&mut command(&files.flags("restore @backup --data-dir @restored"))).ok();
    assert_eq!(labelled_format(&files.path("restored/witness")), 1);

    let server = Server::start(folder.path(), "");
    let before = lists(&mut server.stub()).await;
    let versions = |before| json!({ "format_version": 2, "previous_format_version": before });
    assert_eq!(server.cli("upgrade --json").json(), versions(1));
    assert_eq!(labelled_format(&witness), 2);
    server.kill();
    // From the journal, and then from the checkpoint.
    for _ in 0..2 {
        let server = Server::start(folder.path(), "--http-listen 127.0.0.1:0");
        assert!(!server.log.contains("trove-ledger upgrade"), "{}", server.log);
        assert_eq!(server.cli("upgrade --json").json(), versions(2));
        assert_eq!(server.cli("info --json").json()["upgrade_available"], false);
        assert!(server.get("/metrics").await.body.contains("\ntrove_ledger_upgrade_available 0\n"));
        assert_eq!(lists(&mut server.stub()).await[1], before[1]);
        assert_eq!(backup_format(&server), 2);
        server.stop().await;
    }
}

#[tokio::test]
async fn a_new_store_gets_the_newest_format_unless_told_otherwise() {
    for (flags, format) in [("", 2), ("--format-version 1", 1)] {
        for mode in ["", LONE_MEMBER] {
            let (server, folder) = Server::fresh(&format!("{flags} {mode}"));
            assert_eq!(server.client().await.store_info().await.unwrap().format_version, format);
            assert_eq!(labelled_format(&folder.path().join("witness")), format);
        }
    }
    let files = Files::new();
    Server::try_start(&files.path("none"), "--format-version 3").unwrap_err().fails(2, "1..=2");
    run(&mut command(&files.flags("restore --blank --data-dir @blank"))).ok();
    assert_eq!(labelled_format(&files.path("blank/witness")), 2);
}
