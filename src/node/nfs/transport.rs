//! Connections, and the messages on them.

use std::{
    convert::Infallible,
    io,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::{sleep, timeout},
};

use super::{
    Server,
    procedures::MAX_CALL_BYTES,
    rpc::{Call, Invalid, LAST_FRAGMENT, Reply},
};

const MAX_CONNECTIONS: usize = 256;
/// From the reading of a call until its reply is being sent.
const MAX_CALLS_PER_CONNECTION: usize = 16;
/// For a client to take one reply.
const SEND_LIMIT: Duration = Duration::from_secs(30);
/// As in Linux's server. A client connects again when it next has a call.
const IDLE_LIMIT: Duration = Duration::from_secs(360);
const WARN_EVERY: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// It lasts until its last call has been run.
struct Connection {
    server: Arc<Server>,
    client: IpAddr,
    _place: OwnedSemaphorePermit,
}

pub async fn accept(server: &Arc<Server>, listener: TcpListener) -> Infallible {
    let (places, mut warned) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), None::<Instant>);
    loop {
        let Ok((socket, address)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(_place) = places.clone().try_acquire_owned() {
            let client = address.ip().to_canonical();
            tokio::spawn(
                Arc::new(Connection { server: server.clone(), client, _place }).serve(socket),
            );
        } else if warned.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            tracing::warn!(%address, "refused a connection, since {MAX_CONNECTIONS} are open");
            warned = Some(Instant::now());
        }
    }
}

pub async fn read_message(from: &mut (impl AsyncRead + Unpin)) -> io::Result<Vec<u8>> {
    let (mut message, mut mark) = (Vec::new(), 0);
    while mark & LAST_FRAGMENT == 0 {
        mark = from.read_u32().await?;
        let length = (mark & !LAST_FRAGMENT) as usize;
        if message.len() + length > MAX_CALL_BYTES {
            return Err(io::ErrorKind::InvalidData.into());
        }
        message.reserve(length);
        let mut fragment = from.take(length as u64);
        while fragment.limit() > 0 {
            if fragment.read_buf(&mut message).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }
    Ok(message)
}

impl Connection {
    async fn serve(self: Arc<Self>, mut socket: TcpStream) -> io::Result<()> {
        socket.set_nodelay(true)?;
        let ((from, mut to), (replies, mut ready)) =
            (socket.split(), mpsc::channel::<Reply>(MAX_CALLS_PER_CONNECTION));
        let sending = async move {
            while let Some(reply) = ready.recv().await {
                timeout(SEND_LIMIT, to.write_all(&reply)).await??;
            }
            Ok(())
        };
        let reading = async {
            self.read_calls(BufReader::new(from), replies).await;
            Ok(())
        };
        tokio::try_join!(reading, sending).map(drop)
    }

    /// Until the client has sent its last, or something that is none.
    async fn read_calls(
        self: &Arc<Self>,
        mut from: impl AsyncRead + Unpin,
        replies: mpsc::Sender<Reply>,
    ) {
        while let Ok(place) = replies.clone().reserve_owned().await
            && let Ok(Ok(message)) = timeout(IDLE_LIMIT, read_message(&mut from)).await
            && !matches!(Call::decode(&message), Err(Invalid::NotACall))
        {
            // A task of its own, which runs to its end whatever becomes of the socket.
            let this = self.clone();
            tokio::spawn(async move {
                match Call::decode(&message) {
                    Ok(call) => drop(place.send(this.server.answer(this.client, &call).await)),
                    Err(Invalid::Denied(reply)) => drop(place.send(reply)),
                    Err(Invalid::NotACall) => {}
                }
            });
        }
    }
}
