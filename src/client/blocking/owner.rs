//! The blocking form of an owner.

use std::{sync::Arc, time::Duration};

use super::{Ledger, Pool, Runtime, iterate};
use crate::{
    client::{
        self, Binding, Error, ListedExtent, Once, OwnerInfo, PoolOptions, Reconciled, Result,
        Standing,
    },
    extent::{Extent, Named},
};

/// A blocking [`Owner`](client::Owner). Its lease is renewed on the client's own thread.
#[derive(Clone, Debug)]
pub struct Owner {
    pub(super) inner: client::Owner,
    pub(super) runtime: Arc<Runtime>,
}

impl Owner {
    fn wrap(&self, inner: client::Owner) -> Self {
        Self { inner, runtime: self.runtime.clone() }
    }

    /// The owner's name.
    pub fn name(&self) -> &str {
        self.inner.name()
    }

    /// The incarnation that its calls carry.
    pub fn incarnation(&self) -> Option<u64> {
        self.inner.incarnation()
    }

    /// The ledger, with every change made as this owner.
    pub fn ledger(&self) -> Ledger {
        Ledger { inner: self.inner.ledger().clone(), runtime: self.runtime.clone() }
    }

    /// See [`start`](client::Owner::start).
    pub fn start(&self, lease: Option<Duration>) -> Result<Self> {
        self.runtime.handle.block_on(self.inner.start(lease)).map(|started| self.wrap(started))
    }

    /// See [`with_incarnation`](client::Owner::with_incarnation).
    #[must_use]
    pub fn with_incarnation(&self, incarnation: u64) -> Self {
        self.wrap(self.inner.with_incarnation(incarnation))
    }

    /// See [`once`](client::Owner::once).
    pub fn once(&self, request_id: &str) -> Once<Self> {
        Once::new(request_id, self.wrap(self.inner.under_id(request_id)))
    }

    /// See [`forced`](client::Owner::forced).
    #[must_use]
    pub fn forced(&self) -> Self {
        self.wrap(self.inner.forced())
    }

    /// See [`standing`](client::Owner::standing).
    pub fn standing(&self) -> Standing {
        self.inner.standing()
    }

    /// See [`changed`](client::Owner::changed).
    pub fn changed(&self, from: Standing) -> Standing {
        self.runtime.handle.block_on(self.inner.changed(from))
    }

    /// See [`lost`](client::Owner::lost).
    pub fn lost(&self) -> Error {
        self.runtime.handle.block_on(self.inner.lost())
    }

    blocking! { Owner:
        fn reconcile(in_use: impl IntoIterator<Item = impl Into<Named>>) -> Reconciled;
        fn reconcile_dry_run(in_use: impl IntoIterator<Item = impl Into<Named>>) -> Reconciled;
        fn take_over(handles: &[Extent]) -> Vec<Extent>;
        fn renew() -> Option<Duration>;
        fn info() -> OwnerInfo;
        fn release_all() -> u64;
        fn transfer_all(to: Option<&str>) -> u64;
        fn set_quota(quota: Option<u64>) -> ();
        fn delete() -> ();
    }

    /// See [`open_pool`](client::Owner::open_pool).
    pub fn open_pool(
        &self,
        in_use: impl IntoIterator<Item = impl Into<Named>>,
        options: PoolOptions,
    ) -> Result<(Pool, Reconciled)> {
        let reconciled = self.reconcile(in_use)?;
        Ok((self.ledger().pool_with(options), reconciled))
    }

    /// Its handles as they stand now, lowest first. The iterator ends after an error.
    pub fn extents(&self) -> Result<impl Iterator<Item = Result<ListedExtent>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.extents())?;
        Ok(iterate(self.runtime.clone(), stream, client::ExtentStream::next))
    }

    /// The bindings of its handles, lowest handle first. The iterator ends after an error.
    pub fn bindings(&self) -> Result<impl Iterator<Item = Result<Binding>> + use<>> {
        let stream = self.runtime.handle.block_on(self.inner.bindings())?;
        Ok(iterate(self.runtime.clone(), stream, client::BindingStream::next))
    }
}
