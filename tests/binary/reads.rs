//! Reads do not wait for the disk, are never ahead of it, and are linearizable on any thread.

use std::time::Duration;

use tokio::time::timeout;
use trove_ledger::{Client, List, token::Verdict};

use crate::{
    cluster::history::History,
    support::{slow::SlowSystem, *},
};

fn start_on(system: &SlowSystem, threads: u64) -> (Server, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    let flags = format!("--threads {threads} --ranges 1-1000 --order lowest-first");
    let mut command = Server::command(folder.path(), &flags);
    command.envs(system.variables());
    (Server::spawn(command).listening().unwrap(), folder)
}

/// `writer` makes a change whose sync is held. Meanwhile, each of the `readers` sees the store as it
/// was before. The default ledger must be new, and lowest first.
pub async fn assert_reads_pass_a_held_sync(
    system: &SlowSystem,
    writer: Client,
    readers: &[Client],
) {
    const EARLIER: u64 = 40;
    // A server takes its syncs off the thread of its sockets once it has seen that they are slow.
    system.syncs_take(3);
    let writer = writer.default_ledger();
    for number in 0..EARLIER {
        writer.get_or_allocate(&*format!("old-{number}")).await.unwrap();
    }
    let first = writer.get_or_allocate("old-0").await.unwrap().grant;
    let token = writer.issue_tokens(&[first]).await.unwrap()[0];
    let assert_shown = async |is_shown: bool| {
        let handles = EARLIER + u64::from(is_shown);
        for reader in readers {
            let ledger = reader.default_ledger();
            assert!(ledger.look_up("old-0").await.unwrap().is_some());
            assert_eq!(ledger.look_up("new").await.unwrap().is_some(), is_shown);
            assert_eq!(ledger.binding(range("41-41")).await.is_ok(), is_shown);
            assert_eq!(ledger.stats().await.unwrap().allocated_total, handles);
            let listed = ledger.extents(List::Allocated).await.unwrap().collect().await.unwrap();
            assert_eq!(listed.last().unwrap().extent.last().get(), handles);
            assert_eq!(reader.verify_token(token).await.unwrap().verdict, Verdict::Valid);
        }
    };

    system.hold_syncs();
    let change = tokio::spawn(async move { writer.get_or_allocate("new").await });
    wait_until("a sync", async || system.holds_a_sync()).await;
    timeout(PATIENCE, assert_shown(false)).await.expect("a read waits for the disk");
    assert!(!change.is_finished(), "the change was answered before its sync");
    system.release_syncs();
    change.await.unwrap().unwrap();
    assert_shown(true).await;
}

#[tokio::test]
#[ignore = "needs a C compiler"]
async fn reads_are_answered_during_a_sync_and_do_not_show_its_change() {
    for threads in [1, 3] {
        let system = SlowSystem::new();
        let (server, _folder) = start_on(&system, threads);
        let writer = server.client().await;
        let readers = [writer.clone(), server.client().await, server.client().await];
        assert_reads_pass_a_held_sync(&system, writer, &readers).await;
    }
}

/// The syncs are slow and quick by turns, so the writer moves between threads.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn reads_and_changes_are_linearizable_on_any_number_of_threads() {
    let system = SlowSystem::new();
    for threads in 1..=4 {
        let (server, _folder) = start_on(&system, threads);
        server.cli("ledger create history 1-1000 --order lowest-first --reuse-delay 0s").ok();
        let history = History::record(std::slice::from_ref(&server.address), "history", threads);
        for millis in [5, 0, 5] {
            system.syncs_take(millis);
            tokio::time::sleep(Duration::from_millis(350)).await;
        }
        assert!(history.assert_linearizable().await > 0);
    }
}

#[test]
fn a_number_of_threads_out_of_range_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    for threads in ["0", "65", "many"] {
        let started = Server::try_start(folder.path(), &format!("--threads {threads}"));
        started.unwrap_err().fails(2, "--threads");
    }
    assert!(contents(folder.path()).is_empty());
}
