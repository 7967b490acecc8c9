//! Promise 9 in a cluster, with members of the last release beside those of this one.

use itertools::Itertools;

use super::{
    Cluster,
    faults::{FAULTS, REPLIES, suffer_each_fault},
};
use crate::{
    faults::workload::{FLAGS, Workload},
    last_release::assert_called_too_new,
    support::{
        Release::{Last, This},
        *,
    },
};

impl Cluster {
    /// Members that are added later take turns in the same way.
    async fn of_releases(releases: &[Release]) -> Self {
        let mut cluster = Self::planned(3, FLAGS).await;
        cluster.releases = (1..=9).zip(releases.iter().copied().cycle()).collect();
        cluster.start_all().await;
        cluster
    }

    async fn restart_as(&mut self, id: u64, release: Release) {
        self.take(id).stop().await;
        self.releases.insert(id, release);
        self.start_all().await;
    }

    /// Restarts leaders until one is of this release.
    async fn led_by(&mut self, release: Release) -> u64 {
        for _ in 0..100 {
            let leader = self.settled().await;
            if self.release(leader) == release {
                return leader;
            }
            self.take(leader).stop().await;
            self.leader_among(&self.others(leader)).await;
            self.start(leader);
        }
        panic!("no member of {release:?} came to lead");
    }

    /// Has a follower take a snapshot from a leader of the other release.
    async fn send_snapshot_to(&mut self, id: u64, workload: &Workload) {
        assert!(self.others(id).iter().all(|&other| self.release(other) != self.release(id)));
        self.take(id).kill();
        workload.progress(REPLIES).await;
        self.fold_log_away(id).await;
        self.start(id);
        self.running.get_mut(&id).unwrap().wait_for_log("took a snapshot");
        self.settled().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn a_cluster_is_rolled_forward_and_back_and_upgraded_under_load() {
    let (mut cluster, mut workload) =
        (Cluster::of_releases(&[Last]).await, Workload::for_oldest(Last, 1000));
    let roaming = workload.roam(&cluster.addresses());
    for id in [1, 2] {
        cluster.restart_as(id, This).await;
        for (release, obstacle) in [(Last, "runs release 0.1"), (This, "3: it runs release 0.1")] {
            cluster.led_by(release).await;
            workload.progress(REPLIES).await;
            for (member, client) in (1..=3).cartesian_product([Last, This]) {
                client.cli(&cluster.address(member), "cluster status").ok();
                client.cli(&cluster.address(member), "info").ok();
                client
                    .cli(&cluster.address(member), &cluster.files.flags("backup @b --force"))
                    .ok();
                This.cli(&cluster.address(member), "upgrade").fails(1, obstacle);
            }
        }
        cluster.send_snapshot_to(if id == 1 { 1 } else { 3 }, &workload).await;
    }
    let info = This.cli(&cluster.address(1), "info").ok();
    assert!(info.contains("2 runs 0.2") && info.contains("3 runs 0.1"), "{info}");

    for (id, release) in [(3, This), (1, Last), (2, Last), (1, This), (2, This)] {
        cluster.restart_as(id, release).await;
        workload.progress(REPLIES).await;
    }
    assert_eq!(cluster.formats(), [1; 3]);
    cluster.cli("upgrade").ok();
    workload.progress(REPLIES).await;
    eventually("the upgrade", async || (cluster.formats() == [2; 3]).then_some(())).await;

    cluster.take(3).kill();
    cluster.releases.insert(3, Last);
    assert_called_too_new(&cluster.try_start(3).unwrap_err());
    cluster.releases.insert(3, This);
    cluster.start_all().await;
    drop(roaming);
    workload.failures().await;
    workload.verify(&cluster.running[&3]).await;
    workload.assert_reuse_was_seen();

    cluster.plan(4).await;
    cluster.start(4);
    let added = cluster.cli(&format!("cluster add 4={}", cluster.address(4)));
    added.fails(1, "cannot read format version 2");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the last release's binary, which .ci/release builds"]
async fn the_promises_hold_through_every_fault_with_mixed_releases() {
    for seed in 0..rounds(24).div_ceil(FAULTS.len() as u64) {
        let releases = if seed % 2 == 0 { [Last, This] } else { [This, Last] };
        let cluster = Cluster::of_releases(&releases).await;
        assert_eq!(cluster.formats(), [1; 3]);
        suffer_each_fault(cluster, seed).await;
    }
}
