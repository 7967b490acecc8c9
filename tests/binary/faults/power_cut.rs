//! Power cuts: stop the process, copy the device, and go on from the copy.

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    crowd::Crowd,
    volume::Volume,
    workload::{FLAGS, ROUNDS_PER_STORE, Workload, threads, until_a_bad_moment, until_folds_begin},
};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn nothing_acknowledged_is_lost_in_a_power_cut() {
    for seed in 0..rounds(10).div_ceil(ROUNDS_PER_STORE) {
        cut_one_store(seed, "").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn nothing_that_a_member_acknowledged_is_lost_in_a_power_cut() {
    for seed in 0..rounds(10).div_ceil(ROUNDS_PER_STORE) {
        cut_one_store(seed, LONE_MEMBER).await;
    }
}

async fn cut_one_store(seed: u64, role: &str) {
    let mut volume = Volume::new(256);
    let mut server = Server::start(&volume.root(), &format!("{FLAGS} {role}"));
    let (mut workload, mut rng) = (Workload::new(), StdRng::seed_from_u64(seed));
    Crowd::prepare(&server.address).await;
    for round in 0..ROUNDS_PER_STORE {
        let crowd = Crowd::start(&[server.address.clone()], seed, round);
        workload.start(&server).await;
        if round % 5 == 4 {
            until_folds_begin(&volume.root(), 3).await;
        }
        until_a_bad_moment(&volume.root(), round, &mut rng).await;
        server.freeze();
        drop(crowd);
        let survivor = volume.after_power_cut();
        server.kill();
        workload.failures().await;
        volume = survivor;
        server = Server::start(&volume.root(), &format!("--must-exist {role} {}", threads(round)));
        workload.verify(&server).await;
    }
    workload.assert_reuse_was_seen();
}

#[tokio::test]
#[ignore = "needs root, loop devices and mkfs.ext4"]
async fn a_power_cut_in_or_just_after_creation_leaves_a_usable_store() {
    let mut rng = StdRng::seed_from_u64(4);
    for round in 0..rounds(10) {
        let volume = Volume::new(32);
        let mut server = Server::spawn(Server::command(&volume.root().join("a/b"), ""));
        let mut told = 0;
        if round.is_multiple_of(2) {
            server = server.listening().unwrap();
            server.stub().allocate(allocation(9)).await.unwrap();
            told = 9;
        } else {
            std::thread::sleep(std::time::Duration::from_micros(rng.random_range(0..40_000)));
        }
        server.freeze();
        let survivor = volume.after_power_cut();
        server.kill();
        let server = Server::start(&survivor.root().join("a/b"), "");
        assert_eq!(stats(&mut server.stub()).await.allocated_total, told);
    }
}
