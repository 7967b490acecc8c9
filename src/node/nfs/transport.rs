//! TCP connections: accepting them, framing their messages, and the limits on each.

use std::{convert::Infallible, io, net::IpAddr, sync::Arc, time::Duration};

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    sync::{OwnedSemaphorePermit, Semaphore, mpsc},
    time::{sleep, timeout},
};

use super::{
    Server,
    procedures::MAX_CALL_BYTES,
    rpc::{Call, Invalid, LAST_FRAGMENT, Reply},
    throttle::Throttle,
};

const MAX_CONNECTIONS: usize = 256;
/// A call counts from when it is read until its reply is being sent.
const MAX_CALLS_PER_CONNECTION: usize = 16;
/// How long a client may take to receive one reply.
const SEND_LIMIT: Duration = Duration::from_secs(30);
/// As in Linux's server. A client connects again when it next has a call.
const IDLE_LIMIT: Duration = Duration::from_secs(360);
const WARN_EVERY: Duration = Duration::from_secs(60);
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

/// Counts against [`MAX_CONNECTIONS`] until its socket is closed and its last call has been run.
struct Connection {
    server: Arc<Server>,
    client: IpAddr,
    _permit: OwnedSemaphorePermit,
}

/// Room for one call's reply in its connection's queue.
type ReplySlot = mpsc::OwnedPermit<Reply>;

pub async fn accept(server: &Arc<Server>, listener: TcpListener) -> Infallible {
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let refusal_log = Throttle::new(WARN_EVERY);
    loop {
        let Ok((socket, address)) = listener.accept().await else {
            sleep(ACCEPT_PAUSE).await;
            continue;
        };
        if let Ok(_permit) = permits.clone().try_acquire_owned() {
            let client = address.ip().to_canonical();
            let connection = Arc::new(Connection { server: server.clone(), client, _permit });
            tokio::spawn(connection.serve(socket));
        } else if refusal_log.admit() {
            tracing::warn!(%address, "refused a connection, since {MAX_CONNECTIONS} are open");
        }
    }
}

/// Reads the fragments of one message, and joins them.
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
        let (from, to) = socket.split();
        exchange(BufReader::new(from), to, |call, slot| {
            // A task of its own, which runs to its end whatever becomes of the socket.
            let this = self.clone();
            tokio::spawn(async move {
                slot.send(this.server.answer(this.client, &call).await);
            });
        })
        .await
    }
}

/// Passes each call to `start`, and sends the replies as they become ready. It ends once the last call
/// has been answered, or when a reply cannot be sent.
async fn exchange(
    from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    start: impl FnMut(Call, ReplySlot),
) -> io::Result<()> {
    let (replies, mut ready) = mpsc::channel::<Reply>(MAX_CALLS_PER_CONNECTION);
    let sending = async move {
        while let Some(reply) = ready.recv().await {
            timeout(SEND_LIMIT, to.write_all(&reply)).await??;
        }
        Ok(())
    };
    let reading = async {
        read_calls(from, replies, start).await;
        Ok(())
    };
    tokio::try_join!(reading, sending).map(drop)
}

/// Returns when the client closes its side, stays idle, or sends something that is not a call.
async fn read_calls(
    mut from: impl AsyncRead + Unpin,
    replies: mpsc::Sender<Reply>,
    mut start: impl FnMut(Call, ReplySlot),
) {
    while let Ok(slot) = replies.clone().reserve_owned().await
        && let Ok(Ok(message)) = timeout(IDLE_LIMIT, read_message(&mut from)).await
    {
        match Call::decode(message) {
            Ok(call) => start(call, slot),
            Err(Invalid::Denied(reply)) => drop(slot.send(reply)),
            Err(Invalid::NotACall) => return,
        }
    }
}
