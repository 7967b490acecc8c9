//! Getting one call to a server and back: addresses, connections, retries and hedging.

pub mod backends;
pub mod calls;
pub mod change;
pub mod connection;
pub mod hedge;
pub mod keep_alive;
pub mod link;
mod outage;
mod session;
