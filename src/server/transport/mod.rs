//! Sockets, HTTP/2 and gRPC's framing: everything between a peer and the messages of its calls.

mod budget;
mod connection;
mod decoder;
pub mod grpc;
pub mod http2;
mod inbound;
pub mod listener;
mod messages;
mod reply;

pub use {
    budget::{Budget, Charge, UNCOUNTED_BYTES},
    connection::Connection,
    decoder::Decoder,
    http2::MAX_CALLS_PER_CONNECTION,
    inbound::{Buffered, Inbound},
    messages::{Message, Messages},
    reply::{Content, frame},
};
