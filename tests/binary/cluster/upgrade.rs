//! A cluster's format version, and raising it.

use super::Cluster;
use crate::support::*;

#[tokio::test(flavor = "multi_thread")]
async fn a_new_cluster_gets_the_newest_format() {
    let cluster = Cluster::formed(3, "").await;
    assert_eq!(cluster.formats(), [2; 3]);
    assert!(cluster.cli("cluster status").ok().ends_with("\nformat version 2\n"));
}

#[tokio::test(flavor = "multi_thread")]
async fn the_format_is_raised_only_with_every_member_up() {
    let mut cluster = Cluster::formed(3, "--format-version 1 --http-listen 127.0.0.1:0").await;
    let leader = cluster.settled().await;
    let [down, follower] = cluster.others(leader)[..] else { unreachable!() };
    let release = env!("CARGO_PKG_VERSION");
    let log = cluster.running.get_mut(&follower).unwrap();
    assert!(log.wait_for_log("a member's release").contains(release));
    log.wait_for_log("run `trove-ledger upgrade`");
    for command in ["info", "cluster status"] {
        assert!(cluster.cli(command).ok().contains("1; an upgrade is available"));
    }
    let metrics = cluster.running[&follower].get("/metrics").await.body;
    assert!(metrics.contains("\ntrove_ledger_upgrade_available 1\n"));
    assert!(metrics.contains(&format!("member_info{{member=\"{down}\",version=\"{release}\"}} 1")));

    cluster.take(down).kill();
    cluster.cli("upgrade").fails(1, &format!("member {down}: it is down"));
    let info = cluster.cli("info").ok();
    assert!(info.contains(&format!("{down} is down")) && info.contains("once every"), "{info}");
    assert!(info.contains(&format!("{leader} runs {release}")), "{info}");
    assert_eq!(cluster.formats(), [1; 3]);

    cluster.start_all().await;
    assert_eq!(
        cluster.running[&follower].cli("upgrade --json").json()["previous_format_version"],
        1
    );
    for id in 1..=3 {
        eventually("the upgrade", async || {
            cluster.status(id).await.format_version.filter(|&it| it == 2)
        })
        .await;
    }
    // No fold has come yet, so each raised its witness for the entry.
    assert_eq!(cluster.formats(), [2; 3]);

    cluster.take(down).kill();
    assert!(cluster.cli("upgrade").ok().contains("already"));
    cluster.remove(down);
    let added = cluster.grow().await;
    assert_eq!(cluster.status(added).await.format_version, Some(2));
    assert_eq!(cluster.formats(), [2; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_witness_that_was_raised_for_an_entry_that_was_never_written_is_lowered_again() {
    let mut cluster = Cluster::formed(3, "--format-version 1").await;
    let leader = cluster.settled().await;
    cluster.take(leader).kill();
    relabel(&cluster.folder(leader).join("witness"), 2);
    cluster.start_all().await;
    cluster.cli("alloc").ok();
    cluster.settled().await;
    assert_eq!(cluster.formats(), [1; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn any_member_can_keep_a_new_cluster_at_the_older_format() {
    let mut cluster = Cluster::planned(3, "--format-version 1").await;
    cluster.start(3);
    cluster.flags.clear();
    cluster.start_all().await;
    assert_eq!(cluster.formats(), [1; 3]);

    cluster.cli("upgrade").ok();
    cluster.running.get_mut(&3).unwrap().wait_for_log("--format-version only sets up a new store");
    // With no leader to apply the log for it.
    for id in 1..=3 {
        cluster.take(id).kill();
    }
    cluster.start(3);
    assert!(cluster.running[&3].log.contains("format=2"));
    let known = async || cluster.status(3).await.format_version;
    assert_eq!(eventually("its state", known).await, 2);
}
