//! The callers' end of the bounded queue through which changes reach the writer.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
};

use futures_util::FutureExt;
use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{
    Failure, Mailbox, Reply,
    admission::{Admission, Place, Sender},
};
use crate::ledger::Request;

fn digest(names: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(names)
}

/// The connection that a reply goes to.
pub trait Recipient: Send + Sync {
    /// Whether it has left so much unread that no long reply should be made for it.
    fn is_behind(&self) -> bool;
    /// The mailbox of the thread that serves it.
    fn mailbox(&self) -> Option<&Mailbox>;
}

/// Where a call came from. The default is the server itself.
#[derive(Clone, Default)]
pub struct Origin {
    pub connection: u64,
    caller: u64,
    pub deadline: Option<Instant>,
    recipient: Option<Arc<dyn Recipient>>,
}

impl Origin {
    /// `connection` is whatever tells the caller's own connection from all others.
    pub fn new(
        connection: impl Hash,
        caller: Option<&str>,
        deadline: Option<Instant>,
        recipient: Arc<dyn Recipient>,
    ) -> Self {
        let caller = caller.map_or(0, digest);
        Self { connection: digest(connection), caller, deadline, recipient: Some(recipient) }
    }

    pub fn is_behind(&self) -> bool {
        self.recipient.as_ref().is_some_and(|recipient| recipient.is_behind())
    }

    pub(super) fn mailbox(&self) -> Option<&Mailbox> {
        self.recipient.as_ref()?.mailbox()
    }

    pub(super) fn sender(&self, ledger: &str, owner: Option<&str>) -> Sender {
        let (ledger, owner) = (digest((self.caller, ledger)), owner.map_or(0, digest));
        Sender { connection: self.connection, ledger, owner }
    }
}

/// The changes of one call, from their admission until their answer.
pub struct Job {
    /// Applied in order.
    pub(super) requests: Vec<Request>,
    reply: oneshot::Sender<Decided>,
    pub(super) origin: Origin,
    pub(super) place: Place,
}

/// What one turn of the writer made of some changes.
pub struct Decided {
    /// The replies to the changes that fitted the turn, which the first always does.
    pub replies: Result<Vec<Reply>, Failure>,
    /// The changes that are still undecided. After a failure, all of them.
    pub rest: Vec<Request>,
}

/// A job that has had its turn.
pub(super) struct Answer(pub Job, pub Result<Vec<Reply>, Failure>);

impl Answer {
    pub fn give(self) {
        let Self(Job { requests: mut rest, reply, .. }, replies) = self;
        rest.drain(..replies.as_ref().map_or(0, Vec::len));
        drop(reply.send(Decided { replies, rest }));
    }
}

impl Job {
    pub fn refuse(self, failure: Failure) {
        Answer(self, Err(failure)).give();
    }

    pub(super) fn renewal(&self) -> Option<&Request> {
        self.requests.first().filter(|request| request.is_renewal())
    }

    /// A caller that leaves does not stop its change, unless it gave a deadline: that may have
    /// passed while the call was still in a socket.
    pub(super) fn is_wanted(&self) -> bool {
        self.origin.deadline.is_none_or(|it| !self.reply.is_closed() && Instant::now() < it)
    }
}

/// A single server's writer stops when the last clone is dropped.
#[derive(Clone)]
pub struct Queue {
    jobs: mpsc::UnboundedSender<Job>,
    calls: Admission,
    /// They have room of their own, so that no other call can crowd them out.
    renewals: Admission,
}

impl Queue {
    pub(super) fn new() -> (Self, mpsc::UnboundedReceiver<Job>) {
        let ((jobs, receiver), (calls, renewals)) = (mpsc::unbounded_channel(), Default::default());
        (Self { jobs, calls, renewals }, receiver)
    }

    /// Queues the change at once.
    pub fn change(&self, origin: &Origin, request: Request) -> impl Future<Output = Reply> + use<> {
        let decided = self.changes(origin, vec![request]);
        decided.map(|decided| decided.replies?.pop().ok_or(Failure::Stopping)?)
    }

    /// Queues the changes at once. They count as the first one's sender's. With none, it only waits
    /// for a turn of the writer.
    pub fn changes(
        &self,
        origin: &Origin,
        requests: Vec<Request>,
    ) -> impl Future<Output = Decided> + use<> {
        let ((reply, decided), first) = (oneshot::channel(), requests.first());
        let owner = first.and_then(|it| it.owner.as_ref()).map(|actor| actor.name.as_str());
        let sender = origin.sender(first.map_or("", |it| &it.ledger), owner);
        let is_renewal = first.is_some_and(Request::is_renewal);
        let admission = if is_renewal { &self.renewals } else { &self.calls };
        match admission.admit(sender, requests.iter().map(Request::size).sum()) {
            // If the writer has stopped, dropping the job tells its caller.
            Some(place) => {
                drop(self.jobs.send(Job { requests, reply, origin: origin.clone(), place }))
            }
            None => drop(reply.send(Decided { replies: Err(Failure::QUEUE_FULL), rest: requests })),
        }
        let stopping = |_| Decided { replies: Err(Failure::Stopping), rest: Vec::new() };
        decided.map(move |decided| decided.unwrap_or_else(stopping))
    }
}
