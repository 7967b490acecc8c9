//! A volume's dealings with its ledger: attaching to it, and taking and freeing handles.

pub mod attach;
mod deleted;
pub mod errors;
pub mod keeper;
