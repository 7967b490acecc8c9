//! One call from start to end: the store check, the deadline, and retries with backoff.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use futures_util::future::BoxFuture;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, sleep_until, timeout_at},
};
use tonic::{Request, Response, Status, metadata::AsciiMetadataValue};

use super::{
    backends::{Backend, Backends, SUSPICION},
    calls::{Call, Encoded, Received, Reply},
    keep_alive::SMALL_REQUEST_BYTES,
    link::Link,
    outage::Outage,
    session::Sessions,
};
use crate::{
    client::{Error, ErrorKind, LOG_TARGET, Options, Result, liveness::Liveness},
    proto::*,
};

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
pub const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// The server remembers a request id for 10 minutes, and a later retry could make the change twice.
pub const RETRY_SPAN: Duration = Duration::from_secs(9 * 60);

/// The longest that a call waits for a member before it asks who leads.
pub const MAX_SUSPICION: Duration = Duration::from_secs(8);
/// How long a call waits on a link that has been superseded and answers nothing.
pub const FIRST_GRACE: Duration = Duration::from_millis(500);
/// Well below the server's limit on calls per connection, so that streams cannot crowd calls out.
const MAX_PIPELINES: usize = 256;
const OLD_RELEASE: &str = "0.1.";

/// How a first try on a pipeline ended, if there was one.
pub type Attempt<Reply> = Option<Result<Reply>>;
/// How one exchange with a server ended.
pub type Exchanged<Reply> = std::result::Result<Reply, Status>;

/// The way to one store. Clones share the links and the session, and each has its own timeout.
#[derive(Clone, Debug)]
pub struct Connection {
    target: Arc<Target>,
    pub timeout: Duration,
    /// The incarnation that its calls are made as, which learns of their refusals.
    pub liveness: Option<Arc<Liveness>>,
    pub(super) sessions: Arc<Sessions>,
}

#[derive(Clone, Debug)]
struct Target {
    backends: Arc<Backends>,
    store_id: Option<AsciiMetadataValue>,
    runtime: tokio::runtime::Handle,
    pipelines: Arc<Semaphore>,
    busy_poll: Duration,
    /// Whether the server ran release 0.1 when it was last asked.
    was_old: Arc<AtomicBool>,
    outage: Arc<Outage>,
}

fn store_id(id: &str) -> Result<AsciiMetadataValue> {
    id.parse().map_err(|_| Error::invalid(format!("{id:?} is not a store id; it is 32 hex digits")))
}

impl Connection {
    /// Calls nothing yet, and so takes any store unless the options name one.
    pub fn new(addresses: &str, options: &Options) -> Result<Self> {
        let runtime = tokio::runtime::Handle::current();
        let target = Target {
            backends: Arc::new(Backends::new(addresses, options, &runtime)?),
            store_id: options.expected_store.as_deref().map(store_id).transpose()?,
            runtime,
            pipelines: Arc::new(Semaphore::new(MAX_PIPELINES)),
            busy_poll: crate::busy_poll::allowed(options.busy_poll),
            was_old: Arc::default(),
            outage: Arc::default(),
        };
        Ok(Self {
            target: Arc::new(target),
            timeout: options.timeout,
            liveness: None,
            sessions: Arc::default(),
        })
    }

    pub async fn open(addresses: &str, options: Options) -> Result<Self> {
        let first = Self::new(addresses, &options)?;
        let info = first.greet(GetStoreInfoRequest {}, options.wait_for_server).await?;
        let target =
            Target { store_id: Some(store_id(&info.store_id)?), ..Target::clone(&first.target) };
        target.was_old.store(info.server_version.starts_with(OLD_RELEASE), Ordering::Relaxed);
        let sessions = Arc::new(Sessions::of_format(info.format_version));
        Ok(Self { target: Arc::new(target), sessions, ..first })
    }

    /// Fails if the server runs release 0.1. It is for a request with a field which that release
    /// would ignore, and so make a different change.
    pub async fn refuse_old_server(&self, lacking: &str) -> Result<()> {
        let was_old = &self.target.was_old;
        if was_old.load(Ordering::Relaxed) {
            let info = Box::pin(self.read(GetStoreInfoRequest {})).await?;
            if info.server_version.starts_with(OLD_RELEASE) {
                return Err(Error::old_server(lacking));
            }
            was_old.store(false, Ordering::Relaxed);
        }
        Ok(())
    }

    /// The first read of a connection. Unless it `waits`, it fails at once if every address
    /// refuses.
    pub async fn greet<C: Call>(&self, message: C, waits: bool) -> Result<C::Reply> {
        let deadline = self.deadline();
        let is_hopeful = timeout_at(deadline, self.find_leader()).await.unwrap_or(true);
        let call = Encoded::new(&message);
        let received = match self.attempt(&call, FIRST_GRACE, deadline).await {
            Err(error) if waits || is_hopeful || error.is_refusal() => {
                self.persist(&call, Some(error), deadline).await
            }
            received => received,
        };
        received.and_then(Reply::read).map_err(Error::of_read)
    }

    pub fn reconfigure(&self, change: impl FnOnce(&mut Options)) -> Result<()> {
        self.target.backends.reconfigure(change, &self.target.runtime)
    }

    pub fn with_liveness(&self, liveness: Option<Arc<Liveness>>) -> Self {
        Self { liveness, ..self.clone() }
    }

    /// The same connection, with no incarnation and no share in the session.
    pub(super) fn apart(&self) -> Self {
        Self { liveness: None, sessions: Arc::default(), ..self.clone() }
    }

    pub fn address(&self) -> &str {
        &self.backend().address
    }

    pub fn busy_poll(&self) -> Duration {
        self.target.busy_poll
    }

    pub fn store_id(&self) -> &str {
        self.target.store_id.as_ref().and_then(|id| id.to_str().ok()).unwrap_or_default()
    }

    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.target.runtime.spawn(Box::pin(task) as BoxFuture<()>);
    }

    pub fn deadline(&self) -> Instant {
        Instant::now() + self.timeout.min(RETRY_SPAN)
    }

    pub fn timed_out(&self) -> Error {
        let mut message = format!("{} did not answer within {:?}", self.address(), self.timeout);
        // A member with no leader holds each try for long, so the deadline mostly meets one.
        if let Some(refusal) = self.target.outage.last_refusal() {
            message += &format!("; the last answer was: {refusal}");
        }
        Error::new(ErrorKind::Timeout, message)
    }

    /// Makes a timeout name this connection's limit, and not that of the shared one that made the
    /// call.
    pub fn with_own_timeout(&self, error: Error) -> Error {
        match error.kind() {
            ErrorKind::Timeout if !error.is_refusal() => {
                self.timed_out().in_doubt(error.may_have_applied())
            }
            _ => error,
        }
    }

    pub async fn read<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await.map_err(Error::of_read)
    }

    /// A change that is safe to repeat as it is.
    pub async fn repeatable<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await
    }

    pub fn backend(&self) -> &Backend {
        self.target.backends.current()
    }

    async fn find_leader(&self) -> bool {
        self.target.backends.find_leader(|link, message| self.request(link, message)).await
    }

    /// Logs the end of an outage, and looks for the leader if a follower forwarded the reply.
    pub fn note_reply<T>(&self, reply: &Response<T>) {
        if self.target.outage.end() {
            log::info!(target: LOG_TARGET, "{} answers again", self.address());
        }
        if reply.metadata().contains_key(FORWARDED_KEY) && self.target.backends.may_look_again() {
            let this = self.clone();
            self.spawn(async move {
                this.find_leader().await;
            });
        }
    }

    /// Gives up an exchange with a member if it takes long and another is found to lead. It looks
    /// for one at least once in each `patience`.
    pub async fn unless_deposed<T>(
        &self,
        backend: &Backend,
        patience: Duration,
        exchange: impl Future<Output = Exchanged<T>>,
    ) -> Exchanged<T> {
        if !self.target.backends.are_several() {
            return exchange.await;
        }
        let start = Instant::now();
        let deposed = async {
            sleep(SUSPICION).await;
            Box::pin(self.until_another_leads(backend, patience.max(SUSPICION))).await;
        };
        tokio::select! {
            biased;
            reply = exchange => reply.inspect(|_| self.target.backends.note_answer(start.elapsed())),
            () = deposed => Err(Status::unavailable("it has stopped answering")),
        }
    }

    async fn until_another_leads(&self, backend: &Backend, patience: Duration) {
        let mut pause = (self.target.backends.slowness() * 4).clamp(SUSPICION, patience);
        let mut due = Instant::now() + (pause - SUSPICION);
        let keep_looking = async {
            loop {
                sleep_until(due).await;
                (due, pause) = (Instant::now() + pause, patience.min(pause * 2));
                self.find_leader().await;
            }
        };
        tokio::select! {
            biased;
            () = self.target.backends.until_moved_from(backend) => {}
            () = keep_looking => {}
        }
    }

    pub fn pipeline_permit(&self) -> Option<OwnedSemaphorePermit> {
        self.target.pipelines.clone().try_acquire_owned().ok()
    }

    /// A request that only the known store will take.
    pub fn request<T>(&self, link: &Link, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(id) = &self.target.store_id {
            request.metadata_mut().insert(STORE_ID_KEY, id.clone());
        }
        if let Some(value) = &link.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    /// Sends `call` once, on this link.
    pub async fn send(&self, link: &Link, call: &Encoded) -> Exchanged<Received> {
        let reply = call.send(link.channel.clone(), self.request(link, ())).await?;
        link.count_answer();
        self.note_reply(&reply);
        Ok(reply.into_inner())
    }

    /// Waits for an exchange with `backend` until the deadline, unless that is deposed.
    pub async fn finish<T>(
        &self,
        backend: &Backend,
        patience: Duration,
        exchange: impl Future<Output = Exchanged<T>>,
        deadline: Instant,
    ) -> Result<T> {
        match timeout_at(deadline, self.unless_deposed(backend, patience, exchange)).await {
            Ok(reply) => reply.map_err(|status| Error::from_status(&status, &backend.address)),
            Err(_) => Err(self.timed_out().in_doubt(true)),
        }
    }

    async fn attempt(
        &self,
        call: &Encoded,
        grace: Duration,
        deadline: Instant,
    ) -> Result<Received> {
        let backend = self.backend();
        let (link, start) = (backend.link(), Instant::now());
        let sent = unless_abandoned(&link, call.size(), grace, self.send(&link, call));
        let reply = self.finish(backend, MAX_SUSPICION, sent, deadline).await;
        if reply.as_ref().is_err_and(|error| !error.is_refusal())
            && let Some(next) = link.more_patient(call.size(), start.elapsed())
        {
            backend.promote(next, &link);
        }
        reply
    }

    /// Tries until the server answers or the deadline passes.
    pub async fn call<C: Call>(
        &self,
        message: &C,
        first: Attempt<C::Reply>,
        deadline: Instant,
    ) -> Result<C::Reply> {
        let failed = match first {
            Some(Ok(reply)) => return Ok(reply),
            first => first.and_then(Result::err),
        };
        let call = Encoded::new(message);
        let received: BoxFuture<_> = Box::pin(self.persist(&call, failed, deadline));
        received.await.and_then(Reply::read)
    }

    async fn persist(
        &self,
        call: &Encoded,
        failed: Option<Error>,
        deadline: Instant,
    ) -> Result<Received> {
        // The grace grows with each link that the call leaves, so that a long reply on a slow
        // network gets its time in the end.
        let (mut grace, mut last) = (FIRST_GRACE, None);
        let attempt = || {
            let link = self.backend().link();
            if last.replace(link.clone()).is_some_and(|last| !Arc::ptr_eq(&last, &link)) {
                grace = RETRY_SPAN.min(grace * 2);
            }
            self.attempt(call, grace, deadline)
        };
        self.retry(attempt, failed, MAX_BACKOFF, deadline).await
    }

    /// Makes attempts until the server answers one or the deadline passes.
    pub async fn retry<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
        mut failed: Option<Error>,
        max_backoff: Duration,
        deadline: Instant,
    ) -> Result<T> {
        let (mut backoff, mut in_doubt) = (FIRST_BACKOFF, false);
        loop {
            let mut error = match failed.take() {
                Some(error) => error,
                None => match attempt().await {
                    Ok(reply) => return Ok(reply),
                    Err(error) => error,
                },
            };
            if self.target.outage.begins_with(&error) {
                log::warn!(target: LOG_TARGET, "{error}");
            }
            // An earlier try stays in doubt, unless the store has decided this one. That shows that
            // it has no reply for an earlier one.
            if !error.was_decided() {
                in_doubt |= error.may_have_applied();
                error = error.in_doubt(in_doubt);
            }
            // Jittered, so that many clients do not all return at the same moment.
            let pause = backoff.mul_f64(rand::random_range(0.5..=1.0));
            if error.kind() != ErrorKind::Unavailable || Instant::now() + pause >= deadline {
                if let Some(liveness) = &self.liveness {
                    liveness.note_failure(&error);
                }
                return Err(error);
            }
            sleep(pause).await;
            drop(timeout_at(deadline, Box::pin(self.find_leader())).await);
            backoff = max_backoff.min(backoff * 2);
        }
    }
}

/// Gives up an exchange whose request has `size` bytes, if that is small and its link is abandoned.
/// A larger request may be what holds up its link, and would then hold up the next one too.
pub async fn unless_abandoned<T>(
    link: &Link,
    size: usize,
    grace: Duration,
    exchange: impl Future<Output = Exchanged<T>>,
) -> Exchanged<T> {
    tokio::select! {
        biased;
        reply = exchange => reply,
        () = link.abandoned(grace), if size <= SMALL_REQUEST_BYTES => {
            Err(Status::unavailable("the connection has gone silent"))
        }
    }
}
