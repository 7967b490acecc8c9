//! The client that a storage node links.
//!
//! Every call has a deadline, and is retried with backoff until then if the server cannot be
//! reached. Every change carries a request id, so a retry never makes it twice.

mod admin;
mod connection;
mod error;
mod ledger;
mod reports;
mod requests;
mod streams;

use std::time::Duration;

pub use {
    error::{Error, ErrorKind},
    ledger::Ledger,
    reports::{LedgerSummary, ListStats, Purgatory, Resolution, Stats, StoreInfo},
    requests::{Allocation, LedgerUpdate, NewLedger, Resume},
    streams::{BackupStream, ExtentStream, ListedExtent},
};

use self::connection::Connection;
#[cfg(feature = "server")]
pub(crate) use self::connection::new_request_id;
use crate::proto;

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// How to connect.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The deadline of each call, with all of its retries. 30 s by default, and never more than
    /// 9 minutes, since the server remembers a request id for 10.
    pub timeout: Duration,
    /// Keeps trying to connect until the timeout, rather than failing on the first refusal.
    pub wait_for_server: bool,
    /// Refuses any store but this one. A node that saves [`Client::store_id`] with its data, and
    /// passes it here, also notices a store that was replaced while the node was down.
    pub expected_store: Option<String>,
}

impl Default for Options {
    fn default() -> Self {
        Self { timeout: Duration::from_secs(30), wait_for_server: false, expected_store: None }
    }
}

/// A connection to one store. Clones share it, and it is restored by itself when it breaks.
#[derive(Clone, Debug)]
pub struct Client {
    connection: Connection,
}

impl Client {
    /// Connects to `HOST:PORT` with the default options.
    pub async fn connect(address: &str) -> Result<Self> {
        Self::connect_with(address, Options::default()).await
    }

    /// Connects to `HOST:PORT` and learns the store's id. If the address ever leads to another
    /// store, calls fail with [`ErrorKind::WrongStore`] and change nothing there.
    pub async fn connect_with(address: &str, options: Options) -> Result<Self> {
        Ok(Self { connection: Connection::open(address, options).await? })
    }

    /// The id of the store that this client talks to.
    pub fn store_id(&self) -> &str {
        self.connection.store_id()
    }

    /// The ledger of this name. Whether it exists shows at the first call.
    pub fn ledger(&self, name: &str) -> Ledger {
        Ledger::new(self.connection.clone(), name)
    }

    /// The ledger named `default`, which every new store has.
    pub fn default_ledger(&self) -> Ledger {
        self.ledger("default")
    }

    /// Every ledger, in the order of their names.
    pub async fn ledgers(&self) -> Result<Vec<LedgerSummary>> {
        let reply = self.connection.read(proto::ListLedgersRequest {}).await?;
        Ok(reply.ledgers.into_iter().map(LedgerSummary::read).collect())
    }

    /// The store's identity, and the figures that belong to no one ledger.
    pub async fn store_info(&self) -> Result<StoreInfo> {
        self.connection.read(proto::GetStoreInfoRequest {}).await.map(StoreInfo::read)
    }

    /// The bytes of a backup file of the whole store, as it stands now.
    pub async fn backup(&self) -> Result<BackupStream> {
        let messages = self.connection.read(proto::BackupRequest {}).await?;
        Ok(BackupStream::new(self.connection.clone(), messages))
    }
}
