//! The client for programs that are not async.
//!
//! Each method blocks its thread on the async method of the same name, which has the details.
//! Calls from many threads share one connection and are merged as usual. Like any blocking call,
//! they panic if made from inside an async task.
//!
#![cfg_attr(feature = "server", doc = "```")]
#![cfg_attr(not(feature = "server"), doc = "```ignore")]
//! use trove_ledger::client::blocking::Client;
//!
//! # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
//! let ledger = Client::connect(&address)?.default_ledger();
//! let grant = ledger.allocate_one()?;
//! assert_eq!(ledger.free(&[grant])?, 1);
//! # Ok::<(), trove_ledger::Error>(())
//! ```

use std::{sync::Arc, time::Duration};

use tokio::runtime;

pub use owner::Owner;

use super::{
    Allocation, Binding, BindingUpdate, ClusterStatus, Error, ErrorKind, Export, ExportRules,
    Found, LedgerSummary, LedgerUpdate, ListedExtent, NewBinding, NewLedger, Once, Options,
    OwnerInfo, PoolOptions, Presented, Resolution, Result, Resume, Stats, StoreInfo, Tls,
    Verification,
};
use crate::{
    extent::{Extent, Grant, Handle, List, Named},
    token::{Keyring, Scope, Token},
};

/// One thread that keeps the connection, refills and give-backs going between calls.
#[derive(Debug)]
struct Runtime {
    handle: runtime::Handle,
    owned: Option<runtime::Runtime>,
}

impl Drop for Runtime {
    fn drop(&mut self) {
        // A plain drop would panic if the last user happened to be async code.
        if let Some(runtime) = self.owned.take() {
            runtime.shutdown_background();
        }
    }
}

/// Defines methods that block on the async ones of the same names.
macro_rules! blocking {
    ($of:ident: $(fn $name:ident($($argument:ident: $type:ty),*) -> $reply:ty;)*) => {$(
        #[doc = concat!("See [`", stringify!($name), "`](crate::client::", stringify!($of), "::", stringify!($name), ").")]
        pub fn $name(&self, $($argument: $type),*) -> Result<$reply> {
            self.runtime.handle.block_on(self.inner.$name($($argument),*))
        }
    )*};
}

// After the macro, which it uses.
mod owner;

/// A blocking [`Client`](super::Client).
#[derive(Clone, Debug)]
pub struct Client {
    inner: super::Client,
    runtime: Arc<Runtime>,
}

impl Client {
    /// Connects to `HOST:PORT` with the default options.
    pub fn connect(address: &str) -> Result<Self> {
        Self::connect_with(address, Options::default())
    }

    /// Connects to `HOST:PORT` and learns the store's id.
    pub fn connect_with(address: &str, options: Options) -> Result<Self> {
        let mut builder = runtime::Builder::new_multi_thread();
        let owned = builder.worker_threads(1).thread_name("trove-ledger").enable_all().build();
        let owned = owned.map_err(|error| {
            Error::new(ErrorKind::Other, format!("cannot start the client: {error}"))
                .caused_by(error)
        })?;
        let inner = owned.block_on(super::Client::connect_with(address, options))?;
        Ok(Self {
            inner,
            runtime: Arc::new(Runtime { handle: owned.handle().clone(), owned: Some(owned) }),
        })
    }

    /// The id of the store that this client talks to.
    pub fn store_id(&self) -> &str {
        self.inner.store_id()
    }

    /// See [`set_bearer_token`](super::Client::set_bearer_token).
    pub fn set_bearer_token(&self, token: Option<&str>) -> Result<()> {
        self.inner.set_bearer_token(token)
    }

    /// See [`set_tls`](super::Client::set_tls).
    pub fn set_tls(&self, tls: Tls) -> Result<()> {
        self.inner.set_tls(tls)
    }

    /// See [`set_credentials`](super::Client::set_credentials).
    pub fn set_credentials(&self, options: &Options) -> Result<()> {
        self.inner.set_credentials(options)
    }

    /// The ledger of this name.
    pub fn ledger(&self, name: &str) -> Ledger {
        Ledger { inner: self.inner.ledger(name), runtime: self.runtime.clone() }
    }

    /// The ledger named `default`.
    pub fn default_ledger(&self) -> Ledger {
        Ledger { inner: self.inner.default_ledger(), runtime: self.runtime.clone() }
    }

    blocking! { Client:
        fn ledgers() -> Vec<LedgerSummary>;
        fn store_info() -> StoreInfo;
        fn upgrade() -> (u32, u32);
        fn cluster_status() -> ClusterStatus;
        fn add_member(node_id: u64, address: &str) -> ();
        fn add_learner(node_id: u64, address: &str) -> ();
        fn promote_learner(node_id: u64) -> ();
        fn transfer_leader(node_id: Option<u64>) -> u64;
        fn remove_member(node_id: u64) -> ();
        fn verify_token(token: impl Into<Presented>) -> Verification;
        fn verify_tokens(tokens: impl IntoIterator<Item = impl Into<Presented>>) -> Vec<Verification>;
        fn keys() -> Keyring;
        fn rotate_key() -> u8;
        fn retire_key(id: u8) -> ();
    }

    /// The pieces of a backup file. The iterator ends after an error.
    pub fn backup(&self) -> Result<impl Iterator<Item = Result<Vec<u8>>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.backup())?;
        Ok(iterate(self.runtime.clone(), stream, super::BackupStream::next))
    }
}

/// A blocking [`Ledger`](super::Ledger).
#[derive(Clone, Debug)]
pub struct Ledger {
    inner: super::Ledger,
    runtime: Arc<Runtime>,
}

impl Ledger {
    /// The ledger's name.
    pub fn name(&self) -> &str {
        self.inner.name()
    }

    /// The same ledger, with another deadline for each call.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { inner: self.inner.with_timeout(timeout), runtime: self.runtime.clone() }
    }

    /// See [`with_request_id`](super::Ledger::with_request_id).
    #[must_use]
    #[deprecated(note = "a second change through it gets the reply of the first; use `once`")]
    pub fn with_request_id(&self, id: &str) -> Self {
        self.under_id(Some(id).filter(|id| !id.is_empty()))
    }

    /// See [`once`](super::Ledger::once).
    pub fn once(&self, request_id: &str) -> Once<Self> {
        Once::new(request_id, self.under_id(Some(request_id)))
    }

    fn under_id(&self, id: Option<&str>) -> Self {
        Self { inner: self.inner.under_id(id), runtime: self.runtime.clone() }
    }

    blocking! { Ledger:
        fn allocate_one() -> Grant;
        fn allocate(allocation: impl Into<Allocation>) -> Vec<Grant>;
        fn peek(allocation: impl Into<Allocation>) -> Vec<Grant>;
        fn free(grants: &[Grant]) -> u64;
        fn free_if_held(grants: &[Grant]) -> u64;
        fn free_any_generation(extents: &[Extent]) -> u64;
        fn claim(extents: &[Extent]) -> Vec<Grant>;
        fn adopt(extents: &[Extent]) -> Vec<Grant>;
        fn resolve(handle: Handle) -> Resolution;
        fn stats() -> Stats;
        fn create(new: NewLedger) -> ();
        fn ensure(ranges: &[Extent], reuse_delay: Option<Duration>) -> ();
        fn describe() -> (LedgerSummary, Vec<Extent>);
        fn add_ranges(ranges: &[Extent]) -> ();
        fn remove_ranges(ranges: &[Extent]) -> ();
        fn reserved() -> Vec<Extent>;
        fn reserve(ranges: &[Extent]) -> ();
        fn unreserve(ranges: &[Extent]) -> ();
        fn update(update: LedgerUpdate) -> ();
        fn delete() -> ();
        fn force_delete() -> ();
        fn resume(resume: Resume) -> ();
        fn owners() -> Vec<OwnerInfo>;
        fn transfer(handles: impl IntoIterator<Item = impl Into<Named>>, to: Option<&str>) -> u64;
        fn release_whole_ledger() -> u64;
        fn get_or_allocate(binding: impl Into<NewBinding>) -> Found;
        fn bind(handle: impl Into<Named>, update: BindingUpdate) -> ();
        fn binding(handle: impl Into<Named>) -> Binding;
        fn look_up(key: impl Into<Vec<u8>>) -> Option<Binding>;
        fn acquire(handle: impl Into<Named>) -> u64;
        fn release(handle: impl Into<Named>) -> u64;
        fn issue_token(grant: Grant) -> Token;
        fn issue_tokens(grants: &[Grant]) -> Vec<Token>;
        fn allocate_with_tokens(allocation: impl Into<Allocation>) -> Vec<(Grant, Token)>;
        fn verify_token(token: impl Into<Presented>) -> Verification;
        fn token_scope() -> Scope;
        fn create_export(name: &str, rules: ExportRules) -> ();
        fn update_export(name: &str, rules: ExportRules) -> ();
        fn delete_export(name: &str) -> ();
        fn exports() -> Vec<Export>;
    }

    /// The statistics now, and then at every `interval`. The iterator ends after an error.
    pub fn watch_stats(
        &self,
        interval: Duration,
    ) -> Result<impl Iterator<Item = Result<Stats>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.watch_stats(interval))?;
        Ok(iterate(self.runtime.clone(), stream, async |it: &mut super::StatsStream| {
            it.next().await.map(Some)
        }))
    }

    /// See [`for_export`](super::Ledger::for_export).
    #[must_use]
    pub fn for_export(&self, name: &str) -> Self {
        Self { inner: self.inner.for_export(name), runtime: self.runtime.clone() }
    }

    /// See [`with_key`](super::Ledger::with_key).
    #[must_use]
    pub fn with_key(&self, key_id: u8) -> Self {
        Self { inner: self.inner.with_key(key_id), runtime: self.runtime.clone() }
    }

    /// See [`owner`](super::Ledger::owner).
    pub fn owner(&self, name: &str) -> Owner {
        Owner { inner: self.inner.owner(name), runtime: self.runtime.clone() }
    }

    /// Every binding as it stands now, lowest handle first. The iterator ends after an error.
    pub fn bindings(&self) -> Result<impl Iterator<Item = Result<Binding>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.bindings())?;
        Ok(iterate(self.runtime.clone(), stream, super::BindingStream::next))
    }

    /// One list as it stands now, lowest handle first. The iterator ends after an error.
    pub fn extents(
        &self,
        list: List,
    ) -> Result<impl Iterator<Item = Result<ListedExtent>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.extents(list))?;
        Ok(iterate(self.runtime.clone(), stream, super::ExtentStream::next))
    }

    /// A pool with the default options.
    pub fn pool(&self) -> Pool {
        self.pool_with(PoolOptions::default())
    }

    /// A pool with these options.
    pub fn pool_with(&self, options: PoolOptions) -> Pool {
        Pool { inner: self.inner.pool_with(options), runtime: self.runtime.clone() }
    }
}

/// A blocking [`Pool`](super::Pool). Dropping it closes it.
#[derive(Debug)]
pub struct Pool {
    inner: super::Pool,
    runtime: Arc<Runtime>,
}

impl Pool {
    /// One handle. This waits only when the stock is empty.
    pub fn take(&self) -> Result<Grant> {
        self.try_take().map_or_else(|| self.runtime.handle.block_on(self.inner.take()), Ok)
    }

    /// One handle if there is one in stock. Never waits.
    pub fn try_take(&self) -> Option<Grant> {
        self.inner.try_take()
    }

    /// How many handles are in stock.
    pub fn in_stock(&self) -> u64 {
        self.inner.in_stock()
    }

    /// See [`put_back`](super::Pool::put_back).
    pub fn put_back(&self, unused: &[Grant]) {
        self.inner.put_back(unused);
    }

    blocking! { Pool:
        fn reserve(count: u64) -> ();
        fn close() -> ();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        // The runtime may end with this pool, before a give-back in the background could finish.
        if runtime::Handle::try_current().is_err() {
            let _ = self.close();
        }
    }
}

fn iterate<S, T>(
    runtime: Arc<Runtime>,
    stream: S,
    next: impl AsyncFn(&mut S) -> Result<Option<T>>,
) -> impl Iterator<Item = Result<T>> {
    let mut stream = Some(stream);
    std::iter::from_fn(move || {
        let item = runtime.handle.block_on(next(stream.as_mut()?)).transpose();
        if !matches!(item, Some(Ok(_))) {
            stream = None;
        }
        item
    })
}
