//! The calls of a pool.

use std::sync::Arc;

use pyo3::prelude::*;

use crate::{
    call::Call,
    handles::{Any, Grant, each, grant},
    runtime::Held,
};

#[pyclass(frozen, weakref, module = "trove_ledger._native")]
pub struct Pool(pub Held<Arc<trove_ledger::Pool>>);

#[pymethods]
impl Pool {
    fn try_take(&self) -> PyResult<Option<Grant>> {
        self.0.with(|it, _| it.try_take().map(Grant))
    }

    fn take(&self) -> PyResult<Call> {
        self.0.call(|it, _| async move { it.take().await })
    }

    fn reserve(&self, count: u64) -> PyResult<Call> {
        self.0.call(|it, _| async move { it.reserve(count).await })
    }

    fn put_back(&self, grants: Any<'_>) -> PyResult<()> {
        let unused = each(&grants, grant)?;
        self.0.with(|it, _| it.put_back(&unused))
    }

    fn in_stock(&self) -> u64 {
        self.0.with(|it, _| it.in_stock()).unwrap_or(0)
    }

    /// `None` if there is no stock of this process's to free.
    fn free_stock(&self) -> Option<Call> {
        self.0.call(|it, _| async move { it.close().await }).ok()
    }

    fn close(&self) {
        self.0.close();
    }
}
