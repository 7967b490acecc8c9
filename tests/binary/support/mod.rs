//! What the tests share: server processes, a proxy, short forms of calls, and ways to wait.

mod calls;
pub mod files;
pub mod http;
mod process;
mod proxy;
pub mod raw;
pub mod slow;
mod stores;

use std::{
    env,
    time::{Duration, Instant},
};

use tokio::net::TcpSocket;
use tonic::transport::Channel;
use trove_ledger::{Client, client::Options};
pub use {
    calls::*,
    process::{Ended, Release, Server, channel, command, command_of, run},
    proxy::Proxy,
    stores::*,
};

#[allow(clippy::all, dead_code)]
pub mod proto {
    tonic::include_proto!("trove.ledger.v1");
}

pub type Stub = proto::ledger_service_client::LedgerServiceClient<Channel>;

/// Only there to end a test that would otherwise hang.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// A cluster of one, which keeps its store as every member does. Nothing calls its address.
pub const LONE_MEMBER: &str = "--node-id 1 --peers 1=127.0.0.1:1";

/// Repeats `attempt` until it gives a value. Fails the test after [`PATIENCE`].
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

/// [`eventually`], for a condition.
pub async fn wait_until(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    eventually(what, async || holds().await.then_some(())).await;
}

/// Waits by the store's own clock, which is the one that leases and delays follow.
pub async fn let_ledger_time_pass(client: &Client, span: Duration) {
    let now = async || client.store_info().await.unwrap().ledger_time;
    let end = now().await + span;
    wait_until("ledger time to pass", async || now().await > end).await;
}

/// How often to repeat a fault: `usual`, unless `FAULT_ROUNDS` says otherwise.
pub fn rounds(usual: u64) -> u64 {
    env::var("FAULT_ROUNDS").map_or(usual, |text| text.parse().expect("FAULT_ROUNDS"))
}

pub fn range(text: &str) -> trove_ledger::Extent {
    text.parse().unwrap()
}

/// The kind of the error, if there is one. Also asserts that it leaves no change in doubt.
#[track_caller]
pub fn kind<T>(result: trove_ledger::client::Result<T>) -> Option<trove_ledger::ErrorKind> {
    result
        .err()
        .inspect(|error| assert!(!error.may_have_applied(), "{error}"))
        .map(|error| error.kind())
}

/// Connects with the bearer token of this caller of an access file.
pub async fn connect_as(address: &str, caller: &str) -> trove_ledger::client::Result<Client> {
    let mut options = Options::default();
    options.bearer_token = Some(files::bearer(caller));
    Client::connect_with(address, options).await
}

/// The default ledger of a client whose session is open, so that its next change is sent at once.
pub async fn ledger_in_session(address: &str) -> trove_ledger::Ledger {
    let ledger = Client::connect(address).await.unwrap().default_ledger();
    ledger.update(Default::default()).await.unwrap();
    ledger
}

/// An address that refuses connections. The socket is bound but not listening, so no other test's
/// server can take the port while it is kept.
pub fn refusing_address() -> (String, TcpSocket) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    (socket.local_addr().unwrap().to_string(), socket)
}
