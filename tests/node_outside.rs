//! The node's source, compiled as a crate of its own. That fails if it uses anything of the ledger
//! that is not public. `.ci/run` checks it, and nothing here is run.

#![allow(dead_code, unused_imports)]

#[path = "../src/node/mod.rs"]
mod node;

// What the two commands share. None of it calls the ledger.
#[path = "../src/console/mod.rs"]
mod console;
#[path = "../src/sync.rs"]
mod sync;
#[path = "../src/text/mod.rs"]
mod text;
#[path = "../src/unfinished.rs"]
mod unfinished;

use trove_ledger::{Extent, Generation, Grant, Handle, ParseError, client, token};
