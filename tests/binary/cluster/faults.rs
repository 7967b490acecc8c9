//! The promises, and linearizability, while members and links fail under load.

use std::time::Duration;

use itertools::Itertools;
use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, SliceRandom},
};
use rustix::process::Signal;

use super::{Cluster, history::History};
use crate::{
    faults::{
        crowd::Crowd,
        workload::{FLAGS, Workload},
    },
    support::*,
};

#[derive(Clone, Copy, Debug)]
pub enum Fault {
    /// A few times on request, and then by its stop.
    HandOver,
    SlowLinks,
    /// With it goes as large a minority as there can be.
    KillLeader,
    PauseLeader,
    /// It is left on the smaller side of a partition.
    IsolateLeader,
    /// The others reach it, and it does not reach them.
    MuteLeader,
    /// Its calls arrive, and their answers do not.
    DeafenLeader,
    /// It cannot call one follower, and the other cannot call it.
    TangleLinks,
    KillAll,
    CatchUpBySnapshot,
    ReplaceFollower,
    ReplaceLeader,
}
use Fault::*;

pub const FAULTS: [Fault; 12] = [
    HandOver,
    SlowLinks,
    KillLeader,
    PauseLeader,
    IsolateLeader,
    MuteLeader,
    DeafenLeader,
    TangleLinks,
    KillAll,
    CatchUpBySnapshot,
    ReplaceFollower,
    ReplaceLeader,
];
/// More than the clients can have had under way when a fault came.
pub const REPLIES: u64 = 60;

/// Returns once the cluster has served in spite of it, if it can, and the fault has been mended.
async fn suffer(fault: Fault, cluster: &mut Cluster, workload: &Workload, rng: &mut StdRng) {
    let leader = cluster.leader_among(&cluster.ids).await;
    let mut others = cluster.others(leader);
    others.shuffle(rng);
    let follower = others[0];
    let mut minority = vec![leader];
    if matches!(fault, KillLeader | IsolateLeader) {
        minority.extend(others.drain(..cluster.ids.len() / 2 - 1));
    }
    match fault {
        HandOver => {
            // The last release cannot.
            for _ in (0..3).filter(|_| cluster.releases.is_empty()) {
                cluster.cli("cluster transfer-leader").ok();
            }
            cluster.take(cluster.leader_among(&cluster.ids).await).stop().await;
        }
        SlowLinks => {
            for link in cluster.links(|_, _| true) {
                link.delay(rng.random_range(0..100));
            }
            cluster.take(leader).kill();
        }
        KillLeader => {
            for id in minority {
                cluster.take(id).kill();
            }
        }
        PauseLeader => cluster.running[&leader].freeze(),
        IsolateLeader => {
            let crosses = |from, to| minority.contains(&from) != minority.contains(&to);
            for link in cluster.links(crosses) {
                link.lose_requests();
            }
        }
        MuteLeader => {
            for link in cluster.links(|from, _| from == leader) {
                link.lose_requests();
            }
        }
        DeafenLeader => {
            for link in cluster.links(|from, _| from == leader) {
                link.lose_replies();
            }
        }
        TangleLinks => {
            let is_broken =
                |from, to| (from, to) == (leader, follower) || to == leader && from != follower;
            for link in cluster.links(is_broken) {
                link.lose_requests();
            }
        }
        KillAll => {
            let all = cluster.ids.clone().into_iter().map(|id| cluster.take(id)).collect_vec();
            for server in &all {
                server.signal(Signal::KILL);
            }
            for server in all {
                server.kill();
            }
            // In any order, and one of them late.
            let mut ids = cluster.ids.clone();
            ids.shuffle(rng);
            for &id in &ids[1..] {
                cluster.start(id);
            }
        }
        CatchUpBySnapshot => {
            cluster.take(follower).kill();
            workload.progress(REPLIES).await;
            cluster.fold_log_away(follower).await;
            cluster.start(follower);
            cluster.running.get_mut(&follower).unwrap().wait_for_log("took a snapshot");
            cluster.take(follower).kill();
        }
        ReplaceFollower => {
            cluster.take(follower).kill();
            cluster.remove(follower);
            cluster.grow().await;
        }
        ReplaceLeader => {
            cluster.grow().await;
            cluster.remove(leader);
        }
    }
    if matches!(fault, ReplaceFollower | ReplaceLeader) {
        // So that the old members too reach the new one by links that can be broken.
        for id in cluster.others(*cluster.ids.last().unwrap()) {
            cluster.take(id).stop().await;
            cluster.start(id);
        }
    } else if matches!(fault, KillLeader | PauseLeader | IsolateLeader | MuteLeader | DeafenLeader)
    {
        cluster.leader_among(&others).await;
    }
    workload.progress(REPLIES).await;
    for server in cluster.running.values() {
        server.signal(Signal::CONT);
    }
    for link in cluster.links(|_, _| true) {
        link.speed_up();
    }
    cluster.heal();
    cluster.start_all().await;
}

pub async fn suffer_each_fault(mut cluster: Cluster, seed: u64) {
    let oldest = if cluster.releases.is_empty() { Release::This } else { Release::Last };
    let mut workload = Workload::for_oldest(oldest, 1000);
    let (mut rng, mut faults, mut calls) = (StdRng::seed_from_u64(seed), FAULTS, 0);
    faults.shuffle(&mut rng);
    // The last release did not keep promise 8.
    let is_crowded = oldest == Release::This;
    if is_crowded {
        Crowd::prepare(&cluster.address(cluster.ids[0])).await;
    }
    for (round, fault) in (0..).zip(faults) {
        println!("seed {seed}, round {round}: {fault:?}");
        let ledger = format!("history-{round}");
        cluster
            .cli(&format!("ledger create {ledger} 1-1000 --order lowest-first --reuse-delay 0s"))
            .ok();
        let history = History::record(&cluster.addresses(), &ledger, seed * 100 + round);
        let roaming = workload.roam(&cluster.addresses());
        let crowd = is_crowded.then(|| Crowd::start(&cluster.addresses(), seed, round));
        workload.progress(REPLIES).await;
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..200))).await;
        suffer(fault, &mut cluster, &workload, &mut rng).await;
        drop((roaming, crowd));
        workload.failures().await;
        calls += history.assert_linearizable().await;
        workload.verify(&cluster.running[cluster.ids.choose(&mut rng).unwrap()]).await;
    }
    workload.assert_reuse_was_seen();
    println!("{calls} calls were linearizable");
    assert_members_agree(cluster).await;
}

/// Waits until nothing more is committed, and then compares the members' stores.
async fn assert_members_agree(mut cluster: Cluster) {
    let client = cluster.client().await;
    let commits = async || client.store_info().await.unwrap().commits;
    wait_until("the last commit to reach every member", async || {
        let before = commits().await;
        // This ends their leases, during which the time is committed again and again. Calls that
        // the crowd has left in the queue would be made between these.
        for owner in ["node-6", "node-7"] {
            cluster.cli(&format!("owner start {owner}")).ok();
        }
        let is_idle = cluster.cli("stats --json").json()["next_rotation_in_seconds"].is_null();
        let members = cluster.status(cluster.ids[0]).await.members;
        is_idle && members.iter().all(|it| it.lag == Some(0)) && commits().await == before + 2
    })
    .await;
    let dumps = cluster.ids.clone().into_iter().map(|id| {
        cluster.take(id).kill();
        let mut dump = run(command("dump --data-dir").arg(cluster.folder(id))).json();
        // The last follows how far a member had come with merging its free list.
        (dump["node_id"], dump["unfolded_commits"], dump["extent_count"]) = Default::default();
        format!("{dump:#}")
    });
    for (one, other) in dumps.tuple_windows() {
        let rest = one.lines().zip_longest(other.lines());
        let rest = rest.skip_while(|it| it.as_ref().both().is_some_and(|(a, b)| a == b)).take(10);
        assert!(one == other, "the members differ from here: {:#?}", rest.collect_vec());
    }
}

async fn suffer_as(members: u64, first_seed: u64) {
    for seed in (first_seed..).step_by(2).take(rounds(12).div_ceil(FAULTS.len() as u64) as usize) {
        // Each member has another number of threads.
        let flags = format!("{FLAGS} --threads #");
        suffer_each_fault(Cluster::formed(members, &flags).await, seed).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_through_every_fault_with_three_members() {
    suffer_as(3, 0).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_promises_hold_through_every_fault_with_five_members() {
    suffer_as(5, 1).await;
}
