//! Tests of the real `trove-ledger` binary, over gRPC and on the command line.

mod api;
mod cli;
mod client;
mod fast_paths;
mod faults;
mod lifecycle;
mod objects;
mod owners;
mod recovery;
mod support;
