//! Turning the Rust client's replies into Python's values.

use std::time::Duration;

use pyo3::{
    IntoPyObjectExt,
    prelude::*,
    types::{PyBytes, PyDict},
};
use trove_ledger::{
    Extent, Generation,
    client::{Binding, Found, Reconciled, Resolution, Stats},
    token::{Claims, Scope, Token},
};

use crate::handles::{Grant, class};

/// What a call of the Rust client returns.
pub trait Reply: Send + 'static {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>>;
}

/// Implements [`Reply`]. `TYPE: |it| Class { FIELDS }` makes a class of `trove_ledger._values`. A
/// plain list of types leaves the conversion to PyO3.
macro_rules! replies {
    ($($type:ty: |$it:ident| $class:ident { $($field:ident: $value:expr),* $(,)? })*) => {$(
        impl Reply for $type {
            fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
                let ($it, fields) = (self, PyDict::new(py));
                $(fields.set_item(stringify!($field), $value.into_python(py)?)?;)*
                Ok(class(py, stringify!($class))?.call((), Some(&fields))?.unbind())
            }
        }
    )*};
    ($($type:ty),*) => {$(
        impl Reply for $type {
            fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
                self.into_py_any(py)
            }
        }
    )*};
}

replies!(bool, u32, u64, f64, String, Duration);
replies!(crate::client::Client, crate::owner::Owner, crate::tokens::Keyring);
replies! {
    Extent: |it| Extent { first: it.first().get(), last: it.last().get() }
    Resolution: |it| Resolution {
        state: State(it.list),
        generation: it.generation.map(Generation::get),
        owner: it.owner,
        reserved: it.reserved,
    }
    Reconciled: |it| Reconciled {
        freed: it.freed,
        freed_extents: it.freed_extents,
        missing: it.missing,
        missing_extents: it.missing_extents,
    }
    Found: |it| Found { grant: it.grant, created: it.created }
    Binding: |it| Binding {
        grant: it.grant,
        key: Bytes(it.key),
        value: Bytes(it.value),
        parent: it.parent,
        references: it.references,
        owner: it.owner,
    }
    Scope: |it| Scope { ledger: it.ledger(), export: it.export() }
    Claims: |it| Claims { scope: it.scope, grant: it.grant() }
    Stats: |it| Stats {
        total: it.total,
        free: it.free.handles,
        allocated: it.allocated.handles,
        recently_freed: it.recently_freed.handles,
        overflow: it.overflow.handles,
        reserved: it.reserved.handles,
        largest_free_block: it.largest_free_block,
        allocated_total: it.allocated_total,
        freed_total: it.freed_total,
        allocation_rate: it.allocation_rate,
        free_rate: it.free_rate,
        seconds_to_exhaustion: it.seconds_to_exhaustion,
        reuse_delay: it.reuse_delay,
        generation: it.generation.get(),
        owners: it.owners,
        owned: it.owned.handles,
        bindings: it.bindings,
        paused: it.paused,
        importing: it.importing,
    }
}

struct State(Option<trove_ledger::List>);

impl Reply for State {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        use trove_ledger::List::*;
        let name = match self.0 {
            None => "OUTSIDE",
            Some(Free) => "FREE",
            Some(Allocated) => "ALLOCATED",
            Some(RecentlyFreed) => "RECENTLY_FREED",
            Some(Overflow) => "OVERFLOW",
        };
        Ok(class(py, "State")?.getattr(name)?.unbind())
    }
}

struct Bytes(Vec<u8>);

impl Reply for Bytes {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        PyBytes::new(py, &self.0).into_py_any(py)
    }
}

impl Reply for Token {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        PyBytes::new(py, self.as_bytes()).into_py_any(py)
    }
}

impl Reply for trove_ledger::Grant {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        Grant(self).into_py_any(py)
    }
}

impl Reply for () {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        Ok(py.None())
    }
}

impl<T: Reply> Reply for Option<T> {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.map_or_else(|| Ok(py.None()), |it| it.into_python(py))
    }
}

impl<T: Reply> Reply for Vec<T> {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        self.into_iter().map(|it| it.into_python(py)).collect::<PyResult<Vec<_>>>()?.into_py_any(py)
    }
}
