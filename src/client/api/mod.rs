//! The calls that a program makes, by subject, with their arguments and results.

pub mod admin;
pub mod bindings;
pub mod cluster;
pub mod ensure;
pub mod exports;
pub mod ledger;
pub mod once;
pub mod owner;
pub mod owner_info;
pub mod reconcile;
pub mod reports;
pub mod requests;
pub mod streams;
pub mod take_over;
pub mod tokens;
