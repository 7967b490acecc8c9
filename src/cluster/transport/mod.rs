//! The calls between members: Raft's own in `client` and `server`, and the reports that members ask
//! each other for. A [`Peer`] holds the connections to one member, and the limits on calls to it.

mod arrivals;
mod client;
mod connection;
mod peer;
mod peers;
mod progress;
mod server;

pub use {
    client::{RaftClients, empty_append, poll_while_busy},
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
