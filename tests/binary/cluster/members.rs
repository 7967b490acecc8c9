//! Adding, removing and catching up members while the cluster serves.

use super::Cluster;
use crate::{
    faults::volume::Volume,
    support::{proto::*, *},
};

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_grows_from_one_to_five_and_outlives_its_founder() {
    let mut cluster = Cluster::formed(1, "--order lowest-first").await;
    cluster.cli("cluster remove 1").fails(1, "it is the last one");
    cluster.cli("cluster remove 6").fails(1, "there is no such member");
    fragment(&mut cluster.running[&1].stub(), 100_000).await;
    for _ in 0..4 {
        cluster.grow().await;
    }
    cluster.cli(&format!("cluster add 5={}", cluster.address(5))).ok();
    cluster.cli(&format!("cluster add 6={}", cluster.address(5))).fails(1, "has node id 5");
    assert_eq!(cluster.settled().await, 1);

    for id in [2, 3] {
        cluster.take(id).kill();
    }
    cluster.cli("alloc").ok();
    cluster.cli("cluster remove 4").fails(1, "too few of the others are up");
    cluster.cli(&format!("cluster add 6={}", cluster.address(2))).fails(1, "start it at");
    cluster.start(3);
    cluster.remove(1);
    cluster.remove(2);
    cluster.cli("cluster remove 2").ok();
    cluster.cli(&format!("cluster add 2={}", cluster.address(3))).fails(1, "never used twice");
    cluster.settled().await;
    assert_eq!(cluster.cli("stats --json").json()["allocated"]["handles"], "100001");

    // It was down when it was removed.
    cluster.ids.insert(0, 2);
    cluster.start(2);
    cluster.ended(2, "has been removed").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_is_trimmed_and_a_member_that_needs_what_is_gone_gets_a_snapshot() {
    let mut cluster = Cluster::formed(3, "--http-listen 127.0.0.1:0").await;
    let leader = cluster.settled().await;
    let [absent, present] = cluster.others(leader)[..] else { unreachable!() };
    cluster.take(absent).kill();
    let mut stub = cluster.running[&leader].stub();
    stub.claim(ClaimRequest { extents: vec![extent(1, 1)], ..Default::default() }).await.unwrap();
    // 24 MB of entries, for a state of 8 kB.
    let bind = |round: u32| {
        let bytes = Some(round.to_le_bytes().repeat(1024));
        let change =
            BindRequest { handle: 1, key: bytes.clone(), value: bytes, ..Default::default() };
        pipeline_request::Change::Bind(change)
    };
    pipeline(&mut stub, (0..3000).map(bind)).await;

    for id in [leader, present] {
        let log_bytes = async || cluster.running[&id].metric("cluster_log_bytes").await as u64;
        wait_until("a short log", async || log_bytes().await <= 10 << 20).await;
    }
    cluster.start(absent);
    cluster.running.get_mut(&absent).unwrap().wait_for_log("took a snapshot");
    cluster.take(absent).kill();
    cluster.take(present).stop().await;
    let dump = |id| run(command("dump --data-dir").arg(cluster.folder(id))).json();
    assert_eq!(dump(absent)["ledgers"][0]["bindings"], dump(present)["ledgers"][0]["bindings"]);
    assert_eq!(
        (&dump(absent)["binding_count"], &dump(present)["unfolded_commits"]),
        (&"1".into(), &"0".into())
    );
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_leader_whose_disk_fills_gives_way_and_comes_back_when_there_is_room() {
    let (volume, mut cluster) = (Volume::new(32), Cluster::planned(3, "").await);
    std::os::unix::fs::symlink(volume.root(), cluster.folder(1)).unwrap();
    // Only the founder has anything to lead with at first.
    assert_eq!(cluster.start_all().await, 1);
    let (ledger, ballast) =
        (cluster.client().await.default_ledger(), volume.root().join("ballast"));
    std::fs::write(&ballast, vec![1; 32 << 20]).unwrap_err();
    let leader = cluster.leader_among(&[2, 3]).await;
    for _ in 0..10 {
        ledger.allocate_one().await.unwrap();
    }
    assert_eq!(
        cluster.status(leader).await.members[0].problem.as_deref(),
        Some("its disk is full")
    );

    std::fs::remove_file(ballast).unwrap();
    cluster.settled().await;
    cluster.take(leader).kill();
    assert_eq!(ledger.stats().await.unwrap().allocated_total, 10);
}

#[tokio::test]
async fn a_clean_restart_of_a_cluster_that_has_caught_up_sends_no_snapshot() {
    let mut cluster = Cluster::formed(3, "").await;
    // It is kept, since closing its session would be one more entry, made in the background.
    let client = cluster.client().await;
    client.default_ledger().allocate(5).await.unwrap();
    let leader = cluster.caught_up().await;
    // The leader last, so that no other is elected and it resumes its term.
    for id in cluster.others(leader).into_iter().chain([leader]) {
        cluster.take(id).stop().await;
    }
    cluster.start_all().await;
    cluster.client().await.default_ledger().allocate(5).await.unwrap();
    let leader = cluster.settled().await;
    for id in cluster.others(leader).into_iter().chain([leader]) {
        let member = cluster.take(id);
        member.signal(rustix::process::Signal::TERM);
        let log = tokio::task::spawn_blocking(|| member.wait()).await.unwrap().stderr;
        assert!(!log.contains("snapshot"), "member {id}:\n{log}");
    }
}
