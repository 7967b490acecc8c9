//! The reads that are too much work for a thread that serves sockets. They have one of their own, on
//! which senders take turns.

use std::{
    collections::{HashMap, VecDeque, hash_map::Entry},
    io,
    sync::{Arc, Mutex},
};

use tokio::sync::oneshot;

use super::{
    Failure, Origin, Thread, View, Views,
    admission::{Admission, Place, Sender},
    scheduler::Round,
};
use crate::sync::lock;

pub struct LongReads {
    views: Views,
    thread: Thread,
    admission: Admission,
    turns: Arc<Mutex<Turns>>,
}

#[derive(Default)]
struct Turns {
    is_taken: bool,
    round: Round,
    /// No queue in it is empty.
    waiting: HashMap<Sender, VecDeque<(oneshot::Sender<Turn>, Place)>>,
}

/// Dropping it gives the next sender its turn.
struct Turn(Option<Arc<Mutex<Turns>>>);

impl Turns {
    fn next(&mut self) -> Option<oneshot::Sender<Turn>> {
        let sender = self.round.pop()?;
        let Entry::Occupied(mut waiting) = self.waiting.entry(sender) else { return None };
        let next = waiting.get_mut().pop_front().map(|(next, _)| next);
        if waiting.get().is_empty() {
            waiting.remove();
        } else {
            self.round.push(sender);
        }
        next
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        while let Some(turns) = self.0.take() {
            let mut locked = lock(&turns);
            let Some(next) = locked.next() else {
                locked.is_taken = false;
                return;
            };
            drop(locked);
            if let Err(mut unwanted) = next.send(Self(Some(turns))) {
                self.0 = unwanted.0.take();
            }
        }
    }
}

impl LongReads {
    pub fn start(views: Views) -> io::Result<Self> {
        let (admission, turns) = Default::default();
        Ok(Self { views, thread: Thread::start("reader")?, admission, turns })
    }

    /// `size` is the memory that the read takes while it waits, in extents. `ledger` is empty if it
    /// is about the whole store.
    pub async fn run<T: Send + 'static>(
        &self,
        origin: &Origin,
        ledger: &str,
        size: usize,
        read: impl FnOnce(&View) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let sender = origin.sender(ledger, None);
        let place = self.admission.admit(sender, size).ok_or(Failure::QUEUE_FULL)?;
        // It keeps its place until its turn, also if its caller has left, since `Turns` holds it.
        let turn = self.turn(sender, place).await.map_err(|_| Failure::Stopping)?;
        if origin.is_behind() {
            return Err(Failure::UNREAD);
        }
        let view = self.views.last().await?;
        let read = self.thread.run(move || {
            let _until_it_has_ended = turn;
            read(&view)
        });
        read.await.map_err(|_| Failure::Stopping)?
    }

    fn turn(&self, sender: Sender, place: Place) -> oneshot::Receiver<Turn> {
        let ((give, given), mut turns) = (oneshot::channel(), lock(&self.turns));
        if !turns.waiting.contains_key(&sender) {
            turns.round.push(sender);
        }
        turns.waiting.entry(sender).or_default().push_back((give, place));
        if !std::mem::replace(&mut turns.is_taken, true) {
            drop(turns);
            // Nobody has the turn. Ending an empty one passes it to the first that waits.
            drop(Turn(Some(self.turns.clone())));
        }
        given
    }
}
