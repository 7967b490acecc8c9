//! A disk that fills up under load, and then has room again.

use std::{fs, io::Write, path::Path, time::Duration};

use rand::{SeedableRng, rngs::StdRng};
use tonic::Code;

use super::{
    volume::Volume,
    workload::{FLAGS, Workload, until_a_bad_moment},
};
use crate::support::{proto::*, *};

/// Takes all the space at a stroke, so that the server gets no warning.
fn fill(path: &Path) {
    let mut filler = fs::File::options().create(true).append(true).open(path).unwrap();
    let _ = rustix::fs::fallocate(&filler, rustix::fs::FallocateFlags::empty(), 0, 1 << 30);
    while filler.write_all(&[0; 4096]).is_ok() {}
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_full_disk_refuses_changes_serves_reads_and_recovers() {
    let volume = Volume::new(128);
    let (folder, filler) = (volume.root().join("store"), volume.root().join("filler"));
    let mut server = Server::start(&folder, FLAGS);
    let (mut workload, mut rng) = (Workload::new(), StdRng::seed_from_u64(5));
    for round in 0..rounds(6) {
        let mut stub = server.stub();
        let made = CreateLedgerRequest {
            ledger: format!("l{round}"),
            ranges: vec![extent(1, 1)],
            request_id: format!("r{round}"),
            ..Default::default()
        };
        stub.create_ledger(made.clone()).await.unwrap();
        workload.start(&server).await;
        until_a_bad_moment(&folder, round, &mut rng).await;
        fill(&filler);
        for failure in workload.failures().await {
            assert_refused(
                Err::<(), _>(failure),
                Code::ResourceExhausted,
                "DISK_FULL",
                "free some space",
            );
        }

        match round % 3 {
            0 => {}
            1 => {
                server.kill();
                server = Server::start(&folder, "--must-exist");
            }
            _ => {
                server.stop().await;
                server = Server::start(&folder, "--must-exist");
            }
        }
        let mut stub = server.stub();
        stub.create_ledger(made).await.expect("a retry gets its first reply, even now");
        assert!(!list(&mut stub, HandleState::Allocated).await.is_empty());
        let drained = |stats: GetStatsResponse| stats.next_rotation_in.is_none().then_some(());
        eventually("rotations to go on", async || drained(stats(&mut stub).await)).await;

        fs::remove_file(&filler).unwrap();
        // ext4 counts the blocks as free once the removal is committed.
        fs::File::open(volume.root()).unwrap().sync_all().unwrap();
        workload.verify(&server).await;
    }
    server.stop().await;
    let checked = run(command("check --json --data-dir").arg(&folder)).json();
    assert_eq!(checked["unfolded_commits"], "0");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_lease_does_not_lapse_because_the_disk_is_too_full_to_renew_it() {
    use trove_ledger::client::Standing;

    let volume = Volume::new(128);
    let (server, filler) =
        (Server::start(&volume.root().join("store"), ""), volume.root().join("filler"));
    let (client, term) = (server.client().await, Duration::from_secs(2));
    let node = client.default_ledger().owner("node").start(Some(term)).await.unwrap();
    node.ledger().allocate(5).await.unwrap();
    fill(&filler);
    assert_eq!(node.changed(Standing::Good).await, Standing::InDoubt);
    let ledger_time = async || client.store_info().await.unwrap().ledger_time;
    let start = ledger_time().await;
    eventually("another term", async || (ledger_time().await > start + term).then_some(())).await;

    fs::remove_file(&filler).unwrap();
    fs::File::open(volume.root()).unwrap().sync_all().unwrap();
    assert_eq!(node.changed(Standing::InDoubt).await, Standing::Good);
    assert_eq!(node.info().await.unwrap().held.handles, 5);
}
