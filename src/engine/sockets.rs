//! The threads that serve sockets, as the writer needs them: to hear from them, and to answer.

use std::sync::Arc;

use futures_util::future::join_all;
use tokio::{runtime::Handle, sync::mpsc};

use super::queue::Answer;

/// A turn polls 1,024 sockets, and a new connection's first call needs about six turns.
const CATCH_UP_TURNS: usize = 32;

/// The threads' runtimes. The first accepts the connections of all.
#[derive(Clone, Default)]
pub struct Sockets(pub Arc<[Handle]>);

impl Sockets {
    /// Returns once the calls that had reached their sockets are in the queue. False if a thread has ended.
    pub async fn catch_up(self) -> bool {
        let turns = async || {
            for _ in 0..CATCH_UP_TURNS {
                tokio::task::yield_now().await;
            }
        };
        // The first goes alone, since it may hand new connections to the others.
        let (first, others) = self.0.split_at(self.0.len().min(1));
        for threads in [first, others] {
            let caught_up = join_all(threads.iter().map(|thread| thread.spawn(turns()))).await;
            if caught_up.iter().any(Result::is_err) {
                return false;
            }
        }
        true
    }
}

/// Takes a batch's answers to one of the threads at once. Waking each of its calls from another
/// thread would take a system call for each.
#[derive(Clone)]
pub struct Mailbox {
    /// Its place among the [`Sockets`].
    pub(super) thread: usize,
    answers: mpsc::UnboundedSender<Vec<Answer>>,
}

impl Mailbox {
    pub fn start(thread: usize, runtime: &Handle) -> Self {
        // Each answer holds its place in the queue, which bounds these too.
        let (answers, mut arrivals) = mpsc::unbounded_channel::<Vec<Answer>>();
        runtime.spawn(async move {
            while let Some(answers) = arrivals.recv().await {
                for answer in answers {
                    answer.give();
                }
            }
        });
        Self { thread, answers }
    }

    pub(super) fn send(&self, answers: Vec<Answer>) {
        drop(self.answers.send(answers));
    }
}
