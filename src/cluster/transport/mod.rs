//! The calls between members.

mod client;
mod connection;
mod peer;
mod server;

pub use {
    client::{CALL_LIMIT, RaftClients, poll_in_a_rush},
    connection::{Dial, PeerChannel, PeerConnection},
    peer::{Peer, Peers, REPORT_LIMIT, Survey},
    server::RaftServer,
};

/// The generated messages.
#[allow(clippy::all, dead_code)]
pub mod wire {
    tonic::include_proto!("trove.member.v1");

    pub use self::{Answer as RaftResponse, Letter as RaftRequest};
}
