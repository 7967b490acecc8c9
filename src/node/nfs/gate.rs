//! The limits that nfs3_server lacks, kept by relaying each connection to its own port on loopback.
//!
//! The crate sets aside whatever length a client names, fails a client's calls beyond 256 at once,
//! and stops accepting when descriptors run out.

use std::{
    collections::HashSet, convert::Infallible, io, net::SocketAddr, sync::Arc, time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{Semaphore, watch},
    time::{sleep, timeout},
};

/// Of one read or write, as the crate tells clients.
pub const MAX_DATA_BYTES: u32 = 1 << 20;
const MAX_MESSAGE_BYTES: usize = MAX_DATA_BYTES as usize + 4096;
/// Each takes three descriptors.
const MAX_CONNECTIONS: usize = 256;
const MAX_CALLS_PER_CONNECTION: usize = 16;
/// The crate gives no answer to a call that was sent twice, so a place is not kept for ever.
const ANSWER_LIMIT: Duration = Duration::from_secs(30);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Of RPC's record marking. The other bits of a mark are the fragment's length.
const LAST_FRAGMENT: u32 = 1 << 31;
const MARK_BYTES: usize = 4;

pub async fn run(listener: TcpListener, inner: SocketAddr) -> Infallible {
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let Ok((client, _)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(place) = places.clone().try_acquire_owned() {
            tokio::spawn(async move { drop((relay(client, inner).await, place)) });
        }
    }
}

/// Reads one message into `message`, as a single fragment with its mark. Returns the call's id.
async fn read(from: &mut (impl AsyncRead + Unpin), message: &mut Vec<u8>) -> io::Result<[u8; 4]> {
    message.clear();
    message.extend([0; MARK_BYTES]);
    let mut mark = 0;
    while mark & LAST_FRAGMENT == 0 {
        mark = from.read_u32().await?;
        let length = (mark & !LAST_FRAGMENT) as usize;
        if message.len() + length > MAX_MESSAGE_BYTES
            || from.take(length as u64).read_to_end(message).await? < length
        {
            return Err(io::ErrorKind::InvalidData.into());
        }
    }
    let mark = LAST_FRAGMENT | (message.len() - MARK_BYTES) as u32;
    message[..MARK_BYTES].copy_from_slice(&mark.to_be_bytes());
    message[MARK_BYTES..].first_chunk().copied().ok_or(io::ErrorKind::InvalidData.into())
}

async fn relay(mut client: TcpStream, inner: SocketAddr) -> io::Result<Infallible> {
    let mut server = TcpStream::connect(inner).await?;
    [&client, &server].iter().try_for_each(|socket| socket.set_nodelay(true))?;
    // So that a client that has vanished gives its place back.
    rustix::net::sockopt::set_socket_keepalive(&client, true)?;
    let ((from_client, mut to_client), (from_server, mut to_server)) =
        (client.split(), server.split());
    let unanswered = watch::Sender::new(HashSet::new());
    let calls = async {
        let (mut from, mut message, mut seen) =
            (BufReader::new(from_client), Vec::new(), unanswered.subscribe());
        loop {
            let id = read(&mut from, &mut message).await?;
            let has_place = seen.wait_for(|ids| ids.len() < MAX_CALLS_PER_CONNECTION);
            // The client connects again, and repeats what it still wants.
            timeout(ANSWER_LIMIT, has_place).await.map(drop)?;
            unanswered.send_if_modified(|ids| ids.insert(id));
            to_server.write_all(&message).await?;
        }
    };
    let replies = async {
        let (mut from, mut message) = (BufReader::new(from_server), Vec::new());
        loop {
            let id = read(&mut from, &mut message).await?;
            to_client.write_all(&message).await?;
            unanswered.send_if_modified(|ids| ids.remove(&id));
        }
    };
    tokio::select! {
        ended = calls => ended,
        ended = replies => ended,
    }
}
