//! Grants, and turning arguments, replies and errors from and into Python's values.

use std::time::Duration;

use pyo3::{
    IntoPyObjectExt,
    exceptions::{PyTypeError, PyValueError},
    prelude::*,
    types::{PyByteArray, PyBytes, PyDict, PyTuple, PyType},
};
use trove_ledger::{
    Extent, Generation, Handle, Named,
    client::{Binding, Found, Reconciled, Resolution, Stats},
    token::{Claims, Scope, Token},
};

/// An exception of `trove_ledger.errors`, by its name without "Error".
pub fn error(kind: &str, message: &str) -> PyErr {
    raise((kind, message, false, None, None))
}

pub fn failure(error: trove_ledger::Error) -> PyErr {
    let (kind, message) = (format!("{:?}", error.kind()), error.to_string());
    raise((
        &kind,
        &message,
        error.may_have_applied(),
        error.retry_after(),
        error.largest_free_block(),
    ))
}

fn raise(details: (&str, &str, bool, Option<Duration>, Option<u64>)) -> PyErr {
    Python::attach(|py| {
        let made =
            py.import("trove_ledger.errors").and_then(|it| it.call_method1("_of_kind", details));
        made.map_or_else(|error| error, PyErr::from_value)
    })
}

pub fn invalid(why: impl ToString) -> PyErr {
    error("InvalidRequest", &why.to_string())
}

/// Allocated handles from `first` to `last`, and which life of theirs this is.
///
/// Store the generation with the object. A grant can be hashed and pickled.
#[pyclass(frozen, eq, hash, module = "trove_ledger")]
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Grant(pub trove_ledger::Grant);

#[pymethods]
impl Grant {
    #[new]
    #[pyo3(signature = (first, generation, last = None))]
    fn new(first: u64, generation: u64, last: Option<u64>) -> PyResult<Self> {
        let generation =
            Generation::new(generation).ok_or_else(|| invalid("no generation is 0"))?;
        let extent = Extent::new(first, last.unwrap_or(first)).map_err(invalid)?;
        Ok(Self(trove_ledger::Grant::new(extent, generation)))
    }

    /// The one handle. It raises `ValueError` for a grant of several.
    #[getter]
    fn handle(&self) -> PyResult<u64> {
        match self.count() {
            1 => Ok(self.first()),
            count => Err(PyValueError::new_err(format!(
                "the grant has {count} handles; use first and last"
            ))),
        }
    }

    /// The lowest handle.
    #[getter]
    fn first(&self) -> u64 {
        self.0.first().get()
    }

    /// The highest handle.
    #[getter]
    fn last(&self) -> u64 {
        self.0.extent().last().get()
    }

    /// How many handles it has.
    #[getter]
    fn count(&self) -> u64 {
        self.0.extent().count()
    }

    /// It differs each time that a handle is allocated.
    #[getter]
    fn generation(&self) -> u64 {
        self.0.generation().get()
    }

    fn __repr__(&self) -> String {
        let last = if self.count() > 1 { format!(", last={}", self.last()) } else { String::new() };
        format!("Grant({}, generation={}{last})", self.first(), self.generation())
    }

    fn __reduce__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyType>, (u64, u64, u64)) {
        (py.get_type::<Self>(), (self.first(), self.generation(), self.last()))
    }
}

pub type Any<'py> = Bound<'py, PyAny>;

/// A grant, or a handle or a pair of first and last, which are of any generation.
pub fn named(value: &Any<'_>) -> PyResult<Named> {
    value.cast::<Grant>().map_or_else(|_| extent(value).map(Into::into), |it| Ok(it.get().0.into()))
}

pub fn extent(value: &Any<'_>) -> PyResult<Extent> {
    if let Ok(grant) = value.cast::<Grant>() {
        return Ok(grant.get().0.extent());
    }
    let pair = match value.is_instance_of::<PyTuple>() {
        true => value.extract(),
        false => value.extract().map(|one: u64| (one, one)),
    };
    let (first, last) =
        pair.map_err(|error| match error.is_instance_of::<PyTypeError>(value.py()) {
            true => PyTypeError::new_err(format!(
                "{value:?} is not a Grant, a handle or an Extent of two"
            )),
            false => invalid(format!("{value:?} is not a handle; they are 1 to 2**64 - 1")),
        })?;
    Extent::new(first, last).map_err(invalid)
}

pub fn only(extent: Extent) -> PyResult<Handle> {
    match extent.count() {
        1 => Ok(extent.first()),
        _ => Err(invalid(format!("{extent} is more than one handle; name one"))),
    }
}

pub fn grant(value: &Any<'_>) -> PyResult<trove_ledger::Grant> {
    Ok(value.cast::<Grant>()?.get().0)
}

/// The items of an iterable, or one grant or extent that stands alone.
pub fn each<T>(values: &Any<'_>, read: fn(&Any<'_>) -> PyResult<T>) -> PyResult<Vec<T>> {
    if values.is_instance_of::<Grant>() || values.is_instance(&class(values.py(), "Extent")?)? {
        return Ok(vec![read(values)?]);
    }
    if values.is_instance_of::<PyTuple>() && values.extract::<(u64, u64)>().is_ok() {
        let why = format!("{values} could be a range or two handles; pass an Extent or a list");
        return Err(PyTypeError::new_err(why));
    }
    // Their items would be taken for handles.
    if values.is_instance_of::<PyBytes>() || values.is_instance_of::<PyByteArray>() {
        return Err(PyTypeError::new_err("bytes are not a list of handles"));
    }
    values.try_iter()?.map(|value| read(&value?)).collect()
}

fn class<'py>(py: Python<'py>, name: &str) -> PyResult<Any<'py>> {
    py.import("trove_ledger._values")?.getattr(name)
}

/// What a call of the Rust client returns.
pub trait Reply: Send + 'static {
    fn into_python(self, py: Python<'_>) -> PyResult<Py<PyAny>>;
}

/// `TYPE: |it| Class { FIELDS }` for a class of `trove_ledger._values`, or a list of the types that
/// PyO3 can convert.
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
