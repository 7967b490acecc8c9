//! gRPC as its protocol document has it, on one server and through a follower.

use std::{io::Write, time::Duration};

use ::http::StatusCode;
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use prost::Message;
use rustix::process::Signal;
use tokio::time::sleep;
use tonic::Code::*;

use crate::{
    cluster::Cluster,
    support::{
        proto::{pipeline_request::Change, *},
        raw::{Raw, Reply, bare, frame, framed, head},
        *,
    },
};

/// Runs a test against a single server, and then against a follower. It is given the server to call
/// and the server that decides.
async fn directly_and_forwarded(test: impl AsyncFn(&Server, &Server)) {
    let (single, _folder) = Server::fresh("");
    test(&single, &single).await;
    let cluster = Cluster::formed(3, "").await;
    let leader = cluster.settled().await;
    test(&cluster.running[&cluster.others(leader)[0]], &cluster.running[&leader]).await;
}

fn gzipped(message: &[u8]) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(message).unwrap();
    framed(true, &encoder.finish().unwrap())
}

fn item(count: u64) -> PipelineRequest {
    pipelined(Change::Allocate(allocation(count)))
}

#[tokio::test]
async fn gzip_is_accepted_up_to_the_limit_on_what_it_inflates_to() {
    directly_and_forwarded(async |server, _| {
        let mut raw = Raw::connect(&server.address).await;
        let gzip = |call| head(call).header("grpc-encoding", "gzip");
        let reply = raw.call(gzip("Allocate"), gzipped(&allocation(3).encode_to_vec())).await;
        assert_eq!(reply.headers["grpc-accept-encoding"], "gzip,identity");
        assert_eq!(reply.result::<AllocateResponse>().unwrap()[0].grants.len(), 1);

        // Each message of a stream says for itself whether it is compressed.
        let extents = (1..=60_000).map(|n| extent(2 * n, 2 * n)).collect();
        let claim = Change::Claim(ClaimRequest { extents, ..Default::default() });
        let claim = gzipped(&pipelined(claim).encode_to_vec());
        let items = [gzipped(&item(1).encode_to_vec()), frame(&item(1)), claim].concat();
        let replies = raw.call(gzip("Pipeline"), items.into()).await;
        assert_eq!(replies.result::<PipelineResponse>().unwrap().len(), 3);

        let too_large = gzipped(&vec![0; (4 << 20) + 1]);
        let cut_short = framed(true, &gzipped(b"not whole")[5..20]);
        for call in ["Allocate", "Pipeline"] {
            let mut refusal = async |head, body| raw.call(head, body).await.result::<()>();
            let refused = refusal(gzip(call), too_large.clone()).await;
            assert_refused(refused, InvalidArgument, "REQUEST_TOO_LARGE", "4 MiB");
            let refused = refusal(gzip(call), cut_short.clone()).await;
            assert_refused(refused, InvalidArgument, "MALFORMED_REQUEST", "gzip");
            let refused = refusal(head(call), gzipped(&[])).await;
            assert_refused(refused, InvalidArgument, "MALFORMED_REQUEST", "grpc-encoding");
            let reply = raw.call(head(call).header("grpc-encoding", "zstd"), frame(&())).await;
            assert_eq!(reply.headers["grpc-accept-encoding"], "gzip,identity");
            assert_refused(reply.result::<()>(), Unimplemented, "NOT_IMPLEMENTED", "zstd");
        }
        assert_eq!(stats(&mut server.stub()).await.allocated_total, 60_005);
    })
    .await;
}

#[tokio::test]
async fn what_is_not_a_grpc_call_is_refused_and_allocates_nothing() {
    let (server, _folder) = Server::fresh("");
    let mut raw = Raw::connect(&server.address).await;
    let as_type = |kind| bare("Allocate").method("POST").header("content-type", kind);
    for (head, code, naming) in [
        (head("Allocate").method("GET"), StatusCode::METHOD_NOT_ALLOWED, "GET"),
        (head("Allocate").method("PUT"), StatusCode::METHOD_NOT_ALLOWED, "PUT"),
        (bare("Allocate").method("POST"), StatusCode::UNSUPPORTED_MEDIA_TYPE, "content-type"),
        (as_type("text/plain"), StatusCode::UNSUPPORTED_MEDIA_TYPE, "text/plain"),
        (as_type("application/grpc-web"), StatusCode::UNSUPPORTED_MEDIA_TYPE, "grpc-web"),
        (as_type("application/grpc+json"), StatusCode::UNSUPPORTED_MEDIA_TYPE, "json"),
        (head("Allocate").header("grpc-timeout", "soon"), StatusCode::OK, "grpc-timeout"),
        (head("Allocate").header("grpc-timeout", "123456789S"), StatusCode::OK, "grpc-timeout"),
    ] {
        let reply = raw.call(head, frame(&allocation(1))).await;
        assert_eq!(reply.code, code, "{naming}");
        assert_refused(reply.result::<()>(), InvalidArgument, "MALFORMED_REQUEST", naming);
    }
    let one = frame(&allocation(1));
    for body in [Bytes::new(), one.slice(..3), one.slice(..6), [&one[..], &one[..]].concat().into()]
    {
        let refused = raw.call(head("Allocate"), body).await.result::<()>();
        assert_refused(refused, InvalidArgument, "MALFORMED_REQUEST", "");
    }
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 0);
    for kind in ["application/grpc+proto", "Application/gRPC; charset=utf-8"] {
        let longest = as_type(kind).header("grpc-timeout", "99999999H");
        assert_eq!(raw.call(longest, one.clone()).await.status.code(), Ok);
    }
}

#[tokio::test]
async fn a_change_whose_deadline_passes_while_it_waits_is_dropped() {
    directly_and_forwarded(async |server, _| {
        let (mut stub, mut raw) = (server.stub(), Raw::connect(&server.address).await);
        fragment(&mut stub, 100_000).await;
        let mut allocated = async || stats(&mut stub).await.allocated_total;
        let (before, mut backlog) = (allocated().await + 100_000, Vec::new());
        let fragments = AllocateRequest { within: vec![extent(1, 200_000)], ..allocation(10_000) };
        for _ in 0..10 {
            backlog.push(raw.send(head("Allocate"), frame(&fragments)).await);
        }
        // Of the same sender, so it has to wait for them.
        let allocate = allocation(1);
        let reply = raw.call(head("Allocate").header("grpc-timeout", "1m"), frame(&allocate)).await;
        assert_refused(reply.result::<()>(), DeadlineExceeded, "DEADLINE_EXCEEDED", "deadline");
        assert_eq!(raw.call(head("Allocate"), frame(&allocate)).await.status.code(), Ok);
        assert_eq!(allocated().await, before + 1);

        let watch = head("WatchStats").header("grpc-timeout", "300m");
        let watched = raw.call(watch, frame(&WatchStatsRequest::default())).await;
        assert_eq!(watched.status.code(), DeadlineExceeded);
        let (replies, _open) = raw.open(head("Pipeline").header("grpc-timeout", "300m")).await;
        assert_eq!(Reply::read(replies).await.status.code(), DeadlineExceeded);
    })
    .await;
}

#[tokio::test]
async fn a_change_whose_caller_gave_up_during_a_pause_is_dropped() {
    let (server, _folder) = Server::fresh("");
    let mut raw = Raw::connect(&server.address).await;
    server.freeze();
    let (_reply, mut request) = raw.open(head("Allocate").header("grpc-timeout", "100m")).await;
    request.send_data(frame(&allocation(1)), true).unwrap();
    sleep(Duration::from_millis(100)).await;
    request.send_reset(h2::Reason::CANCEL);
    sleep(Duration::from_millis(100)).await;
    server.signal(Signal::CONT);
    raw.call(head("Allocate"), frame(&allocation(10))).await;
    assert_eq!(stats(&mut server.stub()).await.allocated_total, 10);
}

#[tokio::test]
async fn a_pipeline_of_one_frame_for_each_change_is_pushed_back_in_bounded_memory() {
    const CHANGES: usize = 400_000;
    directly_and_forwarded(async |server, decider| {
        let (mut raw, before) = (Raw::connect(&server.address).await, server.resident_bytes());
        let (replies, mut changes) = raw.open(head("Pipeline")).await;
        // Nothing is read yet, and the first frames pile up behind a short pause.
        decider.freeze();
        let change = frame(&item(1));
        for number in 1..=CHANGES {
            changes.send_data(change.clone(), number == CHANGES).unwrap();
        }
        sleep(Duration::from_millis(200)).await;
        decider.signal(Signal::CONT);

        let mut made = 0;
        wait_until("it to stop", async || {
            sleep(Duration::from_millis(300)).await;
            let stats = raw.call(head("GetStats"), frame(&GetStatsRequest::default())).await;
            let now = stats.result::<GetStatsResponse>().unwrap()[0].allocated_total;
            std::mem::replace(&mut made, now) == now && made > 0
        })
        .await;
        assert!(made < CHANGES as u64 / 2, "{made} changes were made with no reply read");
        let grown = server.resident_bytes().saturating_sub(before);
        assert!(grown < 24 << 20, "the server grew by {grown} bytes");
        let replies = Reply::read(replies).await.result::<PipelineResponse>().unwrap();
        assert_eq!(replies.len(), CHANGES);
    })
    .await;
}

#[tokio::test]
async fn a_pipeline_of_bulk_changes_is_answered_in_order_over_many_commits() {
    let (server, _folder) = Server::fresh("--ranges 1-400000 --order lowest-first");
    let mut stub = server.stub();
    fragment(&mut stub, 200_000).await;
    let before = commits(&mut stub).await;
    let items = [20_000, 1, 1, 20_000].repeat(4).into_iter().map(|count| frame(&item(count)));
    let mut raw = Raw::connect(&server.address).await;
    let replies = raw.call(head("Pipeline"), items.flatten().collect()).await;
    let grants = replies.result::<PipelineResponse>().unwrap().into_iter().flat_map(|it| {
        let Some(pipeline_response::Reply::Allocate(reply)) = it.reply else { panic!("{it:?}") };
        reply.grants
    });
    assert!(grants.map(|grant| grant.first).eq((1..=160_008).map(|n| 2 * n)));
    assert!(commits(&mut stub).await - before >= 8, "bulk changes shared a turn of the writer");
}

#[tokio::test]
async fn many_pipelines_of_large_changes_on_one_connection_are_pushed_back_and_not_refused() {
    let (server, _folder) = Server::fresh("");
    let mut raw = Raw::connect(&server.address).await;
    let grants = (1..=55_000).map(|n| grant(u64::MAX - 2 * n, u64::MAX - 2 * n, 0));
    let free = frame(&pipelined(Change::Free(freeing(grants))));
    let mut pipelines = Vec::new();
    for _ in 0..30 {
        pipelines.push(Reply::read(raw.send(head("Pipeline"), free.repeat(3).into()).await));
    }
    for replies in futures_util::future::join_all(pipelines).await {
        assert_eq!(replies.result::<PipelineResponse>().unwrap().len(), 3);
    }
}
