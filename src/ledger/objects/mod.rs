//! What is attached to allocated handles: owners, bindings, exports and tokens.

pub mod bindings;
pub mod exports;
pub mod lineage;
pub mod owners;
pub mod tokens;
