//! libtrove_ledger: the Rust client behind a C API.
//!
//! cbindgen makes `include/trove_ledger.h` from these files, so their names and comments are written
//! for C. The rules that hold for every pointer are written once, in `cbindgen.toml`.

#![allow(non_camel_case_types, clippy::missing_safety_doc)]

mod arguments;
pub mod bindings;
pub mod client;
pub mod context;
pub mod handles;
pub mod ledger;
pub mod logging;
pub mod owner;
pub mod pool;
mod process;
mod results;
mod runtime;
pub mod stats;
pub mod status;
pub mod tokens;
