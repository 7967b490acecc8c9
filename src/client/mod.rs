//! The client that a storage node links.
//!
//! Every call has a deadline, and is retried with backoff until then if the server cannot be
//! reached. Changes are numbered in a session, so that no retry makes one twice. Where the server or
//! its store's format is too old for that, each carries a request id instead.
//!
//! Small allocations and frees that many tasks make at once are merged into one call. If an
//! allocation or a claim is cancelled or times out, its handles are freed in the background.

mod api;
pub mod blocking;
mod dispatch;
mod error;
mod lease;
mod liveness;
mod options;
mod pool;
#[cfg(feature = "settings")]
mod settings;
mod transport;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, Weak},
};

#[cfg(feature = "settings")]
pub use settings::Settings;
pub use {
    api::{
        bindings::{BindingUpdate, Found, NewBinding},
        cluster::{ClusterStatus, Member, MemberState},
        exports::{Export, ExportRules},
        ledger::Ledger,
        once::Once,
        owner::Owner,
        owner_info::{OwnerInfo, OwnerState},
        reconcile::Reconciled,
        reports::{Binding, LedgerSummary, ListStats, Purgatory, Resolution, Stats, StoreInfo},
        requests::{Allocation, LedgerUpdate, NewLedger, Resume},
        streams::{BackupStream, BindingStream, ExtentStream, ListedExtent, StatsStream},
        tokens::{Presented, Verification},
    },
    error::{Error, ErrorKind},
    liveness::Standing,
    options::{Options, Tls},
    pool::{Pool, PoolOptions},
};

pub(crate) use self::transport::keep_alive::KeepAlive;
#[cfg(feature = "server")]
pub(crate) use self::{api::requests::duration_message, transport::change::new_request_id};
use self::{
    dispatch::{coalesce::Coalescer, dispatcher::Dispatcher},
    transport::connection::Connection,
};
use crate::{proto, sync::lock};

/// Where a server listens unless it is told otherwise.
pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7734";
/// The target of the client's records in the `log` crate. They report what no call returns: a
/// server that stops or starts answering, and failures in the background.
pub const LOG_TARGET: &str = "trove-ledger";
const DEFAULT_LEDGER: &str = "default";

/// The result of a call.
pub type Result<T> = std::result::Result<T, Error>;

/// A connection to one store. Clones share it, and it reconnects by itself when it breaks.
///
/// Its work runs on the tokio runtime that it was connected on, which must outlive it.
#[derive(Clone, Debug)]
pub struct Client {
    connection: Connection,
    /// The coalescers of the ledgers in use, so that all callers of one ledger are merged.
    coalescers: Arc<Mutex<HashMap<String, Weak<Coalescer>>>>,
}

impl Client {
    /// Connects to `HOST:PORT` with the default options.
    pub async fn connect(address: &str) -> Result<Self> {
        Self::connect_with(address, Options::default()).await
    }

    /// Connects to `HOST:PORT` and learns the store's id. If the address ever leads to another
    /// store, calls fail with [`ErrorKind::WrongStore`] and change nothing there.
    ///
    /// For a cluster, give its members' addresses with commas between. The client finds the leader
    /// among them, and moves its calls to the next when that fails.
    pub async fn connect_with(address: &str, options: Options) -> Result<Self> {
        Ok(Self {
            connection: Connection::open(address, options).await?,
            coalescers: Arc::default(),
        })
    }

    /// The id of the store that this client talks to.
    pub fn store_id(&self) -> &str {
        self.connection.store_id()
    }

    /// Replaces or removes the [bearer token](Options::bearer_token), for every clone of this client
    /// and all that was made from them. After an error nothing has changed.
    ///
    /// Later calls go on a new connection, and those in flight finish on the old one. The server
    /// first sees the token at the next call. It should name the same caller: request ids belong to
    /// a caller, so a change that is retried as another may be made twice.
    pub fn set_bearer_token(&self, token: Option<&str>) -> Result<()> {
        self.connection.reconfigure(|options| options.bearer_token = token.map(Into::into))
    }

    /// Replaces the settings of TLS, as for a renewed certificate. They take effect as
    /// [a new token](Self::set_bearer_token) does.
    pub fn set_tls(&self, tls: Tls) -> Result<()> {
        self.connection.reconfigure(|options| options.tls = Some(tls))
    }

    /// Does [`set_bearer_token`](Self::set_bearer_token) and [`set_tls`](Self::set_tls) in one
    /// step, with the values in `options`, so that no call goes out with only one of them changed.
    ///
    /// If `options` has no token, the token is removed. If it has no TLS settings, those in use
    /// stay. Its other fields are ignored.
    pub fn set_credentials(&self, options: &Options) -> Result<()> {
        self.connection.reconfigure(|own| {
            own.tls = options.tls.clone().or(own.tls.take());
            own.bearer_token = options.bearer_token.clone();
        })
    }

    /// The ledger of this name. Whether it exists shows at the first call.
    pub fn ledger(&self, name: &str) -> Ledger {
        let mut coalescers = lock(&self.coalescers);
        let coalescer = coalescers.get(name).and_then(Weak::upgrade).unwrap_or_else(|| {
            let coalescer =
                Arc::new(Coalescer::new(Dispatcher::new(self.connection.clone(), name, None, 0)));
            coalescers.retain(|_, coalescer| coalescer.strong_count() > 0);
            coalescers.insert(name.into(), Arc::downgrade(&coalescer));
            coalescer
        });
        Ledger::new(self.connection.clone(), coalescer)
    }

    /// The ledger named `default`, which every new store has.
    pub fn default_ledger(&self) -> Ledger {
        self.ledger(DEFAULT_LEDGER)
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

    /// Raises the store's format to the newest, after which no older release can open it. Returns the
    /// versions before and after, which are the same if nothing was left to do. A repeat is safe.
    pub async fn upgrade(&self) -> Result<(u32, u32)> {
        match self.connection.repeatable(proto::UpgradeRequest {}).await {
            Ok(reply) => Ok((reply.previous_format_version, reply.format_version)),
            Err(error) if error.reason() == Some(proto::ErrorReason::NotImplemented) => {
                Err(Error::new(
                    ErrorKind::UpgradeRefused,
                    "the format cannot be raised: the server, or its cluster's leader, runs release \
                     0.1; restart every server with this release first",
                ))
            }
            Err(error) => Err(error),
        }
    }

    #[cfg(feature = "server")]
    pub(crate) async fn refuse_old_server(&self, lacking: &str) -> Result<()> {
        self.connection.refuse_old_server(lacking).await
    }

    /// One step of an import. Returns whether that is whole.
    #[cfg(feature = "server")]
    pub(crate) async fn import(&self, request: proto::ImportRequest) -> Result<bool> {
        let reply = if request.is_check() {
            self.connection.read(request).await
        } else {
            self.connection.repeatable(request).await
        };
        Ok(reply?.whole)
    }

    /// The bytes of a backup file of the whole store, as it stands now.
    pub async fn backup(&self) -> Result<BackupStream> {
        let messages = self.connection.read(proto::BackupRequest {}).await?;
        Ok(BackupStream::new(self.connection.clone(), messages))
    }
}
