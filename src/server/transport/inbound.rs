//! The bytes of a request, as they arrive.

use std::{
    collections::VecDeque,
    future::poll_fn,
    mem,
    pin::Pin,
    sync::{Arc, Mutex, MutexGuard},
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::{Stream, task::AtomicWaker};
use h2::{FlowControl, RecvStream};
use hyper::body::{Body, Frame};
use tokio::{task::JoinHandle, time::sleep};
use tonic::Status;

use super::{Charge, grpc::MAX_FRAMED_BYTES};
use crate::{engine::Failure, sync::lock};

/// Small frames are joined into pieces of about this size.
const PIECE_BYTES: usize = 16 << 10;
/// A request has this long for each `ARRIVAL_STEP_BYTES` of it to arrive.
const ARRIVAL_LIMIT: Duration = Duration::from_secs(30);
const ARRIVAL_STEP_BYTES: usize = 64 << 10;

/// For a reader that keeps up. The sender's window opens as this is read.
pub struct Inbound(pub(super) RecvStream);

fn broke_off(_: h2::Error) -> Status {
    Status::cancelled("the request broke off")
}

impl Body for Inbound {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let data = ready!(self.0.poll_data(context));
        if let Some(Ok(data)) = &data {
            drop(self.0.flow_control().release_capacity(data.len()));
        }
        Poll::Ready(data.map(|data| data.map(Frame::data).map_err(broke_off)))
    }
}

impl Inbound {
    /// Takes in a request of one message, so that its size is known before any work is done for it.
    /// It stops once there is more than any message can be.
    pub async fn whole(&mut self, charge: &mut Charge) -> Result<Bytes, Status> {
        // Most requests have come with their headers, and need no timer.
        let (mut whole, mut limit) = (Vec::new(), None);
        poll_fn(|context| {
            while whole.len() <= MAX_FRAMED_BYTES {
                let Poll::Ready(frame) = Pin::new(&mut *self).poll_frame(context) else {
                    let limit = limit.get_or_insert_with(|| Box::pin(sleep(ARRIVAL_LIMIT)));
                    ready!(limit.as_mut().poll(context));
                    return Poll::Ready(Err(
                        Failure::Overloaded("the request came too slowly").into()
                    ));
                };
                let Some(frame) = frame else { break };
                let data = frame?.into_data().unwrap_or_default();
                charge.admit(data.len())?;
                if whole.len() % ARRIVAL_STEP_BYTES + data.len() >= ARRIVAL_STEP_BYTES {
                    limit = None;
                }
                if whole.is_empty() {
                    whole.reserve_exact(data.len());
                }
                whole.extend_from_slice(&data);
            }
            Poll::Ready(Ok(mem::take(&mut whole).into()))
        })
        .await
    }

    pub fn buffered(mut self, charge: Charge) -> Buffered {
        let buffer = Mutex::new(Buffer { pieces: VecDeque::new(), charge, end: None });
        let shared = Arc::new(Shared { buffer, reader: AtomicWaker::new() });
        let window = self.0.flow_control().clone();
        Buffered { filler: tokio::spawn(fill(self.0, shared.clone())), shared, window }
    }
}

/// For a reader that may fall behind. A task takes each frame out of h2 as it comes and packs it
/// into a buffer, but the sender's window opens only as that is read. So the window both pushes back
/// and bounds the memory, however small the frames are.
pub struct Buffered {
    shared: Arc<Shared>,
    window: FlowControl,
    filler: JoinHandle<()>,
}

struct Shared {
    buffer: Mutex<Buffer>,
    reader: AtomicWaker,
}

struct Buffer {
    pieces: VecDeque<BytesMut>,
    charge: Charge,
    end: Option<Result<(), Status>>,
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Buffer> {
        lock(&self.buffer)
    }
}

impl Buffer {
    fn push(&mut self, data: &[u8]) -> Result<(), Status> {
        self.charge.admit(data.len())?;
        match self.pieces.back_mut() {
            Some(last) if last.len() + data.len() <= PIECE_BYTES => last.extend_from_slice(data),
            _ => self.pieces.push_back(data.into()),
        }
        Ok(())
    }
}

async fn fill(mut frames: RecvStream, shared: Arc<Shared>) {
    let filled = async {
        while let Some(data) = frames.data().await {
            shared.lock().push(&data.map_err(broke_off)?)?;
            shared.reader.wake();
        }
        Ok(())
    };
    let end = filled.await;
    shared.lock().end = Some(end);
    shared.reader.wake();
}

impl Stream for Buffered {
    type Item = Result<Bytes, Status>;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let Self { shared, window, .. } = self.get_mut();
        shared.reader.register(context.waker());
        let mut buffer = shared.lock();
        let Some(piece) = buffer.pieces.pop_front() else {
            return buffer.end.clone().map_or(Poll::Pending, |end| Poll::Ready(end.err().map(Err)));
        };
        buffer.charge.release(piece.len());
        drop(window.release_capacity(piece.len()));
        Poll::Ready(Some(Ok(piece.freeze())))
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        self.filler.abort();
    }
}
