//! The `Pipeline` call, merged calls, the pool and the blocking client.

use std::{
    collections::HashSet,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{FutureExt, future::join_all};
use tokio_stream::StreamExt;
use tonic::Code;
use trove_ledger::{
    Allocation, ErrorKind, Ledger, List,
    client::{PoolOptions, blocking},
};

use crate::support::{
    proto::{pipeline_request::Change, pipeline_response::Reply, *},
    *,
};

/// Waits until `handles` are still allocated, out of the `total` that ever were.
async fn until_allocated(ledger: &Ledger, handles: u64, total: u64) {
    wait_until("the handles to be given back", async || {
        let stats = ledger.stats().await.unwrap();
        (stats.allocated.handles, stats.allocated_total) == (handles, total)
    })
    .await;
}

#[tokio::test]
async fn a_pipeline_answers_in_order_and_goes_on_after_a_refusal() {
    let (server, _folder) = Server::fresh("--ranges 1-10");
    let once =
        || pipelined(Change::Allocate(AllocateRequest { request_id: "x".into(), ..allocation(2) }));
    let free = || pipelined(Change::Free(freeing([grant(10, 10, 1)])));
    let claim = pipelined(Change::Claim(ClaimRequest {
        extents: vec![extent(1, 1)],
        ..Default::default()
    }));
    let changes = [
        once(),
        free(),
        free(),
        PipelineRequest::default(),
        once(),
        pipelined(Change::Allocate(allocation(9))),
        claim,
        pipelined(Change::GetOrAllocate(GetOrAllocateRequest {
            key: "k".into(),
            ..Default::default()
        })),
        pipelined(Change::Bind(BindRequest { handle: 8, parent: Some(1), ..Default::default() })),
        pipelined(Change::Acquire(AcquireRequest { handle: 8, ..Default::default() })),
        pipelined(Change::Release(ReleaseRequest { handle: 8, ..Default::default() })),
    ];
    let replies = server.stub().pipeline(tokio_stream::iter(changes)).await.unwrap().into_inner();
    let brief = |reply: Result<PipelineResponse, _>| match reply.unwrap().reply.unwrap() {
        Reply::Allocate(it) => format!("allocated {}", it.grants[0].first),
        Reply::Claim(it) => format!("claimed {}", it.grants[0].first),
        Reply::Free(it) => format!("freed {}", it.freed),
        Reply::GetOrAllocate(it) => format!("found {}", it.handle),
        Reply::Bind(_) => "bound".into(),
        Reply::Acquire(it) => format!("up to {}", it.references),
        Reply::Release(it) => format!("down to {}", it.references),
        Reply::Error(it) => {
            format!("{:?} {:?} {}", Code::from(it.code), it.reason(), it.retry_after.is_some())
        }
    };
    let expected = [
        "allocated 9",
        "freed 1",
        "FailedPrecondition NotAllocated false",
        "InvalidArgument InvalidField false",
        "allocated 9",
        "ResourceExhausted HandlesExhausted true",
        "claimed 1",
        "found 8",
        "bound",
        "up to 2",
        "down to 1",
    ];
    assert_eq!(replies.map(brief).collect::<Vec<_>>().await, expected);
}

#[tokio::test]
async fn a_pipeline_that_is_not_read_stops_taking_changes_and_loses_none() {
    const CHANGES: u64 = 1_000_000;
    let (server, _folder) = Server::fresh("--order lowest-first");
    let changes =
        tokio_stream::iter((0..CHANGES).map(|_| pipelined(Change::Allocate(allocation(1)))));
    let mut replies = server.stub().pipeline(changes).await.unwrap().into_inner();
    let (mut stub, mut made) = (server.stub(), 0);
    wait_until("it to stop", async || {
        tokio::time::sleep(Duration::from_millis(300)).await;
        let before = std::mem::replace(&mut made, stats(&mut stub).await.allocated_total);
        made == before && made > 0
    })
    .await;
    assert!(made < CHANGES / 2, "{made} changes were made with no reply read");
    for handle in 1..=CHANGES {
        let expected = Reply::Allocate(AllocateResponse {
            grants: vec![grant(handle, handle, 1)],
            tokens: vec![],
        });
        assert_eq!(replies.message().await.unwrap().unwrap().reply, Some(expected));
    }
    assert!(commits(&mut stub).await < CHANGES / 50, "the changes were not grouped");
}

#[tokio::test]
async fn an_open_pipeline_is_told_of_a_shutdown() {
    let (server, _folder) = Server::fresh("");
    let mut replies = server.stub().pipeline(tokio_stream::pending()).await.unwrap().into_inner();
    server.stop().await;
    assert_refused(replies.message().await, Code::Unavailable, "SHUTTING_DOWN", "same request id");
}

#[tokio::test]
async fn concurrent_calls_become_one_and_each_caller_gets_its_own_handles() {
    let (server, _folder) = Server::fresh("--ranges 1-100,201-9999 --order lowest-first");
    let client = server.client().await;
    let calls = (1..=64).map(async |count| client.ledger("default").allocate(count).await.unwrap());
    let (shares, mut seen) = (join_all(calls).await, HashSet::new());
    for (count, share) in (1..).zip(&shares) {
        let new =
            share.iter().flat_map(|grant| grant.extent().handles()).filter(|&it| seen.insert(it));
        assert_eq!(new.count(), count);
    }
    let ledger = client.default_ledger();
    let freed = join_all(shares.iter().map(async |share| ledger.free(share).await.unwrap())).await;
    assert_eq!(freed, (1..=64).collect::<Vec<u64>>());
    assert_eq!(client.store_info().await.unwrap().commits, 3, "the session, and two calls");
    until_allocated(&ledger, 0, 2080).await;
}

#[tokio::test]
async fn one_callers_error_fails_no_other() {
    let (server, _folder) = Server::fresh("--ranges 1-10");
    let ledger = server.client().await.default_ledger();
    let [a, greedy, b] =
        join_all([1, 11, 1].map(|count| ledger.allocate(count))).await.try_into().unwrap();
    assert_eq!(greedy.unwrap_err().kind(), ErrorKind::Exhausted);
    let (a, b) = (a.unwrap(), b.unwrap());
    let freed = join_all([&a, &b, &a].map(|grants| ledger.free(grants))).await;
    assert!(freed[1].is_ok() && freed[0].is_ok() != freed[2].is_ok(), "{freed:?}");
    assert!(
        freed
            .iter()
            .filter_map(|it| it.as_ref().err())
            .all(|it| it.kind() == ErrorKind::NotAllocated)
    );
}

#[tokio::test]
async fn a_merged_call_is_retried_whole_and_only_the_impatient_callers_share_is_given_back() {
    let (server, folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = ledger_in_session(&proxy.address).await;
    let (patient, hasty) =
        (ledger.with_timeout(PATIENCE), ledger.with_timeout(Duration::from_millis(200)));
    proxy.lose_replies();
    let restart_once_it_gives_up = async {
        assert_eq!(hasty.allocate(5).await.unwrap_err().kind(), ErrorKind::Timeout);
        until_allocated(&server.client().await.default_ledger(), 8, 8).await;
        proxy.lead_nowhere();
        server.kill();
        let server = Server::start(folder.path(), "");
        proxy.lead_to(&server);
        server
    };
    let (kept, _server) = tokio::join!(patient.allocate(3), restart_once_it_gives_up);
    assert_eq!(kept.unwrap()[0].extent().count(), 3);
    until_allocated(&ledger, 3, 8).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_busy_client_neither_repeats_nor_leaks_a_handle_across_crashes() {
    let (mut server, folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = proxy.default_ledger().await.with_timeout(PATIENCE);
    let stop = Arc::new(AtomicBool::new(false));
    let caller = |(ledger, stop): (Ledger, Arc<AtomicBool>)| async move {
        let mut kept = Vec::new();
        while !stop.load(Relaxed) {
            kept.push(ledger.allocate_one().await.unwrap());
            ledger.free(&[ledger.allocate_one().await.unwrap()]).await.unwrap();
        }
        kept
    };
    let callers: tokio::task::JoinSet<_> =
        vec![(ledger.clone(), stop.clone()); 32].into_iter().map(caller).collect();
    for _ in 0..10 {
        let mut stub = server.stub();
        let before = commits(&mut stub).await;
        wait_until("load", async || commits(&mut stub).await > before + 50).await;
        proxy.lead_nowhere();
        server.kill();
        server = Server::start(folder.path(), "");
        proxy.lead_to(&server);
    }
    stop.store(true, Relaxed);
    let kept = callers.join_all().await.concat();
    let count = kept.len() as u64;
    until_allocated(&ledger, count, 2 * count).await;
    assert_eq!(kept.into_iter().collect::<HashSet<_>>().len() as u64, count);
}

#[tokio::test]
async fn handles_of_cancelled_and_timed_out_calls_are_given_back() {
    let (server, _folder) = Server::fresh("");
    let ledger = server.client().await.default_ledger();
    let mut total = 0;
    for (count, allocation) in [(2, Allocation::new(2)), (5000, Allocation::new(5000).partial())] {
        // Cancelled when its reply has come, or is about to, but was not taken.
        let mut call = Box::pin(ledger.allocate(allocation));
        assert!(call.as_mut().now_or_never().is_none());
        total += count;
        until_allocated(&ledger, count, total).await;
        drop(call);
        until_allocated(&ledger, 0, total).await;
    }

    server.freeze();
    let hasty = ledger.with_timeout(Duration::from_millis(200));
    let range = ["1-7".parse().unwrap()];
    let (allocated, claimed) = tokio::join!(hasty.allocate(1), hasty.claim(&range));
    assert!(allocated.unwrap_err().may_have_applied() && claimed.unwrap_err().may_have_applied());
    server.signal(rustix::process::Signal::CONT);
    until_allocated(&ledger, 0, total + 8).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pools_never_share_a_handle_take_few_blocks_and_return_the_rest() {
    let (server, _folder) = Server::fresh("");
    let client = server.client().await;
    let ledger = client.default_ledger();
    #[allow(deprecated)]
    let pools = [ledger.pool(), ledger.with_request_id("mine").pool()].map(Arc::new);
    let taker = |pool: Arc<trove_ledger::Pool>| async move {
        let mut taken = Vec::new();
        for _ in 0..25_000 {
            taken.push(pool.take().await.unwrap().first());
        }
        taken
    };
    let takers: tokio::task::JoinSet<_> =
        pools.iter().cycle().take(8).cloned().map(taker).collect();
    assert_eq!(takers.join_all().await.concat().into_iter().collect::<HashSet<_>>().len(), 200_000);
    assert!(client.store_info().await.unwrap().remembered_replies < 200);

    pools[0].close().await.unwrap();
    assert_eq!(pools[0].take().await.unwrap_err().kind(), ErrorKind::PoolClosed);
    drop(pools);
    let returned = async || ledger.stats().await.unwrap().allocated.handles == 200_000;
    wait_until("the dropped pool's stock", returned).await;
}

#[tokio::test]
async fn a_pool_refills_ahead_of_need_and_outlasts_the_server_while_it_has_stock() {
    let (server, _folder) = Server::fresh("");
    let proxy = Proxy::to(&server).await;
    let ledger = proxy.default_ledger().await;
    let mut options = PoolOptions::default();
    (options.min_block, options.max_block) = (10, 10);
    let pool = ledger.with_timeout(Duration::from_secs(2)).pool_with(options);
    for _ in 0..5 {
        pool.take().await.unwrap();
    }
    wait_until("a refill", async || pool.in_stock() == 15).await;
    proxy.lead_nowhere();
    server.kill();
    for _ in 0..15 {
        pool.take().await.unwrap();
    }
    assert!(matches!(
        pool.take().await.unwrap_err().kind(),
        ErrorKind::Unavailable | ErrorKind::Timeout
    ));
}

#[tokio::test]
async fn a_pool_stocks_up_beyond_a_block_and_hands_out_first_what_is_put_back() {
    let (server, _folder) = Server::fresh("--ranges 1-50");
    let (ledger, mut options) = (server.client().await.default_ledger(), PoolOptions::default());
    (options.min_block, options.max_block) = (10, 10);
    let pool = ledger.pool_with(options);
    pool.reserve(25).await.unwrap();
    let taken = [(); 2].map(|()| pool.try_take().unwrap());
    pool.put_back(&taken);
    assert_eq!((pool.in_stock(), pool.try_take()), (25, Some(taken[0])));
    assert_eq!((kind(pool.reserve(50).await), pool.in_stock()), (Some(ErrorKind::Exhausted), 24));

    pool.close().await.unwrap();
    pool.put_back(&taken[..1]);
    let none_held = async || ledger.stats().await.unwrap().allocated.handles == 0;
    wait_until("what came back too late to be freed", none_held).await;
}

#[tokio::test]
async fn a_pool_drains_a_small_ledger_reports_that_and_recovers() {
    let (server, _folder) = Server::fresh("--ranges 1-5 --reuse-delay 0s");
    let ledger = server.client().await.default_ledger();
    let pool = ledger.pool();
    let taken: Vec<_> = join_all((0..5).map(|_| pool.take())).await.into_iter().flatten().collect();
    assert_eq!((taken.len(), pool.take().await.unwrap_err().kind()), (5, ErrorKind::Exhausted));
    ledger.free(&taken[..1]).await.unwrap();
    let again = pool.take().await.unwrap();
    assert!(again.first() == taken[0].first() && again.generation() > taken[0].generation());
}

#[test]
fn the_blocking_client_serves_many_threads() {
    let (server, _folder) = Server::fresh("--order lowest-first");
    let client = blocking::Client::connect(&server.address).unwrap();
    let ledger = client.default_ledger();
    let grants: HashSet<_> = std::thread::scope(|scope| {
        let work = || (0..50).map(|_| ledger.allocate_one().unwrap()).collect::<Vec<_>>();
        [(); 8].map(|()| scope.spawn(work)).into_iter().flat_map(|it| it.join().unwrap()).collect()
    });
    assert_eq!(grants.len(), 400);
    assert_eq!(ledger.pool().take().unwrap().first().get(), 401);
    let listed: Vec<_> =
        ledger.extents(List::Allocated).unwrap().map(|it| it.unwrap().extent).collect();
    assert_eq!(listed, ["1-401".parse().unwrap()]);
    assert!(client.backup().unwrap().next().unwrap().unwrap().starts_with(b"TROVEBAK"));
}
