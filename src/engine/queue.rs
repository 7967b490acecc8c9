//! The callers' end of the bounded queue through which calls reach the writer.

use std::{
    hash::{BuildHasher, Hash, RandomState},
    sync::{Arc, LazyLock},
};

use tokio::{
    sync::{mpsc, oneshot},
    time::Instant,
};

use super::{
    Durable, Failure, Jobs, Reply,
    admission::{Admission, Place, Sender},
};
use crate::ledger::{Request, State};

fn digest(names: impl Hash) -> u64 {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    KEY.hash_one(names)
}

/// The connection that a reply goes to.
pub trait Recipient: Send + Sync {
    /// Whether it has left so much unread that no long reply should be made for it.
    fn is_behind(&self) -> bool;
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

    fn sender(&self, ledger: &str, owner: Option<&str>) -> Sender {
        let (ledger, owner) = (digest((self.caller, ledger)), owner.map_or(0, digest));
        Sender { connection: self.connection, ledger, owner }
    }

    fn sender_of(&self, request: &Request) -> Sender {
        self.sender(&request.ledger, request.owner.as_ref().map(|actor| actor.name.as_str()))
    }
}

pub struct Job {
    pub(super) work: Work,
    pub(super) origin: Origin,
    pub(super) place: Place,
}

pub(super) enum Work {
    /// Applied in order.
    Changes(Vec<Request>, oneshot::Sender<Decided>),
    /// Runs after a commit, so it sees nothing that is not durable.
    Read(Box<dyn Read>),
}

/// What one turn of the writer made of some changes.
pub struct Decided {
    /// For the first few, and for one at least.
    pub replies: Result<Vec<Reply>, Failure>,
    /// Those after them. After a failure, all of them.
    pub rest: Vec<Request>,
}

pub(super) trait Read: Send {
    fn cost(&self, state: &State) -> usize;
    fn is_abandoned(&self) -> bool;
    /// Whether it takes what this member of a cluster has, which may be behind.
    fn is_local(&self) -> bool;
    fn run(self: Box<Self>, store: &dyn Durable);
    fn fail(self: Box<Self>, failure: Failure);
}

struct Reading<I, F, T> {
    input: I,
    cost: fn(&I, &State) -> usize,
    read: F,
    is_local: bool,
    reply: oneshot::Sender<Result<T, Failure>>,
}

impl<I: Send, T: Send, F> Read for Reading<I, F, T>
where
    F: FnOnce(I, &dyn Durable) -> Result<T, Failure> + Send,
{
    fn cost(&self, state: &State) -> usize {
        (self.cost)(&self.input, state)
    }

    fn is_abandoned(&self) -> bool {
        self.reply.is_closed()
    }

    fn is_local(&self) -> bool {
        self.is_local
    }

    fn run(self: Box<Self>, store: &dyn Durable) {
        drop(self.reply.send((self.read)(self.input, store)));
    }

    fn fail(self: Box<Self>, failure: Failure) {
        drop(self.reply.send(Err(failure)));
    }
}

impl Work {
    /// Answers a call that was refused before its turn.
    pub fn refuse(self, failure: Failure) {
        match self {
            Self::Changes(rest, reply) => drop(reply.send(Decided { replies: Err(failure), rest })),
            Self::Read(read) => read.fail(failure),
        }
    }

    /// Answers a call to a member that does not lead, or has just ceased to.
    pub fn fail(self, failure: Failure, store: &dyn Durable) {
        match self {
            Self::Read(read) if read.is_local() => read.run(store),
            Self::Read(read) => read.fail(Failure::NoLeader),
            changes => changes.refuse(failure),
        }
    }
}

impl Job {
    pub fn fail(self, failure: Failure, store: &dyn Durable) {
        self.work.fail(failure, store);
    }

    pub(super) fn renewal(&self) -> Option<&Request> {
        let Work::Changes(requests, _) = &self.work else { return None };
        requests.first().filter(|request| request.is_renewal())
    }

    /// A caller that leaves does not stop its change, unless it gave a deadline: that may have
    /// passed while the call was still in a socket.
    pub(super) fn is_wanted(&self) -> bool {
        let deadline = self.origin.deadline;
        let has_left = match &self.work {
            Work::Changes(_, reply) => deadline.is_some() && reply.is_closed(),
            Work::Read(read) => read.is_abandoned(),
        };
        !has_left && deadline.is_none_or(|deadline| Instant::now() < deadline)
    }
}

/// A single server's writer stops when the last clone is dropped.
#[derive(Clone)]
pub struct Queue {
    jobs: mpsc::UnboundedSender<Job>,
    calls: Admission,
    /// They have room of their own, so that no other call can crowd them out.
    renewals: Admission,
    is_local: bool,
}

impl Queue {
    pub fn new() -> (Self, Jobs) {
        let ((jobs, receiver), (calls, renewals)) = (mpsc::unbounded_channel(), Default::default());
        (Self { jobs, calls, renewals, is_local: false }, Jobs::new(receiver))
    }

    /// A queue whose reads take what this member of a cluster has, which may be behind.
    pub fn local(&self) -> Self {
        Self { is_local: true, ..self.clone() }
    }

    pub async fn change(&self, origin: &Origin, request: Request) -> Reply {
        self.changes(origin, vec![request]).await.replies?.pop().ok_or(Failure::Stopping)?
    }

    /// Queues the changes at once. They count as the first one's sender's.
    pub fn changes(
        &self,
        origin: &Origin,
        requests: Vec<Request>,
    ) -> impl Future<Output = Decided> + use<> {
        let (reply, decided) = oneshot::channel();
        match requests.first() {
            Some(first) => {
                let admission = if first.is_renewal() { &self.renewals } else { &self.calls };
                let size = requests.iter().map(Request::size).sum();
                let place = admission.admit(origin.sender_of(first), size);
                self.push(place, origin, Work::Changes(requests, reply));
            }
            None => drop(reply.send(Decided { replies: Ok(Vec::new()), rest: requests })),
        }
        let stopping = |_| Decided { replies: Err(Failure::Stopping), rest: Vec::new() };
        async move { decided.await.unwrap_or_else(stopping) }
    }

    /// The dry run of a change.
    pub async fn preview(&self, origin: &Origin, request: Request) -> Reply {
        let place = self.calls.admit(origin.sender_of(&request), request.size());
        let cost = |request: &Request, state: &State| state.cost(request);
        self.push_read(place, origin, request, cost, |it, store| Ok(store.state().preview(&it)?))
            .await
    }

    /// A read whose work is too small to count. `ledger` is empty if it is about the whole store.
    pub fn read<
        T: Send + 'static,
        F: FnOnce(&dyn Durable) -> Result<T, Failure> + Send + 'static,
    >(
        &self,
        origin: &Origin,
        ledger: &str,
        read: F,
    ) -> impl Future<Output = Result<T, Failure>> + use<T, F> {
        let place = self.calls.admit(origin.sender(ledger, None), 0);
        self.push_read(place, origin, read, |_, _| 0, |read, store| read(store))
    }

    /// A read of an `input` that takes `size` extents of memory. `cost` is its work, in extents.
    pub async fn weighed_read<I: Send + 'static, T: Send + 'static>(
        &self,
        (origin, ledger): (&Origin, &str),
        (input, size): (I, usize),
        cost: fn(&I, &State) -> usize,
        read: impl FnOnce(I, &dyn Durable) -> Result<T, Failure> + Send + 'static,
    ) -> Result<T, Failure> {
        let place = self.calls.admit(origin.sender(ledger, None), size);
        self.push_read(place, origin, input, cost, read).await
    }

    fn push_read<I: Send + 'static, T: Send + 'static, F>(
        &self,
        place: Option<Place>,
        origin: &Origin,
        input: I,
        cost: fn(&I, &State) -> usize,
        read: F,
    ) -> impl Future<Output = Result<T, Failure>> + use<I, T, F>
    where
        F: FnOnce(I, &dyn Durable) -> Result<T, Failure> + Send + 'static,
    {
        let (reply, replied) = oneshot::channel();
        let reading = Reading { input, cost, read, is_local: self.is_local, reply };
        self.push(place, origin, Work::Read(Box::new(reading)));
        async { replied.await.map_err(|_| Failure::Stopping)? }
    }

    fn push(&self, place: Option<Place>, origin: &Origin, work: Work) {
        match place {
            // If the writer has stopped, dropping the job tells its caller.
            Some(place) => drop(self.jobs.send(Job { work, origin: origin.clone(), place })),
            None => work.refuse(Failure::Overloaded("too many of this caller's calls are waiting")),
        }
    }
}
