//! Unique 64-bit object handles for storage nodes, from a server that never forgets one and reuses
//! a freed one only after a delay.
//!
//! ```no_run
//! use trove_ledger::Client;
//!
//! # async fn example() -> Result<(), trove_ledger::Error> {
//! let ledger = Client::connect("127.0.0.1:7734").await?.default_ledger();
//! let grant = ledger.allocate_one().await?;
//! println!("object {} generation {}", grant.first(), grant.generation());
//! ledger.free(&[grant]).await?;
//! # Ok(())
//! # }
//! ```
//!
//! With default features off, this crate is the client alone. The `server` feature adds the
//! `server` module and the `trove-ledger` command.

#[cfg(feature = "server")]
#[doc(hidden)]
pub mod cli;
pub mod client;
#[cfg(feature = "server")]
mod engine;
mod extent;
#[cfg(feature = "server")]
mod json;
#[cfg(feature = "server")]
mod ledger;
mod proto;
#[cfg(feature = "server")]
pub mod server;
#[cfg(feature = "server")]
mod store;
#[cfg(feature = "server")]
mod text;
pub mod token;

pub use {
    client::{Allocation, Client, Error, ErrorKind, Ledger, NewLedger, Owner, Pool},
    extent::{
        Extent, Generation, Grant, Handle, InvalidExtent, List, MAX_EXTENTS, Named, Order,
        ParseError,
    },
};
