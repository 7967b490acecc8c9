//! The adapter, called as OrangeFS calls it by `clients/orangefs/tests/server.c`.

use rustix::process::{Pid, Signal, kill_process};

use super::*;
use crate::{
    cluster::Cluster,
    support::files::{bearer, caller},
};

/// The handles that a scan also takes for its end and its start.
const END: u64 = 2_147_483_645;
const START: u64 = END + 1;
const NONE: [u64; 0] = [];

struct OrangeFs(Running, Program);

impl OrangeFs {
    fn new(server: &str, variables: &[(&str, &str)]) -> Self {
        Self::watched(Watched::No, server, variables)
    }

    fn watched(watched: Watched, server: &str, variables: &[(&str, &str)]) -> Self {
        let program = Program::build("orangefs/tests/server.c", "trove-ledger-orangefs");
        Self(
            Running::start(program.command(watched, server).envs(variables.iter().copied())),
            program,
        )
    }

    /// After a SIGKILL, with these objects on the disk of file system 1.
    fn crash(self, server: &str, objects: impl IntoIterator<Item = u64>) -> Self {
        let Self(running, program) = self;
        drop(running);
        let mut again = Self(Running::start(&mut program.command(Watched::No, server)), program);
        for handle in objects {
            again.ask(&format!("disk 1 {handle} 1 1"));
        }
        again
    }

    #[track_caller]
    fn ask(&mut self, command: &str) -> Vec<u64> {
        self.0.say(command);
        self.0.hear().split_whitespace().map(|word| word.parse().unwrap()).collect()
    }

    #[track_caller]
    fn start(&mut self, arguments: &str) {
        assert_eq!(self.ask(&format!("start {arguments}")), [1], "{}", self.0.log());
    }

    #[track_caller]
    fn refuses(&mut self, arguments: &str, naming: &str) {
        let before = self.0.log().len();
        assert_eq!(self.ask(&format!("start {arguments}")), [0], "{}", self.0.log());
        assert!(self.0.log()[before..].contains(naming), "{}", self.0.log());
    }

    /// As many as it can of `count`.
    fn create(&mut self, count: usize, within: &str) -> Vec<u64> {
        let mut handles = self.ask(&format!("create 1 {count} {within}"));
        handles.retain(|&handle| handle != 0);
        handles
    }

    /// It waits only briefly for a block, which a busy machine can be slower than.
    async fn create_exactly(&mut self, count: usize, within: &str) -> Vec<u64> {
        let mut handles = Vec::new();
        eventually("the creates", async || {
            handles.extend(self.create(count - handles.len(), within));
            (handles.len() == count).then_some(())
        })
        .await;
        handles
    }

    fn remove(&mut self, handles: &[u64]) {
        self.ask(&format!("remove 1 {}", handles.iter().join(" ")));
    }

    async fn logs(&self, text: &str) {
        eventually(text, async || self.0.log().contains(text).then_some(())).await;
    }
}

async fn list_of(ledger: &Ledger, handle: u64) -> List {
    ledger.resolve(Handle::new(handle).unwrap()).await.unwrap().list.unwrap()
}

async fn comes_to(ledger: &Ledger, handle: u64, is_allocated: bool) {
    let has_come =
        async || ((list_of(ledger, handle).await == List::Allocated) == is_allocated).then_some(());
    eventually("the handle's state", has_come).await;
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn a_file_system_is_made_served_and_stopped_with_the_ledger_equal_to_its_disk() {
    for watched in [Watched::No, Watched::ByValgrind] {
        let (server, _folder) = Server::fresh("");
        let ledger = server.client().await.ledger("orangefs-1-3");
        let mut node = OrangeFs::watched(watched, &server.address, &[]);
        node.start("1 -1 3-99999,100000-199999");
        assert_eq!(node.ask("force 1 1048"), [1]);
        node.ask("stop");
        assert_eq!(ledger.stats().await.unwrap().freed_total, 0, "making it takes no stock");

        node.start("1 0 100000-199999, 3 - 99999,");
        assert_eq!(ledger.stats().await.unwrap().reuse_delay.as_secs(), 360);
        let (meta, data) =
            (node.create(1024, "3 99999"), node.create(1024, "7000000 8000000 100000 199999"));
        assert!(meta.len() == 1024 && meta.iter().all(|it| (3..100_000).contains(it)));
        assert!(data.len() == 1024 && data.iter().all(|it| (100_000..200_000).contains(it)));
        let part = node.create_exactly(2, "50 1000").await;
        assert!(part.iter().all(|it| (50..=1000).contains(it)));
        assert_eq!(node.create(1, "1 2 200000 300000"), NONE);

        // A failed create frees a live handle, and a failed remove one that is gone or in stock.
        assert_eq!(node.ask("force 1 1048"), [0]);
        node.remove(&meta[..1000]);
        node.remove(&[meta[0], meta[1023] + 1]);
        let objects: BTreeSet<u64> =
            [&[1048], &meta[1000..], &data, &part].concat().into_iter().collect();
        assert_eq!(node.ask("free-count 1"), [199_997 - objects.len() as u64]);
        assert_eq!(node.ask("free-count 2"), NONE);
        comes_to(&ledger, meta[0], false).await;
        assert_eq!(list_of(&ledger, meta[1023] + 1).await, List::Allocated);
        node.ask("stop");
        // What a slow machine has left undone at the stop.
        node.start("1 -1 3-199999");
        assert_allocated(&ledger, objects.clone()).await;

        node.start("1 0 3-199999");
        node.ask("churn 1 2000");
        assert_eq!(node.ask("free-count 1"), [197_997 - objects.len() as u64]);
        node.ask("stop");
        node.0.finish();
    }
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn a_handle_that_was_freed_before_a_crash_waits_out_the_delay_after_it() {
    let (server, _folder) = Server::fresh("");
    let mut node = OrangeFs::new(&server.address, &[]);
    node.start("1 300 1-160");
    let created = node.create_exactly(40, "").await;
    node.remove(&created[..10]);
    comes_to(&server.client().await.ledger("orangefs-1-1"), created[0], false).await;
    // These are still in the queue.
    node.remove(&created[10..20]);
    let mut node = node.crash(&server.address, created[20..].to_vec());
    node.start("1 300 1-160");
    assert_eq!(node.ask("free-count 1"), [140]);
    // The rest is less by the stock of the run before.
    let mut later = node.create_exactly(100, "").await;
    later.extend(node.create(100, ""));
    assert!(later.iter().all(|handle| !created.contains(handle)), "{later:?}");
    node.logs("creates fail for lack of a handle").await;
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn an_object_that_a_power_cut_brings_back_keeps_its_handle_to_itself() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.ledger("orangefs-1-1");
    let mut node = OrangeFs::new(&server.address, &[]);
    node.start("1 300 1-32");
    let back = node.create_exactly(3, "").await;
    node.remove(&back);
    comes_to(&ledger, back[2], false).await;
    let mut node = node.crash(&server.address, back.clone());
    node.start("1 300 1-32");
    node.logs("will claim 3").await;

    // Removed again, it must begin a whole delay, however little is left of the first.
    node.remove(&back[2..]);
    let process = Pid::from_child(&node.0.child);
    kill_process(process, Signal::STOP).unwrap();
    server.cli("ledger update orangefs-1-1 --reuse-delay 0s --shorten-waiting").ok();
    server.cli("ledger update orangefs-1-1 --reuse-delay 300s").ok();
    kill_process(process, Signal::CONT).unwrap();
    let later = node.create_exactly(29, "").await;
    assert_eq!(node.create(1, ""), NONE);
    assert!(later.iter().all(|handle| !back.contains(handle)), "{later:?}");
    comes_to(&ledger, back[2], false).await;
    assert_eq!(allocated(&ledger).await, (1..=32).filter(|&it| it != back[2]).collect());
    node.remove(&back[..1]);
    comes_to(&ledger, back[0], false).await;
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn an_objects_waiting_handle_is_claimed_when_its_delay_ends_although_nothing_is_created() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.ledger("orangefs-1-1");
    ledger.ensure(&[range("1-1000")], None).await.unwrap();
    ledger.free(&ledger.claim(&[range("5")]).await.unwrap()).await.unwrap();
    let mut node = OrangeFs::new(&server.address, &[]);
    node.ask("disk 1 5 1 1");
    node.start("1 300 1-1000");
    assert!(!node.0.log().contains("is new"), "{}", node.0.log());
    server.cli("ledger update orangefs-1-1 --reuse-delay 0s --shorten-waiting").ok();
    comes_to(&ledger, 5, true).await;
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn a_scan_sees_past_the_handles_that_mean_start_and_end_and_none_is_given_out() {
    // At the end of a page, the next object is one of them or both, or there is none.
    for (special, below) in
        [(&[END][..], 9), (&[START], 9), (&[START, END], 9), (&[START, END], 0), (&[], 0)]
    {
        let (server, _folder) = Server::fresh("");
        let mut node = OrangeFs::new(&server.address, &[]);
        node.ask(&format!("disk 1 {} 4096 3", START + 1));
        node.ask(&format!("disk 1 100 {below} 1000"));
        for handle in special {
            node.ask(&format!("disk 1 {handle} 1 1"));
        }
        node.start("1 -1 1-4000000000");
        let held = allocated(&server.client().await.ledger("orangefs-1-1")).await;
        assert_eq!(held.len(), 4096 + special.len() + below, "{special:?}");
    }
    let (server, _folder) = Server::fresh("");
    let mut node = OrangeFs::new(&server.address, &[]);
    node.start(&format!("1 0 {}-{}", END - 1, START + 1));
    assert_eq!(node.create_exactly(2, "").await, [START + 1, END - 1]);
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn a_start_that_cannot_be_sure_of_the_disk_frees_nothing() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.ledger("orangefs-1-1");
    let mut node = OrangeFs::new(&server.address, &[]);
    node.ask("disk 1 1 10000 2");
    node.start("1 -1 1-99999");
    node.logs("is new and the file system is not").await;
    for (pages, (how, naming)) in
        (0..2).cartesian_product([(0, "failed"), (1, "failed"), (2, "scan of its")])
    {
        node.ask(&format!("break-scan {pages} {how}"));
        node.refuses("1 0 1-99999", naming);
    }
    node.ask("break-scan -1 0");
    node.refuses("1 0 1-9999", "object 19999 is outside");
    for ranges in ["9-1", "1-5,5-9", "0-5", "1-x", "-4", "1-18446744073709551616", ","] {
        node.refuses(&format!("1 0 {ranges}"), "cannot use the ranges");
    }
    assert_eq!(node.create(1, ""), NONE);
    let stats = ledger.stats().await.unwrap();
    assert_eq!((stats.allocated.handles, stats.freed_total), (10_000, 0));
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn with_the_ledger_down_it_serves_its_stock_and_then_fails_until_that_is_back() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.ledger("orangefs-1-1");
    let mut node = OrangeFs::new(&server.address, &[]);
    node.start("1 0 1-16000");
    server.freeze();
    let created = node.create(2000, "");
    assert_eq!(created.len(), 1000);
    let start = std::time::Instant::now();
    for _ in 0..1000 {
        assert!(start.elapsed() < PATIENCE, "each create waits");
        assert_eq!(node.create(1, "1 16000 5 6"), NONE);
    }
    node.remove(&created[..10]);
    assert_eq!(node.ask("free-count 1"), [16_000 - 990]);
    node.logs("creates fail for lack of a handle").await;
    assert!(node.0.log().lines().count() < 10, "{}", node.0.log());

    server.signal(Signal::CONT);
    comes_to(&ledger, created[0], false).await;
    node.create_exactly(2000, "").await;
    node.logs("creates get handles again").await;

    server.freeze();
    node.remove(&created[10..20]);
    node.ask("stop");
    let mut late = OrangeFs::new(&server.address, &[("TROVE_LEDGER_TIMEOUT", "200ms")]);
    late.refuses("1 0 1-16000", "cannot connect");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn two_servers_share_a_cluster_through_the_loss_of_its_leader() {
    let mut cluster = Cluster::formed(3, "").await;
    let addresses = cluster.addresses().join(",");
    let mut nodes = [(); 2].map(|()| OrangeFs::new(&addresses, &[("TROVE_LEDGER_NAME", "shared")]));
    nodes[0].start("1 0 1-10000,20001-30000");
    nodes[1].start("1 0 10001-20000,30001-40000");
    let mut objects = BTreeSet::new();
    for is_after in [false, true] {
        if is_after {
            cluster.take(cluster.settled().await).kill();
        }
        for node in &mut nodes {
            let created = node.create_exactly(3000, "").await;
            node.remove(&created[..1000]);
            assert!(created[1000..].iter().all(|&handle| objects.insert(handle)));
        }
    }
    for node in &mut nodes {
        node.ask("stop");
    }
    nodes[0].start("1 -1 1-10000,20001-30000");
    nodes[1].start("1 -1 10001-20000,30001-40000");
    let ledger = cluster.client().await.ledger("shared");
    assert_allocated(&ledger, objects).await;
    assert_eq!(ledger.owners().await.unwrap().len(), 2);
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn it_takes_over_an_imported_ledger_and_leaves_alone_what_is_not_its_own() {
    let ((server, _folder), files) = (Server::fresh(""), Files::new());
    files.write(
        "fs.conf",
        "<Aliases>\nAlias a tcp://a:1\n</Aliases>\n<FileSystem>\nName home\nID 1\nRootHandle 5\n\
         <MetaHandleRanges>\nRange a 3-999\n</MetaHandleRanges>\n\
         <DataHandleRanges>\nRange a 1000-1999\n</DataHandleRanges>\n</FileSystem>\n",
    );
    files.write("used", "5-14\n1500\n");
    server.cli(&files.flags("import orangefs @fs.conf --alias a --used @used --hold")).ok();
    let ledger = server.client().await.ledger("home");
    let mut node = OrangeFs::new(&server.address, &[("TROVE_LEDGER_NAME", "home")]);
    node.ask("disk 1 5 10 1");
    node.start("1 0 3-999,1000-1999");
    assert_eq!(node.create(1, ""), NONE, "its free handles are held");
    assert_eq!(ledger.owner("orangefs-1-3").info().await.unwrap().held.handles, 10);
    assert_eq!(list_of(&ledger, 1500).await, List::Allocated);

    // An operator has freed one of them.
    ledger.free_any_generation(&[range("7")]).await.unwrap();
    node.remove(&[6, 7, 8, 10]);
    comes_to(&ledger, 10, false).await;
    assert_eq!(allocated(&ledger).await, [5, 9, 11, 12, 13, 14, 1500].into());

    node.refuses("2 0 3-1999", "set TROVE_LEDGER_NAME_2");
    let mut other = OrangeFs::new(
        &server.address,
        &[("TROVE_LEDGER_NAME", "none"), ("TROVE_LEDGER_NAME_2", "home")],
    );
    other.ask("disk 2 5 1 1");
    other.refuses("2 0 3-1999", "handle 5 is held by owner \"orangefs-1-3\"");

    // Another server, which has been given this one's owner by mistake.
    let mut twin = OrangeFs::new(
        &server.address,
        &[("TROVE_LEDGER_NAME", "home"), ("TROVE_LEDGER_OWNER", "orangefs-1-3")],
    );
    twin.start("1 -1 2000-2999");
    twin.logs("no two servers may be the same owner").await;
    assert_eq!(ledger.owner("orangefs-1-3").info().await.unwrap().held.handles, 6);
    node.logs("creates fail until this server is restarted").await;
}

#[tokio::test]
#[ignore = "needs the C library installed, a C compiler and valgrind"]
async fn it_reads_a_replaced_token_and_then_fills_its_stock_unasked() {
    let files = Files::new();
    let callers = |name| caller("operator", "admin", "") + &caller(name, "admin", "");
    let token = files.write("token", bearer("old"));
    files.write("access", callers("old"));
    let (mut server, _folder) = Server::fresh(&files.flags("--access-file @access"));
    let mut node = OrangeFs::new(&server.address, &[("TROVE_LEDGER_BEARER_TOKEN_FILE", &token)]);
    node.start("1 0 1-16000");

    files.write("access", callers("new"));
    server.signal(Signal::HUP);
    server.wait_for_log("reloaded the");
    assert_eq!(node.create(990, "").len(), 990);
    node.logs("cannot reach its ledger").await;
    files.write("token", bearer("new"));
    let stats = format!("stats --ledger orangefs-1-1 --json --bearer-token {}", bearer("operator"));
    let is_filled =
        async || (server.cli(&stats).json()["allocated"]["handles"] == "2000").then_some(());
    eventually("the stock", is_filled).await;
}
