//! Allocations and frees on their way out: merged, pipelined, and undone if their caller has gone.

pub mod coalesce;
pub mod dispatcher;
pub mod pipeline;
pub mod sweep;
