//! Unique 64-bit object handles for storage nodes, from a server that never forgets one and reuses
//! a freed one only after a delay.
//!
#![cfg_attr(feature = "server", doc = "```")]
#![cfg_attr(not(feature = "server"), doc = "```ignore")]
//! use trove_ledger::{Client, List};
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
//! // `address` is like "127.0.0.1:7734".
//! let ledger = Client::connect(&address).await?.default_ledger();
//! let grant = ledger.allocate_one().await?;
//! println!("object {} generation {}", grant.first(), grant.generation());
//!
//! ledger.free(&[grant]).await?;
//! assert_eq!(ledger.resolve(grant.first()).await?.list, Some(List::RecentlyFreed));
//! # Ok(())
//! # }
//! ```
//!
//! With default features off, this crate is the client alone. The `server` feature adds the
//! `server` module and the `trove-ledger` command, and `node` adds the `node` module and the
//! `trove-node` command. Both include `settings`, which adds `client::Settings`.

mod busy_poll;
#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
pub mod client;
#[cfg(feature = "server")]
mod cluster;
#[cfg(feature = "_console")]
mod console;
#[cfg(feature = "server")]
mod engine;
mod extent;
#[cfg(all(any(test, fuzzing), feature = "server"))]
#[doc(hidden)]
pub mod fuzzing;
#[cfg(feature = "server")]
mod json;
#[cfg(feature = "server")]
mod ledger;
#[cfg(feature = "node")]
pub mod node;
mod proto;
#[cfg(feature = "server")]
pub mod server;
mod sizes;
#[cfg(feature = "server")]
mod store;
mod sync;
#[cfg(feature = "settings")]
mod text;
#[cfg(feature = "server")]
mod timings;
pub mod token;
#[cfg(any(feature = "node", feature = "server"))]
mod unfinished;

pub use {
    client::{Allocation, Client, Error, ErrorKind, Ledger, NewLedger, Owner, Pool},
    extent::{
        Extent, Generation, Grant, Handle, InvalidExtent, List, MAX_EXTENTS, Named, Order,
        ParseError,
    },
};
