//! SIGKILL under load, during start-up and during the first creation.

use std::time::Instant;

use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    crowd::Crowd,
    workload::{FLAGS, ROUNDS_PER_STORE, Workload, threads, until_a_bad_moment},
};
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_or_repeated_when_killed_under_load_and_in_start_up() {
    for seed in 0..rounds(50).div_ceil(ROUNDS_PER_STORE) {
        kill_one_store(seed).await;
    }
}

async fn kill_one_store(seed: u64) {
    let (mut server, folder) = Server::fresh(FLAGS);
    let (mut workload, mut rng) = (Workload::new(), StdRng::seed_from_u64(seed));
    Crowd::prepare(&server.address).await;
    for round in 0..ROUNDS_PER_STORE {
        let crowd = Crowd::start(&[server.address.clone()], seed, round);
        workload.start(&server).await;
        until_a_bad_moment(folder.path(), round, &mut rng).await;
        server.freeze();
        drop(crowd);
        server.kill();
        workload.failures().await;

        let start = Instant::now();
        Server::start(folder.path(), "--must-exist").kill();
        let start_up = start.elapsed();
        let starting = Server::spawn(Server::command(folder.path(), "--must-exist"));
        std::thread::sleep(start_up.mul_f64(rng.random()));
        starting.kill();

        server = Server::start(folder.path(), &format!("--must-exist {}", threads(round)));
        workload.verify(&server).await;
    }
    workload.assert_reuse_was_seen();
    assert!(contents(&folder.path().join("blobs")).is_empty(), "sled never syncs these");
}

#[tokio::test]
async fn a_creation_that_was_killed_is_done_again() {
    let (mut rng, mut interrupted) = (StdRng::seed_from_u64(2), 0);
    for _ in 0..rounds(50) {
        let folder = tempfile::tempdir().unwrap();
        // Each kill comes when the folder is seen to have reached some number of files.
        for _ in 0..2 {
            let (files, start) = (rng.random_range(1..=7), Instant::now());
            let creating = Server::spawn(Server::command(folder.path(), "--ranges 1-50"));
            while folder.path().read_dir().unwrap().count() < files.min(6) {
                assert!(start.elapsed() < PATIENCE);
                std::thread::yield_now();
            }
            let linger = if files == 7 { rng.random_range(0..20_000) } else { 0 };
            std::thread::sleep(std::time::Duration::from_micros(linger));
            creating.kill();
        }
        interrupted += u64::from(folder.path().join("unfinished-create").exists());
        let server = Server::start(folder.path(), "--ranges 1-50");
        let reply = server.stub().allocate(allocation(50)).await.unwrap();
        assert_eq!(reply.into_inner().grants, [grant(1, 50, 1)]);
    }
    println!("{interrupted} folders were left half made");
    assert!(interrupted > 0);
}
