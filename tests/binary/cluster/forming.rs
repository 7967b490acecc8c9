//! How servers come to be a cluster, and those that may not.

use std::fs;

use trove_ledger::client::MemberState;

use super::Cluster;
use crate::support::{files::Files, *};

#[tokio::test(flavor = "multi_thread")]
async fn members_wait_for_each_other_and_then_serve_as_one_store() {
    let mut cluster = Cluster::planned(3, "--ranges 1-9 --http-listen 127.0.0.1:0").await;
    for id in [1, 2] {
        cluster.start(id);
    }
    cluster.running.get_mut(&1).unwrap().wait_for_log("for member 3, since all must be up");
    let states = cluster.status(1).await.members.into_iter().map(|it| it.state);
    assert!(states.eq([MemberState::Joining, MemberState::Joining, MemberState::Down]));
    assert!(cluster.cli("cluster status").ok().contains("is in no cluster yet"));
    for (path, code) in [("/healthz", 200), ("/readyz", 503), ("/stats", 503), ("/metrics", 200)] {
        assert_eq!(cluster.running[&1].get(path).await.code, code, "{path}");
    }

    let leader = cluster.start_all().await;
    let store = cluster.client().await.store_id().to_owned();
    for (id, handle) in [(1, 9), (2, 8), (3, 7)] {
        let server = &cluster.running[&id];
        assert_eq!(server.client().await.store_id(), store);
        assert_eq!(
            server.stub().allocate(allocation(1)).await.unwrap().into_inner().grants,
            [grant(handle, handle, 1)]
        );
        assert_eq!(server.get("/readyz").await.code, 200);
        let metrics = server.get("/metrics").await.body;
        let is_leader = format!("trove_ledger_cluster_is_leader {}\n", u8::from(id == leader));
        for line in [
            &is_leader,
            "cluster_member_up{member=\"3\"} 1",
            "cluster_member_lag_entries{member=\"2\"}",
        ] {
            assert!(metrics.contains(line), "{line} is not in {metrics}");
        }
    }
    let status = cluster.cli("cluster status --json").json();
    assert_eq!(
        (&status["leader_id"], &status["store_id"]),
        (&leader.to_string().into(), &store.into())
    );
    assert_eq!(
        cluster.running[&leader].get("/cluster").await.json()["members"][leader as usize - 1]["state"],
        "leader"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_server_founds_a_cluster_with_its_data_and_a_backup_founds_the_next() {
    let mut cluster = Cluster::planned(3, "").await;
    let single = Server::start(&cluster.folder(2), "--ranges 1-100");
    let found = "binding get-or-allocate /a --owner n1 --request-id first --json";
    let (first, store) = (single.cli(found).json(), single.client().await.store_id().to_owned());
    let token = single.cli("token issue 100 --json").json();
    single.cli("cluster remove 1").fails(1, "this is a single server");
    assert!(single.cli("cluster status").ok().contains("single server"));
    single.kill();

    // Until it has founded one, it can go back.
    cluster.start(2);
    cluster.take(2).stop().await;
    Server::start(&cluster.folder(2), "").kill();

    cluster.start_all().await;
    cluster.take(2).stop().await;
    assert_eq!(cluster.client().await.store_id(), store);
    assert_eq!(
        (cluster.cli(found).json(), cluster.cli("token issue 100 --json").json()),
        (first, token)
    );
    Server::try_start(&cluster.folder(2), "").unwrap_err().fails(1, "start it with its --node-id");
    Server::try_start(&cluster.folder(2), LONE_MEMBER)
        .unwrap_err()
        .fails(1, "belongs to member 2, not 1");
    let checked = run(command("check --json --data-dir").arg(cluster.folder(2))).json();
    assert_eq!((&checked["node_id"], &checked["binding_count"]), (&"2".into(), &"1".into()));

    cluster.cli("alloc 4").ok();
    let follower = 4 - cluster.leader_among(&[1, 3]).await;
    cluster.running[&follower].cli(&cluster.files.flags("backup @backup")).ok();
    let mut next = Cluster::planned(3, "").await;
    run(command("restore").arg(cluster.files.path("backup")).arg("--data-dir").arg(next.folder(3)))
        .ok();
    next.start_all().await;
    assert_ne!(next.client().await.store_id(), store);
    next.cli("alloc").fails(1, "paused");
    assert_eq!(next.cli("stats --json").json()["allocated"]["handles"], "5");

    let salvaged = cluster.files.path("salvaged");
    cluster.take(follower).kill();
    run(command("restore --from-store")
        .arg(cluster.folder(follower))
        .arg("--data-dir")
        .arg(&salvaged))
    .ok();
    assert_eq!(stats(&mut Server::start(&salvaged, "").stub()).await.allocated.unwrap().handles, 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn wiped_members_are_told_how_to_rejoin_and_neither_vote_nor_start_afresh() {
    let mut cluster = Cluster::formed(3, "").await;
    let (ledger, leader) = (cluster.client().await.default_ledger(), cluster.settled().await);
    let wipe = |cluster: &mut Cluster, id| {
        cluster.take(id).kill();
        fs::remove_dir_all(cluster.folder(id)).unwrap();
    };
    let [one, other] = cluster.others(leader)[..] else { unreachable!() };
    ledger.allocate_one().await.unwrap();
    wipe(&mut cluster, one);
    cluster.start(one);
    cluster
        .ended(one, "has lost its data")
        .fails(1, &format!("`trove-ledger cluster remove {one}`"));
    ledger.allocate_one().await.unwrap();

    // They are a majority. The leader reaches them, but they cannot ask it who they were.
    wipe(&mut cluster, other);
    for link in cluster.links(|_, to| to == leader) {
        link.cut();
    }
    for id in [one, other] {
        cluster.start(id);
    }
    let refusals = cluster
        .ids
        .iter()
        .map(|id| async { cluster.running[id].stub().allocate(allocation(1)).await });
    for refusal in futures_util::future::join_all(refusals).await {
        assert_eq!(refusal.unwrap_err().code(), tonic::Code::Unavailable);
    }
    cluster.take(leader).kill();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_founder_that_lists_only_itself_does_not_found_again() {
    let mut cluster = Cluster::formed(1, "").await;
    cluster.grow().await;
    cluster.take(1).kill();
    fs::remove_dir_all(cluster.folder(1)).unwrap();
    cluster.ids.truncate(1);
    cluster.start(1);
    cluster.ended(1, "may not take part").fails(1, "is missing the others in --peers");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_put_back_to_an_old_copy_stops_and_the_leader_goes_on() {
    let mut cluster = Cluster::formed(3, "").await;
    let (ledger, leader) = (cluster.client().await.default_ledger(), cluster.settled().await);
    let follower = cluster.others(leader)[0];
    cluster.running[&follower].freeze();
    let old = copy_folder(&cluster.folder(follower));
    cluster.running[&follower].signal(rustix::process::Signal::CONT);
    for _ in 0..5 {
        ledger.allocate_one().await.unwrap();
    }
    cluster.settled().await;
    cluster.take(follower).kill();
    fs::remove_dir_all(cluster.folder(follower)).unwrap();
    fs::rename(old.path(), cluster.folder(follower)).unwrap();
    cluster.start(follower);
    cluster.ended(follower, "may not take part").fails(1, "entries that it had acknowledged");
    ledger.allocate_one().await.unwrap();
    cluster.take(leader).kill();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_of_another_cluster_is_refused_and_left_as_it_was() {
    let (mut ours, theirs) = tokio::join!(Cluster::formed(3, ""), Cluster::formed(3, ""));
    let leader = ours.settled().await;
    let follower = ours.others(leader)[0];
    ours.take(follower).kill();
    for link in ours.links(|_, to| to == follower) {
        link.lead_to(&theirs.running[&follower]);
    }
    ours.cli("alloc 5").ok();
    eventually("a refusal", async || {
        let problem =
            ours.status(leader).await.members.swap_remove(follower as usize - 1).problem?;
        (problem == "it belongs to another cluster").then_some(())
    })
    .await;
    assert_eq!(theirs.cli("stats --json").json()["allocated"]["handles"], "0");
    theirs.settled().await;

    ours.remove(follower);
    let (stranger, _folder) = Server::fresh("--node-id 7 --peers 7=127.0.0.1:1");
    stranger.cli("info").ok();
    ours.cli(&format!("cluster add 7={}", stranger.address)).fails(1, "is in another cluster");
}

#[test]
fn doubtful_cluster_options_are_refused_before_anything_is_made() {
    let files = Files::new();
    files.write("access", files::caller("admin", "admin", ""));
    let ten = (1..=10).map(|id| format!("{id}=a:{id}")).collect::<Vec<_>>().join(",");
    for (flags, code, cause) in [
        ("--node-id 1", 1, "add 1=HOST:PORT"),
        ("--peers 1=a:1", 1, "need a --node-id"),
        ("--node-id 0 --peers 0=a:1", 2, "--node-id"),
        ("--node-id 1 --peers a:1", 2, "like 1=127.0.0.1:7741"),
        ("--node-id 1 --peers 1=a", 2, "write it as HOST:PORT"),
        ("--node-id 1 --peers 1=u@a:1", 2, "write it as HOST:PORT"),
        ("--node-id 1 --peers 1=a:1,1=a:2", 1, "member 1 twice"),
        ("--node-id 1 --peers 1=a:1,2=a:1", 1, "a:1 twice"),
        (&format!("--node-id 1 --peers {ten}"), 1, "the most is 9"),
        (&files.flags("--node-id 1 --peers 1=a:1 --access-file @access"), 1, "must prove itself"),
    ] {
        Server::try_start(&files.path("store"), flags).unwrap_err().fails(code, cause);
        assert!(!files.path("store").exists(), "{flags}");
    }
}
