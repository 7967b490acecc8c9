//! Power cuts of a whole cluster, in which each member has a disk of its own.

use std::{collections::BTreeMap, fs, os::unix::fs::symlink};

use rand::{SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::{Cluster, faults::REPLIES};
use crate::{
    faults::{
        crowd::Crowd,
        volume::Volume,
        workload::{FLAGS, ROUNDS_PER_STORE, Workload, until_a_bad_moment},
    },
    support::*,
};

/// Points each member's folder at its disk.
fn plug_in(cluster: &Cluster, disks: &BTreeMap<u64, Volume>) {
    for (&id, disk) in disks {
        drop(fs::remove_file(cluster.folder(id)));
        symlink(disk.root(), cluster.folder(id)).unwrap();
    }
}

async fn cut_one_cluster(seed: u64, cuts: u64) {
    let mut cluster = Cluster::planned(3, &format!("{FLAGS} --threads #")).await;
    let mut disks = cluster.ids.iter().map(|&id| (id, Volume::new(256))).collect();
    plug_in(&cluster, &disks);
    let leader = cluster.start_all().await;
    Crowd::prepare(&cluster.address(leader)).await;
    let (mut workload, mut rng) = (Workload::with_requests_of(5000), StdRng::seed_from_u64(seed));
    for round in 0..cuts {
        println!("seed {seed}, round {round}");
        let leader = cluster.settled().await;
        let crowd = Crowd::start(&cluster.addresses(), seed, round);
        let roaming = workload.roam(&cluster.addresses());
        workload.progress(REPLIES).await;
        let watched = *cluster.ids.choose(&mut rng).unwrap();
        until_a_bad_moment(&cluster.folder(watched), round, &mut rng).await;

        for server in cluster.running.values() {
            server.freeze();
        }
        let survivors = disks.iter().map(|(&id, disk)| (id, disk.after_power_cut())).collect();
        for id in cluster.ids.clone() {
            cluster.take(id).kill();
        }
        drop((crowd, roaming));
        workload.failures().await;
        disks = survivors;
        plug_in(&cluster, &disks);

        // Any majority must have all that was acknowledged, also one without the old leader.
        let majority = cluster.others(if round % 3 == 2 { watched } else { leader });
        for &id in &majority {
            cluster.start(id);
        }
        let leader = cluster.leader_among(&majority).await;
        workload.verify(&cluster.running[&leader]).await;
        cluster.start_all().await;
    }
    workload.assert_reuse_was_seen();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn nothing_acknowledged_is_lost_when_every_member_loses_power() {
    let cuts = rounds(4);
    for seed in 0..cuts.div_ceil(ROUNDS_PER_STORE) {
        cut_one_cluster(seed, cuts.min(ROUNDS_PER_STORE)).await;
    }
}
