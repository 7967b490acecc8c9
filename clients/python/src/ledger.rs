//! The calls on one ledger.

use std::{net::IpAddr, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use pyo3::{prelude::*, pybacked::PyBackedBytes};
use trove_ledger::{
    Allocation,
    client::{BindingUpdate, NewBinding, PoolOptions, Presented},
};

use crate::{
    call::Call,
    errors::invalid,
    handles::{Any, each, extent, grant, named, only},
    owner::Owner,
    pool::Pool,
    runtime::Held,
    tokens::Verified,
};

#[pyclass(frozen, weakref, module = "trove_ledger._native")]
pub struct Ledger(pub Held<trove_ledger::Ledger>);

/// A key or a value.
#[derive(FromPyObject)]
enum Text {
    #[pyo3(annotation = "bytes")]
    Bytes(PyBackedBytes),
    #[pyo3(annotation = "str")]
    Str(String),
}

impl From<Text> for Vec<u8> {
    fn from(text: Text) -> Self {
        match text {
            Text::Bytes(bytes) => bytes.to_vec(),
            Text::Str(text) => text.into(),
        }
    }
}

fn for_export(ledger: trove_ledger::Ledger, name: Option<String>) -> trove_ledger::Ledger {
    name.map(|name| ledger.for_export(&name)).unwrap_or(ledger)
}

#[pymethods]
impl Ledger {
    fn name(&self) -> PyResult<String> {
        self.0.with(|it, _| it.name().into())
    }

    fn with_timeout(&self, timeout: Duration) -> PyResult<Self> {
        self.0.with(|it, runtime| Self(Held::new(it.with_timeout(timeout), runtime.clone())))
    }

    fn ensure(&self, ranges: Any<'_>, reuse_delay: Option<Duration>) -> PyResult<Call> {
        let ranges = each(&ranges, extent)?;
        self.0.call(|it, _| async move { it.ensure(&ranges, reuse_delay).await })
    }

    fn allocate_one(&self) -> PyResult<Call> {
        self.0.call(|it, _| async move { it.allocate_one().await })
    }

    fn allocate(
        &self,
        count: u64,
        within: Any<'_>,
        partial: bool,
        align: Option<u64>,
    ) -> PyResult<Call> {
        let mut allocation = Allocation::new(count).within(each(&within, extent)?);
        if partial {
            allocation = allocation.partial();
        }
        if let Some(align) = align {
            allocation = allocation.aligned(align);
        }
        self.0.call(|it, _| async move { it.allocate(allocation).await })
    }

    fn claim(&self, handles: Any<'_>) -> PyResult<Call> {
        let extents = each(&handles, extent)?;
        self.0.call(|it, _| async move { it.claim(&extents).await })
    }

    fn free(&self, grants: Any<'_>) -> PyResult<Call> {
        let grants = each(&grants, grant)?;
        self.0.call(|it, _| async move { it.free(&grants).await })
    }

    fn free_if_held(&self, grants: Any<'_>) -> PyResult<Call> {
        let grants = each(&grants, grant)?;
        self.0.call(|it, _| async move { it.free_if_held(&grants).await })
    }

    fn free_any_generation(&self, handles: Any<'_>) -> PyResult<Call> {
        let extents = each(&handles, extent)?;
        self.0.call(|it, _| async move { it.free_any_generation(&extents).await })
    }

    fn transfer(&self, handles: Any<'_>, to: Option<String>) -> PyResult<Call> {
        let handles = each(&handles, named)?;
        self.0.call(|it, _| async move { it.transfer(handles, to.as_deref()).await })
    }

    fn resolve(&self, handle: Any<'_>) -> PyResult<Call> {
        let handle = only(extent(&handle)?)?;
        self.0.call(|it, _| async move { it.resolve(handle).await })
    }

    fn stats(&self) -> PyResult<Call> {
        self.0.call(|it, _| async move { it.stats().await })
    }

    fn pool(
        &self,
        min_block: u64,
        max_block: u64,
        lasts: Duration,
        within: Any<'_>,
    ) -> PyResult<Pool> {
        let mut options = PoolOptions::default();
        (options.min_block, options.max_block, options.lasts) = (min_block, max_block, lasts);
        options.within = each(&within, extent)?;
        self.0.with(|it, runtime| Pool(Held::new(Arc::new(it.pool_with(options)), runtime.clone())))
    }

    fn start_owner(&self, name: String, lease: Option<Duration>) -> PyResult<Call> {
        self.0.call(|it, runtime| async move {
            Ok(Owner::new(Held::new(it.owner(&name).start(lease).await?, runtime)))
        })
    }

    fn get_or_allocate(
        &self,
        key: Text,
        value: Text,
        parent: Option<Any<'_>>,
        acquire: bool,
    ) -> PyResult<Call> {
        let mut new = NewBinding::new(key).value(value);
        if let Some(parent) = parent {
            new = new.parent(named(&parent)?);
        }
        if acquire {
            new = new.acquire();
        }
        self.0.call(|it, _| async move { it.get_or_allocate(new).await })
    }

    fn bind(
        &self,
        handle: Any<'_>,
        key: Option<Text>,
        value: Option<Text>,
        parent: Option<Any<'_>>,
        no_parent: bool,
    ) -> PyResult<Call> {
        let (handle, mut update) = (named(&handle)?, BindingUpdate::default());
        if let Some(key) = key {
            update = update.key(key);
        }
        if let Some(value) = value {
            update = update.value(value);
        }
        update = match (parent, no_parent) {
            (None, false) => update,
            (None, true) => update.no_parent(),
            (Some(parent), false) => update.parent(named(&parent)?),
            (Some(_), true) => return Err(invalid("give a parent or no_parent, not both")),
        };
        self.0.call(|it, _| async move { it.bind(handle, update).await })
    }

    fn binding(&self, handle: Any<'_>) -> PyResult<Call> {
        let handle = named(&handle)?;
        self.0.call(|it, _| async move { it.binding(handle).await })
    }

    fn look_up(&self, key: Text) -> PyResult<Call> {
        let key = Vec::from(key);
        self.0.call(|it, _| async move { it.look_up(key).await })
    }

    fn bindings(&self, owner: Option<String>) -> PyResult<Call> {
        self.0.call(|it, _| async move {
            match owner {
                Some(name) => it.owner(&name).bindings().await?.try_collect::<Vec<_>>().await,
                None => it.bindings().await?.try_collect().await,
            }
        })
    }

    fn acquire(&self, handle: Any<'_>) -> PyResult<Call> {
        let handle = named(&handle)?;
        self.0.call(|it, _| async move { it.acquire(handle).await })
    }

    fn release(&self, handle: Any<'_>) -> PyResult<Call> {
        let handle = named(&handle)?;
        self.0.call(|it, _| async move { it.release(handle).await })
    }

    fn issue_token(
        &self,
        grant: Any<'_>,
        export: Option<String>,
        key_id: Option<u8>,
    ) -> PyResult<Call> {
        let grant = self::grant(&grant)?;
        self.0.call(|it, _| async move {
            let signing = key_id.map(|id| it.with_key(id)).unwrap_or(it);
            for_export(signing, export).issue_token(grant).await
        })
    }

    fn verify_token(
        &self,
        token: PyBackedBytes,
        presenter: Option<IpAddr>,
        write: bool,
    ) -> PyResult<Call> {
        let mut presented = Presented::new(token);
        if let Some(address) = presenter {
            presented = presented.by(address);
        }
        if write {
            presented = presented.to_write();
        }
        self.0.call(|it, _| async move { it.verify_token(presented).await.map(Verified) })
    }

    fn token_scope(&self, export: Option<String>) -> PyResult<Call> {
        self.0.call(|it, _| async move { for_export(it, export).token_scope().await })
    }

    fn close(&self) {
        self.0.close();
    }
}
