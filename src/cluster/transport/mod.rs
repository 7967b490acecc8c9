//! The calls between members.

mod arrivals;
mod client;
mod connection;
mod peer;
mod peers;
mod progress;
mod server;

pub use {
    client::{RaftClients, poll_in_a_rush},
    connection::{Dial, PeerChannel, PeerConnection},
    peer::{CALL_LIMIT, Peer, Stub},
    peers::{Peers, Survey},
    server::RaftServer,
};

/// The generated messages.
#[allow(clippy::all, dead_code)]
pub mod wire {
    tonic::include_proto!("trove.member.v1");

    pub use self::{Answer as RaftResponse, Letter as RaftRequest};
}
