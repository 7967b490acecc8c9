//! The commands that call a running server, one file for each subject.

pub mod bindings;
pub mod cluster;
pub mod exports;
pub mod handles;
pub mod keys;
pub mod ledgers;
pub mod owners;
pub mod stats;
pub mod store;
pub mod tokens;
