//! This release and the last take turns on a single server's store, and serve each other's clients.
//! That is promise 9 of `docs/guarantees.md`.

use std::time::Duration;

use rand::{SeedableRng, rngs::StdRng};
use trove_ledger::{Allocation, ErrorKind, NewLedger, client::NewBinding};

use crate::{
    faults::workload::{FLAGS, Workload, until_a_bad_moment},
    support::{
        Release::{Last, This},
        files::Files,
        *,
    },
};

#[track_caller]
pub fn assert_called_too_new(ended: &Ended) {
    ended.fails(1, "format version 2");
    assert!(!ended.stderr.contains("damaged"), "{}", ended.stderr);
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn the_releases_take_turns_on_a_store_until_it_is_upgraded() {
    let (files, mut rng) = (Files::new(), StdRng::seed_from_u64(0));
    let mut workload = Workload::for_oldest(Last, 20_000);
    let store = files.path("store");
    for round in 0..8 {
        let (release, other) = if round % 2 == 0 { (Last, This) } else { (This, Last) };
        let server = release.try_start(&store, FLAGS).unwrap();
        workload.verify(&server).await;
        workload.start(&server).await;
        other.cli(&server.address, &files.flags("backup @backup --force")).ok();
        until_a_bad_moment(&store, round / 2, &mut rng).await;
        if round < 4 {
            server.kill()
        } else {
            server.stop().await
        }
        workload.failures().await;
    }

    let server = Server::start(&store, FLAGS);
    workload.start(&server).await;
    server.cli("upgrade").ok();
    workload.progress(100).await;
    server.cli(&files.flags("backup @new")).ok();
    assert_called_too_new(&Last.cli(&server.address, &files.flags("backup @refused")));
    server.kill();
    workload.failures().await;
    let untouched = contents(&store);
    assert_called_too_new(&Last.try_start(&store, "").unwrap_err());
    for arguments in [
        "check --data-dir @store",
        "restore --from-store @store --data-dir @salvaged",
        "restore @new --data-dir @restored",
    ] {
        assert_called_too_new(&run(&mut Last.command(&files.flags(arguments))));
    }
    assert!(contents(&store) == untouched);
    workload.verify(&Server::start(&store, FLAGS)).await;
    workload.assert_reuse_was_seen();

    // The way back.
    run(&mut Last.command(&files.flags("restore @backup --data-dir @back"))).ok();
    Last.try_start(&files.path("back"), "").unwrap().cli("stats").ok();
}

#[tokio::test]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn each_releases_commands_work_on_the_others_server() {
    for (client, serving) in [(Last, This), (This, Last)] {
        let files = Files::new();
        let server = serving.try_start(&files.path("store"), "--ranges 1-99").unwrap();
        for arguments in [
            "info",
            "cluster status",
            "ledger create other 1-9",
            "ledger list",
            "peek 2",
            "alloc 3 --tokens",
            "claim 1-5",
            "free 99",
            "resolve 99",
            "extents",
            "stats",
            "owner start n1 --lease 60s",
            "owner renew n1 --incarnation 1",
            "owner reconcile n1 --none --incarnation 1",
            "owner list",
            "binding get-or-allocate /a --token",
            "binding acquire 1",
            "binding release 1",
            "binding list",
            "export create home --root 1",
            "token issue 1 --export home",
            "key rotate",
            "key list",
            "bench --duration 100ms",
        ] {
            client.cli(&server.address, &format!("{arguments} --json")).json();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn this_client_works_on_the_last_release() {
    let files = Files::new();
    let server = Last.try_start(&files.path("store"), "").unwrap();
    let client = server.client().await;
    assert_eq!(kind(client.upgrade().await), Some(ErrorKind::UpgradeRefused));
    let info = client.store_info().await.unwrap();
    assert_eq!((info.format_version, info.newest_format_version), (1, 1));

    let ledger = client.default_ledger();
    let owner = ledger.owner("n1").start(Some(Duration::from_secs(5))).await.unwrap();
    let tasks = (0..64).map(|task| {
        let ledger = owner.ledger().clone();
        tokio::spawn(async move {
            for _ in 0..50 {
                ledger.free(&[ledger.allocate_one().await.unwrap()]).await.unwrap();
            }
            assert!(
                ledger.get_or_allocate(NewBinding::new(format!("/{task}"))).await.unwrap().created
            );
        })
    });
    futures_util::future::try_join_all(tasks).await.unwrap();
    let stats = ledger.stats().await.unwrap();
    assert_eq!(stats.largest_free_block, None);
    assert_eq!((stats.owned.handles, stats.freed_total, stats.leases), (64, 64 * 50, 1));
}

#[tokio::test]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn what_the_last_release_would_ignore_is_refused() {
    let files = Files::new();
    let server = Last.try_start(&files.path("store"), "--ranges 1-3,5-7").unwrap();
    let client = server.client().await;
    let (ledger, needed) = (client.default_ledger(), Some(ErrorKind::UpgradeNeeded));
    client.rotate_key().await.unwrap();
    assert_eq!(kind(ledger.peek(Allocation::new(4).contiguous()).await), needed);
    assert_eq!(kind(ledger.allocate(Allocation::new(4).contiguous()).await), needed);
    assert_eq!(kind(ledger.with_key(1).allocate_with_tokens(1).await), needed);
    assert_eq!(kind(ledger.reserve(&[range("1")]).await), needed);
    let new = NewLedger::new([range("1-9")]).reserve([range("1")]);
    assert_eq!(kind(client.ledger("other").create(new).await), needed);
    assert_eq!(ledger.stats().await.unwrap().allocated_total, 0);
}
