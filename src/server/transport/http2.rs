//! One HTTP/2 connection, on h2 itself.
//!
//! hyper would open a stream's window as soon as its data is read, so the only way to push back
//! would be to leave the frames inside h2. That ends a connection with many small unread frames, and
//! rightly, since each takes far more memory than the window counts. See [`Buffered`](super::Buffered).

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    pin::{Pin, pin},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, SendStream, server::SendResponse};
use http::{Request, Response};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::watch,
    time::{sleep, timeout},
};
use tonic::body::Body;

use super::{Budget, Content, Inbound, reply::ok_trailers};

/// A client's further calls wait on its side until one of these ends.
pub const MAX_CALLS_PER_CONNECTION: u32 = 1024;
const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// Many streams' worth, so that those that are pushed back hold up no other call.
const CONNECTION_WINDOW_BYTES: u32 = 24 << 20;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// What one connection may read before its calls, and the other connections, get a turn.
const BYTES_PER_TURN: usize = 32 << 10;
/// h2 counts 256 bytes for each small frame that is unread. This covers several turns' worth of the
/// smallest there are.
const UNREAD_FRAMES_BYTES: usize = 8 << 20;
/// A peer is pinged after this long in silence, and dropped if it is silent as long again.
const KEEP_ALIVE: Duration = Duration::from_secs(30);

#[derive(Default)]
struct Reading {
    left_in_turn: AtomicUsize,
    has_heard: AtomicBool,
}

/// A socket that pretends to be empty at the end of each turn.
struct Paced<T> {
    socket: T,
    reading: Arc<Reading>,
}

pub struct Http2<T> {
    connection: h2::server::Connection<Paced<T>, Bytes>,
    reading: Arc<Reading>,
}

impl<T: AsyncRead + AsyncWrite + Unpin> Http2<T> {
    /// Returns once the client has sent its greeting.
    pub async fn handshake(stream: T) -> Result<Self, h2::Error> {
        let reading =
            Arc::new(Reading { left_in_turn: BYTES_PER_TURN.into(), ..Default::default() });
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(MAX_CALLS_PER_CONNECTION)
            // A client may give up on all of its calls at once, when they share a deadline.
            .max_pending_accept_reset_streams(MAX_CALLS_PER_CONNECTION as usize)
            .initial_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .data_frame_budget(UNREAD_FRAMES_BYTES)
            .max_header_list_size(MAX_HEADER_BYTES)
            .handshake(Paced { socket: stream, reading: reading.clone() });
        Ok(Self { connection: handshake.await?, reading })
    }

    /// Passes on each call, until the peer leaves or the last call after `draining` has ended.
    pub async fn serve(
        &mut self,
        call: impl Fn(Request<Inbound>, Responder),
        mut draining: watch::Receiver<()>,
    ) {
        let Self { connection, reading } = self;
        let mut silence = pin!(silence(connection.ping_pong(), reading));
        let (mut drain, mut is_draining) = (pin!(draining.changed()), false);
        poll_fn(|context| {
            if !is_draining && drain.as_mut().poll(context).is_ready() {
                is_draining = true;
                connection.graceful_shutdown();
            }
            reading.left_in_turn.store(BYTES_PER_TURN, Relaxed);
            while let Poll::Ready(accepted) = connection.poll_accept(context) {
                let Some(Ok((request, respond))) = accepted else { return Poll::Ready(()) };
                call(request.map(Inbound), Responder(respond));
            }
            silence.as_mut().poll(context)
        })
        .await;
    }
}

/// Returns once the peer has been silent for too long.
async fn silence(pings: Option<PingPong>, reading: &Reading) {
    let Some(mut pings) = pings else { return std::future::pending().await };
    loop {
        sleep(KEEP_ALIVE).await;
        if reading.has_heard.swap(false, Relaxed) {
            continue;
        }
        let mut pong = pin!(pings.ping(Ping::opaque()));
        while timeout(KEEP_ALIVE, &mut pong).await.is_err() {
            if !reading.has_heard.swap(false, Relaxed) {
                return;
            }
        }
    }
}

/// The way back to one call's caller.
pub struct Responder(SendResponse<Bytes>);

impl Responder {
    /// `None` if the caller resets the stream or leaves before `call` has ended.
    pub fn unless_reset<F: Future>(
        &mut self,
        mut call: Pin<&mut F>,
    ) -> impl Future<Output = Option<F::Output>> {
        poll_fn(move |context| match call.as_mut().poll(context) {
            Poll::Ready(output) => Poll::Ready(Some(output)),
            Poll::Pending => self.0.poll_reset(context).map(|_| None),
        })
    }

    /// Ends early if the caller resets the stream or leaves.
    pub async fn send(&mut self, reply: Response<Content>, budget: &Arc<Budget>) -> Option<()> {
        let (head, content) = reply.into_parts();
        let is_whole = matches!(&content, Content::Frames(body) if body.is_end_stream());
        let mut stream = self.0.send_response(Response::from_parts(head, ()), is_whole).ok()?;
        match content {
            Content::Message(message) => {
                stream.send_data(budget.track(message), false).ok()?;
                stream.send_trailers(ok_trailers()).ok()
            }
            Content::Frames(_) if is_whole => Some(()),
            Content::Frames(body) => Box::pin(send_frames(stream, body, budget)).await,
        }
    }
}

async fn send_frames(
    mut stream: SendStream<Bytes>,
    mut body: Body,
    budget: &Arc<Budget>,
) -> Option<()> {
    loop {
        let frame = tokio::select! {
            biased;
            frame = body.frame() => frame,
            _ = poll_fn(|context| stream.poll_reset(context)) => return None,
        };
        match frame.map(|frame| frame.map(|frame| frame.into_data())) {
            Some(Ok(Ok(data))) => send(&mut stream, budget.track(data)).await?,
            Some(Ok(Err(other))) => return stream.send_trailers(other.into_trailers().ok()?).ok(),
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return None;
            }
            None => return stream.send_data(Bytes::new(), true).ok(),
        }
    }
}

/// Waits until the window takes a first byte. h2 then holds the rest for as long as it has to.
async fn send(stream: &mut SendStream<Bytes>, data: Bytes) -> Option<()> {
    if !data.is_empty() {
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            poll_fn(|context| stream.poll_capacity(context)).await?.ok()?;
        }
    }
    stream.send_data(data, false).ok()
}

impl<T: AsyncRead + Unpin> AsyncRead for Paced<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (left, before) = (self.reading.left_in_turn.load(Relaxed), buffer.filled().len());
        if left == 0 {
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.reading
            .left_in_turn
            .store(left.saturating_sub(buffer.filled().len() - before), Relaxed);
        self.reading.has_heard.store(true, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Paced<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_peer_that_answers_no_ping_is_dropped_and_one_that_does_is_kept() {
        let (_drain, draining) = watch::channel(());
        let serve = async |socket| {
            let mut http2 = Http2::handshake(socket).await.unwrap();
            let served = http2.serve(|_, _| {}, draining.clone());
            timeout(KEEP_ALIVE * 10, served).await.is_ok()
        };
        let (mut silent, socket) = tokio::io::duplex(4096);
        silent.write_all(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await.unwrap();
        assert!(serve(socket).await);

        let (idle, socket) = tokio::io::duplex(4096);
        let (_calls, connection) = h2::client::handshake(idle).await.unwrap();
        tokio::spawn(connection);
        assert!(!serve(socket).await);
    }
}
