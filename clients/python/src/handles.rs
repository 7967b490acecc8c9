//! The class `Grant`, and reading the arguments that name handles.

use pyo3::{
    exceptions::{PyTypeError, PyValueError},
    prelude::*,
    types::{PyByteArray, PyBytes, PyTuple, PyType},
};
use trove_ledger::{Extent, Generation, Handle, Named};

use crate::errors::invalid;

/// Allocated handles from `first` to `last`, with their generation.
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
        let generation = Generation::new(generation)
            .ok_or_else(|| invalid("a grant cannot have generation 0; they start at 1"))?;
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

/// A grant keeps its generation. A handle, or a pair of first and last, matches any.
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

/// A class of `trove_ledger._values`.
pub fn class<'py>(py: Python<'py>, name: &str) -> PyResult<Any<'py>> {
    py.import("trove_ledger._values")?.getattr(name)
}
