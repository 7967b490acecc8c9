//! Short forms of messages, and of calls through the generated client. They use the default ledger.

use tonic::{Code, Status};
use tonic_types::StatusExt;

use super::{Stub, proto::*};

pub fn extent(first: u64, last: u64) -> Extent {
    Extent { first, last }
}

pub fn grant(first: u64, last: u64, generation: u64) -> Grant {
    Grant { first, last, generation }
}

pub fn allocation(count: u64) -> AllocateRequest {
    AllocateRequest { count, ..Default::default() }
}

pub fn freeing(grants: impl IntoIterator<Item = Grant>) -> FreeRequest {
    FreeRequest { grants: grants.into_iter().collect(), ..Default::default() }
}

/// Claims every other handle of 1 to `2 * extents` in the default ledger.
pub async fn fragment(stub: &mut Stub, extents: u64) {
    let odd: Vec<Extent> = (0..extents).map(|n| extent(2 * n + 1, 2 * n + 1)).collect();
    for chunk in odd.chunks(65_536) {
        stub.claim(ClaimRequest { extents: chunk.into(), ..Default::default() }).await.unwrap();
    }
}

pub async fn stats(stub: &mut Stub) -> GetStatsResponse {
    stub.get_stats(GetStatsRequest::default()).await.unwrap().into_inner()
}

pub async fn commits(stub: &mut Stub) -> u64 {
    store_info(stub).await.commits
}

pub fn listing(state: HandleState) -> ListExtentsRequest {
    ListExtentsRequest { state: state.into(), ..Default::default() }
}

pub async fn list(stub: &mut Stub, state: HandleState) -> Vec<Grant> {
    let mut stream = stub.list_extents(listing(state)).await.unwrap().into_inner();
    let mut extents = Vec::new();
    while let Some(message) = stream.message().await.unwrap() {
        extents.extend(message.extents);
    }
    extents
}

/// The default ledger's free, allocated, recently-freed and overflow lists.
pub async fn lists(stub: &mut Stub) -> [Vec<Grant>; 4] {
    use HandleState::*;
    [
        list(stub, Free).await,
        list(stub, Allocated).await,
        list(stub, RecentlyFreed).await,
        list(stub, Overflow).await,
    ]
}

pub fn reason(status: &Status) -> String {
    status.get_details_error_info().map(|info| info.reason).unwrap_or_default()
}

/// `why` is the reason in the error's details, and `naming` is a part of its message.
#[track_caller]
pub fn assert_refused<T>(reply: Result<T, Status>, code: Code, why: &str, naming: &str) {
    let Err(status) = reply else { panic!("expected {why}, but the call succeeded") };
    assert_eq!((status.code(), reason(&status).as_str()), (code, why), "{}", status.message());
    assert!(status.message().contains(naming), "{:?} lacks {naming:?}", status.message());
}

pub async fn store_info(stub: &mut Stub) -> GetStoreInfoResponse {
    stub.get_store_info(GetStoreInfoRequest {}).await.unwrap().into_inner()
}

pub fn sequence(session: u64, number: u64, received_through: u64) -> Option<Sequence> {
    Some(Sequence { session, number, received_through, also_received: Vec::new() })
}

pub fn pipelined(change: pipeline_request::Change) -> PipelineRequest {
    PipelineRequest { change: Some(change) }
}

/// Sends the changes on one stream, and returns their replies.
pub async fn pipeline(
    stub: &mut Stub,
    changes: impl Iterator<Item = pipeline_request::Change> + Send + 'static,
) -> Vec<pipeline_response::Reply> {
    let requests = tokio_stream::iter(changes.map(pipelined));
    let (mut stream, mut replies) =
        (stub.pipeline(requests).await.unwrap().into_inner(), Vec::new());
    while let Some(message) = stream.message().await.unwrap() {
        replies.extend(message.reply);
    }
    replies
}
