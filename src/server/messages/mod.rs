//! Between the API's messages and the ledger's own types, in both directions.

pub mod fields;
pub mod replies;
pub mod requests;
pub mod status;
