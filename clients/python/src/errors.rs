//! Making the exceptions of `trove_ledger.errors`.

use std::time::Duration;

use pyo3::prelude::*;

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
