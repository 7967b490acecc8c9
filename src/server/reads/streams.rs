//! Long replies, made from a snapshot on a thread of their own at the pace of their reader.
//!
//! A snapshot keeps old pages alive, so there are only so many streams at once, and one whose
//! reader has stalled is ended: soon if its slot is needed, otherwise after a while.

use std::time::Duration;

use tokio::{runtime::Handle, sync::mpsc, time::timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::{
    engine::{Failure, lower_priority},
    proto::ErrorReason,
    server::{
        messages::status::refuse,
        slots::{Slot, Slots},
    },
};

const MAX_STREAMS: usize = 32;
const STALL_LIMIT_SECONDS: u32 = 60;
/// Longer than the second that a stalled stream keeps a needed slot for.
const SLOT_WAIT: Duration = Duration::from_secs(3);

pub type Stream<T> = ReceiverStream<Result<T, Status>>;

pub struct Streams(Slots);

/// The reader has left or stalled.
pub struct Abandoned;

pub struct Sink<T> {
    messages: mpsc::Sender<Result<T, Status>>,
    slot: Slot,
    runtime: Handle,
}

impl Streams {
    pub fn new() -> Self {
        Self(Slots::new(MAX_STREAMS))
    }

    pub async fn slot(&self, connection: u64) -> Result<Slot, Failure> {
        let slot = timeout(SLOT_WAIT, self.0.take(connection)).await.ok().flatten();
        slot.ok_or(Failure::Overloaded("too many listings and backups are running"))
    }
}

impl Slot {
    pub fn stream<T: Send + 'static>(
        self,
        produce: impl FnOnce(&Sink<T>) -> Result<(), Abandoned> + Send + 'static,
    ) -> Stream<T> {
        let (messages, receiver) = mpsc::channel(2);
        // One of the two places is kept for the error, so that a cut stream never looks whole.
        let last_word = messages.clone().try_reserve_owned().expect("a new channel has room");
        let sink = Sink { messages, slot: self, runtime: Handle::current() };
        tokio::task::spawn_blocking(move || {
            lower_priority();
            if produce(&sink).is_err() {
                let message = "the stream was left unread for too long; start it again";
                last_word.send(Err(refuse(ErrorReason::ReaderTooSlow, message)));
            }
        });
        ReceiverStream::new(receiver)
    }
}

impl<T> Sink<T> {
    pub fn send(&self, message: T) -> Result<(), Abandoned> {
        for _ in 0..STALL_LIMIT_SECONDS {
            let room = async { timeout(Duration::from_secs(1), self.messages.reserve()).await };
            if let Ok(room) = self.runtime.block_on(room) {
                room.map_err(|_| Abandoned)?.send(Ok(message));
                return Ok(());
            }
            if self.slot.is_scarce() {
                break;
            }
        }
        Err(Abandoned)
    }
}
