//! libtrove_ledger: the Rust client behind a C API.
//!
//! cbindgen makes `include/trove_ledger.h` from these files, so their names and comments are written
//! for C. What every function asks of its pointers stands once, in `cbindgen.toml`.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

pub mod bindings;
mod boundary;
pub mod client;
pub mod context;
pub mod handles;
pub mod ledger;
pub mod logging;
pub mod owner;
pub mod pool;
mod runtime;
pub mod stats;
pub mod status;
pub mod tokens;
