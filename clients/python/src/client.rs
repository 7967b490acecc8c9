//! Connecting, and the calls on a whole store.

use std::ffi::OsString;

use pyo3::prelude::*;
use trove_ledger::client::{Options, Settings};

use crate::{
    call::Call,
    errors::failure,
    ledger::Ledger,
    runtime::{Held, Runtime},
    tokens::Keyring,
};

#[pyclass(frozen, weakref, module = "trove_ledger._native")]
pub struct Client(Held<trove_ledger::Client>);

fn resolve(py: Python<'_>, given: Vec<(String, OsString)>) -> PyResult<(String, Options)> {
    let read_files = || {
        let mut settings = Settings::default();
        for (name, value) in given {
            settings.set(&name, value)?;
        }
        settings.resolve()
    };
    py.detach(read_files).map_err(failure)
}

/// The client's thread gets the caller's signal mask.
#[pyfunction]
pub fn connect(py: Python<'_>, settings: Vec<(String, OsString)>) -> PyResult<Call> {
    let ((address, options), runtime) = (resolve(py, settings)?, Runtime::start()?);
    let own = runtime.clone();
    let connecting = async move {
        Ok(Client(Held::new(trove_ledger::Client::connect_with(&address, options).await?, own)))
    };
    Ok(Call::new(connecting, runtime))
}

#[pymethods]
impl Client {
    fn store_id(&self) -> PyResult<String> {
        self.0.with(|client, _| client.store_id().into())
    }

    fn ledger(&self, name: &str) -> PyResult<Ledger> {
        self.0.with(|client, runtime| Ledger(Held::new(client.ledger(name), runtime.clone())))
    }

    fn keys(&self) -> PyResult<Call> {
        self.0.call(|client, _| async move { client.keys().await.map(Keyring) })
    }

    fn reload(&self, py: Python<'_>, settings: Vec<(String, OsString)>) -> PyResult<()> {
        let (_, options) = resolve(py, settings)?;
        self.0.with(|client, _| client.set_credentials(&options))?.map_err(failure)
    }

    fn close(&self) {
        self.0.close();
    }
}
