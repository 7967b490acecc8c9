//! A disk that goes bad under a running server.

use itertools::iproduct;
use rustix::process::Signal;

use crate::support::{proto::*, slow::SlowSystem, *};

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_failed_sync_ends_the_server_with_its_cause_and_loses_nothing() {
    let cases = [("journal", false), ("db", false), ("db", true)];
    for (role, (file, is_in_stop)) in iproduct!(["", LONE_MEMBER], cases) {
        let (folder, system) = (tempfile::tempdir().unwrap(), SlowSystem::new());
        let mut command = Server::command(folder.path(), role);
        command.envs(system.variables());
        let server = Server::spawn(command).listening().unwrap();
        let (mut stub, mut told) = (server.stub(), 1);
        stub.allocate(allocation(told)).await.unwrap();
        system.fail_syncs_of(file);
        // Time for sled to be closed, which then panics.
        system.ending_takes(500);
        if is_in_stop {
            server.signal(Signal::TERM);
        } else {
            for round in 0..1000 {
                let handles = (1..=10_000).map(|number| (round * 10_000 + number) << 20);
                let extents = handles.map(|handle| extent(handle, handle)).collect();
                match stub.claim(ClaimRequest { extents, ..Default::default() }).await {
                    Ok(_) => told += 10_000,
                    Err(_) => break,
                }
            }
        }
        let ended = tokio::task::spawn_blocking(|| server.wait()).await.unwrap();
        assert_eq!(ended.status.code(), Some(1), "{ended:?}");
        let error = ended.stderr.lines().find(|line| line.starts_with("error: data folder"));
        let cause = error.and_then(|line| line.split_once(": cannot ")).map_or("", |it| it.1);
        assert!(cause.contains(file) && cause.contains("Input/output error"), "{ended:?}");
        let server = Server::start(folder.path(), &format!("--must-exist {role}"));
        assert!(stats(&mut server.stub()).await.allocated_total >= told);
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_sync_that_fails_as_sled_closes_fails_the_stop() {
    let (folder, system) = (tempfile::tempdir().unwrap(), SlowSystem::new());
    let mut command = Server::command(folder.path(), "");
    command.envs(system.variables());
    let server = Server::spawn(command).listening().unwrap();
    server.stub().allocate(allocation(1)).await.unwrap();
    // The last fold is made on another.
    system.fail_syncs_on_thread("fold");
    server.signal(Signal::TERM);
    let ended = tokio::task::spawn_blocking(|| server.wait()).await.unwrap();
    assert_eq!(ended.status.code(), Some(1), "{ended:?}");
    assert!(ended.stderr.contains("cannot close db"), "{ended:?}");
    let server = Server::start(folder.path(), "--must-exist");
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 1);
}
