//! The calls of one incarnation of an owner.

use futures_util::TryStreamExt;
use pyo3::prelude::*;
use tokio::sync::watch;
use trove_ledger::{Grant, client::Standing};

use crate::{
    call::Call,
    errors::error,
    handles::{Any, each, extent, named},
    ledger::Ledger,
    replies::Reply,
    runtime::Held,
};

#[pyclass(frozen, weakref, module = "trove_ledger._native")]
pub struct Owner {
    held: Held<trove_ledger::Owner>,
    is_closed: watch::Sender<bool>,
}

impl Owner {
    pub fn new(held: Held<trove_ledger::Owner>) -> Self {
        Self { held, is_closed: watch::Sender::new(false) }
    }
}

struct Closed;

impl Reply for Closed {
    fn into_python(self, _: Python<'_>) -> PyResult<Py<PyAny>> {
        Err(error("Closed", "the owner has been closed"))
    }
}

#[pymethods]
impl Owner {
    fn incarnation(&self) -> PyResult<u64> {
        self.held.with(|it, _| it.incarnation().unwrap_or(0))
    }

    fn ledger(&self) -> PyResult<Ledger> {
        self.held.with(|it, runtime| Ledger(Held::new(it.ledger().clone(), runtime.clone())))
    }

    fn standing(&self) -> &'static str {
        match self.held.with(|it, _| it.standing()) {
            Ok(Standing::Good) => "good",
            Ok(Standing::InDoubt) => "in doubt",
            _ => "lost",
        }
    }

    fn reconcile(&self, in_use: Any<'_>, dry_run: bool) -> PyResult<Call> {
        let in_use = each(&in_use, named)?;
        self.held.call(|it, _| async move {
            if dry_run { it.reconcile_dry_run(in_use).await } else { it.reconcile(in_use).await }
        })
    }

    fn take_over(&self, handles: Any<'_>) -> PyResult<Call> {
        let extents = each(&handles, extent)?;
        self.held.call(|it, _| async move { it.take_over(&extents).await })
    }

    fn grants(&self) -> PyResult<Call> {
        self.held.call(|it, _| async move {
            let listed: Vec<_> = it.extents().await?.try_collect().await?;
            let grants =
                listed.into_iter().filter_map(|it| Some(Grant::new(it.extent, it.generation?)));
            Ok(grants.collect::<Vec<_>>())
        })
    }

    /// It ends at a close, or it would keep the lease running.
    fn wait_until_lost(&self) -> PyResult<Call> {
        let mut closed = self.is_closed.subscribe();
        self.held.call(|it, _| async move {
            tokio::select! {
                why = it.lost() => Err(why),
                _ = closed.wait_for(|&is_closed| is_closed) => Ok(Closed),
            }
        })
    }

    fn renew(&self) -> PyResult<Call> {
        self.held.call(|it, _| async move { it.renew().await.map(drop) })
    }

    fn release_all(&self) -> PyResult<Call> {
        self.held.call(|it, _| async move { it.release_all().await })
    }

    fn close(&self) {
        // `with` skips this in a forked child, where the channel's lock may be held for ever.
        let _ = self.held.with(|_, _| self.is_closed.send_replace(true));
        self.held.close();
    }
}
