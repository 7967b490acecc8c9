//! Far members, narrow links, slow disks and slow name look-ups. No time limit may turn a call that
//! is slow into one that always fails.

use std::time::Duration;

use trove_ledger::client::MemberState;

use super::{CLIENTS, Cluster};
use crate::{
    reads::assert_reads_pass_a_held_sync,
    support::{slow::SlowSystem, *},
};

/// The cluster serves, shows every member as up, and serves again once its leader is killed.
async fn assert_serves_and_fails_over(cluster: &mut Cluster) {
    let leader = cluster.settled().await;
    let ledger = cluster.client().await.default_ledger();
    let first = ledger.allocate_one().await.unwrap();
    for id in cluster.others(leader) {
        let members = cluster.status(id).await.members;
        assert!(members.iter().all(|it| it.state != MemberState::Down), "{members:?}");
    }
    cluster.take(leader).kill();
    cluster.leader_among(&cluster.others(leader)).await;
    assert_ne!(ledger.allocate_one().await.unwrap().first(), first.first());
}

async fn planned_on(system: &SlowSystem) -> Cluster {
    Cluster { variables: system.variables(), ..Cluster::planned(3, "").await }
}

#[tokio::test(flavor = "multi_thread")]
async fn far_members_elect_a_leader_and_another() {
    let mut cluster = Cluster::planned(3, "").await;
    for link in cluster.links(|_, _| true) {
        link.delay(300);
    }
    cluster.start_all().await;
    assert_serves_and_fails_over(&mut cluster).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_whose_links_become_very_slow_serves_again() {
    let mut cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    for link in cluster.links(|_, _| true) {
        link.delay(1100);
    }
    cluster.take(leader).kill();
    let next = cluster.leader_among(&cluster.others(leader)).await;
    let mut stub = cluster.running[&next].stub();
    eventually("a handle", async || stub.allocate(allocation(1)).await.ok()).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn members_with_slow_syncs_elect_a_leader_and_let_leases_lapse() {
    let system = SlowSystem::new();
    let mut cluster = planned_on(&system).await;
    let leader = cluster.start_all().await;
    system.syncs_take(450);
    cluster.take(leader).kill();
    cluster.leader_among(&cluster.others(leader)).await;
    cluster.start(leader);
    assert_serves_and_fails_over(&mut cluster).await;

    cluster.cli("owner start n1 --lease 2s").ok();
    let ledger = cluster.client().await.default_ledger();
    eventually("the lapse", async || (ledger.stats().await.ok()?.lapses == 1).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_entry_and_a_snapshot_cross_narrow_links() {
    let mut cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    let absent = cluster.others(leader)[0];
    cluster.take(absent).kill();
    for link in cluster.links(|_, _| true) {
        link.throttle(100_000);
    }
    fragment(&mut cluster.running[&leader].stub(), 65_536).await;

    cluster.fold_log_away(absent).await;
    cluster.start(absent);
    cluster.running.get_mut(&absent).unwrap().wait_for_log("took a snapshot");
    cluster.settled().await;
    assert_eq!(cluster.cli("stats --json").json()["allocated"]["handles"], "65536");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn members_form_a_cluster_on_names_that_resolve_late_wrongly_and_slowly() {
    let system = SlowSystem::new();
    let mut cluster = Cluster { host: "members.test", ..planned_on(&system).await };
    for id in 1..=3 {
        cluster.start(id);
    }
    cluster.running.get_mut(&1).unwrap().wait_for_log("not known");
    system.resolve("members.test", "127.0.0.2");
    cluster.running.get_mut(&1).unwrap().wait_for_log("refused");
    system.look_ups_take(2500);
    system.resolve("members.test", "127.0.0.1");
    assert_serves_and_fails_over(&mut cluster).await;
}

#[tokio::test]
#[ignore = "needs a C compiler"]
async fn a_server_waits_for_its_own_name() {
    let (system, folder) = (SlowSystem::new(), tempfile::tempdir().unwrap());
    let mut serve = command("serve --listen own.test:0 --data-dir");
    serve.arg(folder.path()).envs(system.variables());
    let mut server = Server::spawn(serve);
    server.wait_for_log("waiting for the name");
    system.resolve("own.test", "127.0.0.1");
    server.listening().unwrap().cli("alloc").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_far_client_gets_past_a_first_member_that_is_dead_hung_or_cut_off() {
    let mut cluster = Cluster::formed(3, "").await;
    for id in [2, 3] {
        cluster.links[&(CLIENTS, id)].delay(300);
    }
    cluster.isolate(1);
    cluster.leader_among(&[2, 3]).await;
    wait_until("no leader", async || cluster.status(1).await.leader_id.is_none()).await;
    cluster.cli("alloc").ok();
    cluster.running[&1].freeze();
    cluster.cli("alloc").ok();
    cluster.take(1).kill();
    cluster.cli("alloc").ok();
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn a_client_with_slow_look_ups_gets_past_a_hung_first_member() {
    let (system, cluster) = (SlowSystem::new(), Cluster::formed(3, "").await);
    system.resolve("members.test", "127.0.0.1");
    cluster.running[&1].freeze();
    let names = cluster.addresses().join(",").replace("127.0.0.1", "members.test");
    for millis in [300, 2500] {
        system.look_ups_take(millis);
        run(command(&format!("alloc --server {names}")).envs(system.variables())).ok();
    }
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "takes over a minute"]
async fn a_request_that_takes_long_to_send_gets_through() {
    let (server, _folder) = Server::fresh("");
    let link = Proxy::to(&server).await;
    let mut options = trove_ledger::client::Options::default();
    options.timeout = Duration::from_secs(300);
    let client = trove_ledger::Client::connect_with(&link.address, options).await.unwrap();
    link.throttle(16_000);
    let odd: Vec<_> = (0..56_000).map(|n| range(&(2 * n + 1).to_string())).collect();
    client.default_ledger().claim(&odd).await.unwrap();
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 56_000);
}

#[tokio::test]
async fn a_member_with_few_open_files_still_takes_many_clients_and_says_how_many() {
    let folder = tempfile::tempdir().unwrap();
    let serve = Server::command(folder.path(), &format!("{LONE_MEMBER} --http-listen 127.0.0.1:0"));
    let mut limited = command_of("sh", "-c");
    limited.arg(r#"ulimit -n 256 && exec "$@""#).arg("sh");
    limited.arg(serve.get_program()).args(serve.get_args());
    let mut server = Server::spawn(limited).listening().unwrap();
    let mut stubs: Vec<_> = (0..50).map(|_| server.stub()).collect();
    for stub in &mut stubs {
        stub.allocate(allocation(1)).await.unwrap();
    }
    server.wait_for_log("the limit on open files");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs a C compiler"]
async fn every_member_answers_reads_during_the_leaders_sync() {
    let system = SlowSystem::new();
    // The others would soon replace a leader whose disk hangs.
    let flags = "--order lowest-first --election-timeout 10s --threads #";
    let mut cluster = Cluster { flags: flags.into(), ..planned_on(&system).await };
    cluster.start_all().await;
    let mut readers = Vec::new();
    for server in cluster.running.values() {
        readers.push(server.client().await);
    }
    assert_reads_pass_a_held_sync(&system, cluster.client().await, &readers).await;
}
