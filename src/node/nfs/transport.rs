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

#[cfg(test)]
mod tests {
    use tokio::{io::DuplexStream, task::JoinHandle, time::Instant};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const BUFFER_BYTES: usize = 64;

    /// The client's end of a connection whose every reply has `reply_bytes`, and the server's task.
    fn connect(reply_bytes: usize) -> (DuplexStream, JoinHandle<io::Result<()>>) {
        let (client, server) = tokio::io::duplex(BUFFER_BYTES);
        let (from, to) = tokio::io::split(server);
        let answer = move |_: Call, slot: ReplySlot| drop(slot.send(vec![0; reply_bytes]));
        (client, tokio::spawn(exchange(from, to, answer)))
    }

    async fn call_null(client: &mut DuplexStream) {
        let words = [LAST_FRAGMENT | 40, 1, 0, 2, 100_003, 3, 0, 0, 0, 0, 0];
        client.write_all(&words.map(u32::to_be_bytes).concat()).await.unwrap();
    }

    /// Returns how the server's task ended, and after how many seconds.
    async fn end_of(server: JoinHandle<io::Result<()>>) -> (Result<(), io::ErrorKind>, u64) {
        let start = Instant::now();
        let outcome = timeout(3600 * SECOND, server).await.expect("it stays open").unwrap();
        (outcome.map_err(|error| error.kind()), start.elapsed().as_secs())
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_six_minutes_after_its_last_whole_call() {
        let (mut client, server) = connect(4);
        for _ in 0..2 {
            sleep(359 * SECOND).await;
            call_null(&mut client).await;
            client.read_u32().await.unwrap();
        }
        sleep(60 * SECOND).await;
        client.write_u32(LAST_FRAGMENT | 40).await.unwrap();
        assert_eq!(end_of(server).await, (Ok(()), 300));
    }

    #[tokio::test(start_paused = true)]
    async fn a_connection_is_closed_when_a_reply_is_not_taken_for_thirty_seconds() {
        let mut reply = [0; 2 * BUFFER_BYTES];
        let (mut client, server) = connect(reply.len());
        for _ in 0..2 {
            call_null(&mut client).await;
            sleep(29 * SECOND).await;
            client.read_exact(&mut reply).await.unwrap();
        }
        call_null(&mut client).await;
        assert_eq!(end_of(server).await, (Err(io::ErrorKind::TimedOut), 30));
    }
}
