//! Starting, stopping and restarting.

use std::{
    fs,
    os::unix::fs::PermissionsExt,
    time::{Duration, Instant},
};

use crate::support::{proto::*, *};

#[tokio::test]
async fn freed_handle_waits_out_the_delay_across_a_restart() {
    let (server, folder) = Server::fresh("--ranges 7 --reuse-delay 1500ms");
    let mut stub = server.stub();
    let request = AllocateRequest { request_id: "once".into(), ..allocation(1) };
    let first = stub.allocate(request.clone()).await.unwrap().into_inner();
    let mut running = Instant::now();
    stub.free(freeing(first.grants.clone())).await.unwrap();
    server.kill();

    // Downtime does not count, so the clock is paused for it.
    let before_kill = running.elapsed();
    tokio::time::sleep(Duration::from_millis(1600)).await;
    running = Instant::now();
    let server = Server::start(folder.path(), "");
    let mut stub = server.stub();
    assert_eq!(stub.allocate(request).await.unwrap().into_inner(), first);
    let again = eventually("the handle", async || stub.allocate(allocation(1)).await.ok()).await;
    assert!(before_kill + running.elapsed() >= Duration::from_millis(1500));
    assert_eq!(again.into_inner().grants, [grant(7, 7, 2)]);
}

#[tokio::test]
async fn the_timer_rotates_in_silence_and_then_the_store_writes_nothing() {
    let (server, folder) = Server::fresh("--ranges 1-9 --reuse-delay 100ms");
    let mut stub = server.stub();
    stub.allocate(allocation(1)).await.unwrap();
    stub.free(freeing([grant(9, 9, 1)])).await.unwrap();
    // Watched from outside, since any call would also do a rotation that is due.
    let dump = || run(command("dump --data-dir").arg(copy_folder(folder.path()).path()));
    let rotated =
        |dump: Ended| dump.status.success() && dump.json()["ledgers"][0]["rotations"] == "1";
    wait_until("the rotation", async || rotated(dump())).await;

    let before = (commits(&mut stub).await, contents(folder.path()));
    tokio::time::sleep(Duration::from_millis(1200)).await;
    assert!((commits(&mut stub).await, contents(folder.path())) == before);
}

#[tokio::test]
async fn sigterm_answers_every_change_that_it_makes_and_folds_the_journal() {
    let (server, folder) = Server::fresh("");
    let caller = |mut stub: Stub| async move {
        let mut answered = 0;
        while stub.allocate(allocation(1)).await.is_ok() {
            answered += 1;
        }
        answered
    };
    let callers: tokio::task::JoinSet<u64> = (0..16).map(|_| caller(server.stub())).collect();
    let mut stub = server.stub();
    wait_until("load", async || stats(&mut stub).await.allocated_total > 500).await;
    server.stop().await;
    let answered: u64 = callers.join_all().await.into_iter().sum();

    let checked = run(command("check --json --data-dir").arg(folder.path())).json();
    assert_eq!(checked["unfolded_commits"], "0");
    let server = Server::start(folder.path(), "--must-exist");
    assert_eq!(stats(&mut server.stub()).await.allocated_total, answered);
}

#[test]
fn a_store_is_created_only_in_an_absent_or_empty_folder() {
    let parent = tempfile::tempdir().unwrap();
    let (absent, mounted) = (parent.path().join("a/b"), parent.path().join("mounted"));
    fs::create_dir_all(mounted.join("lost+found")).unwrap();
    for folder in [&absent, &mounted] {
        Server::try_start(folder, "--must-exist").unwrap_err().fails(1, "no store here");
    }
    Server::try_start(&absent, "--ranges 1-5,5").unwrap_err().fails(1, "overlap");
    assert!(!absent.exists());
    Server::try_start(parent.path(), "").unwrap_err().fails(1, "holds \"mounted\"");
    assert_eq!(contents(parent.path()).len(), 1);

    Server::start(&mounted, "").kill();
    Server::start(&absent, "").kill();
    assert_eq!(fs::metadata(&absent).unwrap().permissions().mode() & 0o777, 0o700);
}

#[tokio::test]
async fn a_second_server_on_the_folder_is_refused_and_the_first_goes_on() {
    let (server, folder) = Server::fresh("");
    Server::try_start(folder.path(), "").unwrap_err().fails(1, "another trove-ledger");
    run(command("check --data-dir").arg(folder.path())).fails(1, "another trove-ledger");
    server.stub().allocate(allocation(1)).await.unwrap();
}

#[tokio::test]
async fn flags_for_a_new_store_leave_an_old_one_alone_and_say_so() {
    let (server, folder) = Server::fresh("--ranges 1-5");
    server.kill();
    assert!(!Server::start(folder.path(), "--ranges 4-5,1-3").log.contains("WARN"));
    let server = Server::start(folder.path(), "--ranges 1-9");
    assert!(server.log.contains("only set up a new store"));
    assert_eq!(stats(&mut server.stub()).await.total, 5);
}

#[tokio::test]
async fn leftovers_of_a_crash_neither_block_a_start_nor_cost_the_store() {
    let (server, folder) = Server::fresh("");
    server.stub().allocate(allocation(3)).await.unwrap();
    server.kill();
    fs::write(folder.path().join("snap.00000000000000FF.generating"), "torn").unwrap();
    fs::write(folder.path().join("unfinished-create"), "").unwrap();
    fs::create_dir(folder.path().join("trial")).unwrap();
    Server::start(folder.path(), "").stop().await;
    let server = Server::start(folder.path(), "");
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 3);
}
