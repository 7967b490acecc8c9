//! What the tests share: server processes, a proxy, and short forms of messages.

pub mod files;
pub mod http;
mod process;
mod proxy;
pub mod raw;
pub mod slow;

use std::{
    collections::BTreeMap,
    env, fs,
    path::Path,
    time::{Duration, Instant},
};

use tonic::{Code, Status, transport::Channel};
use tonic_types::StatusExt;
pub use {
    process::{Ended, Release, Server, channel, command, command_of, run},
    proxy::Proxy,
};

#[allow(clippy::all, dead_code)]
pub mod proto {
    tonic::include_proto!("trove.ledger.v1");
}
use proto::*;

pub type Stub = ledger_service_client::LedgerServiceClient<Channel>;

/// Only there to end a test that would otherwise hang.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A cluster of one, which keeps its store as every member does. Nothing calls its address.
pub const LONE_MEMBER: &str = "--node-id 1 --peers 1=127.0.0.1:1";

pub async fn eventually<T>(what: &str, mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = attempt().await {
            return value;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
}

/// How often to repeat a fault: `usual`, unless `FAULT_ROUNDS` says otherwise.
pub fn rounds(usual: u64) -> u64 {
    env::var("FAULT_ROUNDS").map_or(usual, |text| text.parse().expect("FAULT_ROUNDS"))
}

pub fn range(text: &str) -> trove_ledger::Extent {
    text.parse().unwrap()
}

#[track_caller]
pub fn kind<T>(result: trove_ledger::client::Result<T>) -> Option<trove_ledger::ErrorKind> {
    result
        .err()
        .inspect(|error| assert!(!error.may_have_applied(), "{error}"))
        .map(|error| error.kind())
}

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

#[track_caller]
pub fn assert_refused<T>(reply: Result<T, Status>, code: Code, why: &str, naming: &str) {
    let Err(status) = reply else { panic!("expected {why}, but the call succeeded") };
    assert_eq!((status.code(), reason(&status).as_str()), (code, why), "{}", status.message());
    assert!(status.message().contains(naming), "{:?} lacks {naming:?}", status.message());
}

/// The bytes of each file in a folder; `None` for a folder within it.
pub fn contents(folder: &Path) -> BTreeMap<String, Option<Vec<u8>>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).ok()))
        .collect()
}

pub fn copy_folder(from: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for (name, bytes) in contents(from) {
        let path = copy.path().join(name);
        bytes.map_or_else(|| fs::create_dir(&path), |bytes| fs::write(&path, bytes)).unwrap();
    }
    copy
}

/// The format version in the label that a witness or a backup begins with.
pub fn labelled_format(file: &Path) -> u32 {
    u32::from_le_bytes(fs::read(file).unwrap()[8..12].try_into().unwrap())
}

/// Changes that version, and makes the label's checksum good.
pub fn relabel(file: &Path, format: u32) {
    let mut bytes = fs::read(file).unwrap();
    bytes[8..12].copy_from_slice(&format.to_le_bytes());
    let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[..36]);
    bytes[36..44].copy_from_slice(&checksum.to_le_bytes());
    fs::write(file, bytes).unwrap();
}

pub async fn store_info(stub: &mut Stub) -> GetStoreInfoResponse {
    stub.get_store_info(GetStoreInfoRequest {}).await.unwrap().into_inner()
}

pub fn sequence(session: u64, number: u64, received_through: u64) -> Option<Sequence> {
    Some(Sequence { session, number, received_through, also_received: Vec::new() })
}

/// Sends the changes on one stream, and returns their replies.
pub async fn pipeline(
    stub: &mut Stub,
    changes: impl Iterator<Item = pipeline_request::Change> + Send + 'static,
) -> Vec<pipeline_response::Reply> {
    let requests = tokio_stream::iter(changes.map(|it| PipelineRequest { change: Some(it) }));
    let (mut stream, mut replies) =
        (stub.pipeline(requests).await.unwrap().into_inner(), Vec::new());
    while let Some(message) = stream.message().await.unwrap() {
        replies.extend(message.reply);
    }
    replies
}

/// The default ledger of a client whose session is open, so that its next change is sent at once.
pub async fn ledger_in_session(address: &str) -> trove_ledger::Ledger {
    let ledger = trove_ledger::Client::connect(address).await.unwrap().default_ledger();
    ledger.update(Default::default()).await.unwrap();
    ledger
}
