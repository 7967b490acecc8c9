//! Tests of the real `trove-ledger` binary, over gRPC and on the command line.

mod access;
mod allocation;
mod api;
mod backups;
mod cli;
mod client;
mod client_faults;
mod clients;
mod cluster;
mod config;
mod fast_paths;
mod faults;
mod formats;
mod import;
mod last_release;
mod lifecycle;
mod log;
#[cfg(feature = "node")]
mod manual;
mod monitoring;
mod names;
mod neighbours;
#[cfg(feature = "node")]
mod node;
mod objects;
mod outside;
mod owners;
mod protocol;
mod reads;
mod recovery;
mod retries;
mod sessions;
mod support;
mod tls;
mod upgrade;
