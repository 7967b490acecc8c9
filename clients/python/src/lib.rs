//! `trove_ledger._native`: the Rust client, with each call as an object that Python drives.
//!
//! The package's Python source has the API and its docstrings. No thread of ours ever takes the GIL,
//! so none can hold up the interpreter's exit.

mod call;
mod client;
mod errors;
mod handles;
mod ledger;
mod logging;
mod owner;
mod pool;
mod replies;
mod runtime;
mod tokens;

#[pyo3::pymodule]
mod _native {
    #[pymodule_export]
    use crate::{
        call::{Call, Doorbell},
        client::{Client, connect},
        handles::Grant,
        ledger::Ledger,
        logging::open_log,
        owner::Owner,
        pool::Pool,
        runtime::{drain, forked},
        tokens::Keyring,
    };
}
