//! What the HTTP port takes from the writer, to make its metrics and JSON from.

use std::sync::Arc;

use crate::{
    ledger::{Ledger, LedgerTime},
    proto::GetStoreInfoResponse,
};

/// The ledgers that one caller sees, as they stood at one moment.
pub struct Overview {
    pub now: LedgerTime,
    pub ledgers: Vec<Arc<Ledger>>,
    pub info: GetStoreInfoResponse,
    pub free_bytes: Option<u64>,
    pub unfolded_bytes: u64,
}
