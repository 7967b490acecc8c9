//! One call from start to end: the store check, the deadline, and retries with backoff.

use std::{sync::Arc, time::Duration};

use futures_util::future::BoxFuture;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::{Instant, sleep, timeout_at},
};
use tonic::{Request, Response, Status, metadata::AsciiMetadataValue};

use super::{
    Error, ErrorKind, Options, Result,
    calls::{Call, Encoded, Received, Reply},
    routes::{Route, Routes},
    standing::Tenure,
};
use crate::proto::*;

const FIRST_BACKOFF: Duration = Duration::from_millis(10);
const MAX_BACKOFF: Duration = Duration::from_millis(500);
/// The server remembers a request id for 10 minutes. A later retry could make the change twice.
pub const RETRY_SPAN: Duration = Duration::from_secs(9 * 60);

/// After this long with no answer, a client that knows several members asks them who leads.
const SUSPICION: Duration = Duration::from_millis(150);
/// Well below the server's limit on calls per connection, so that streams cannot crowd calls out.
const MAX_PIPELINES: usize = 256;

/// How a first try by another way ended, if there was one.
pub type Attempt<Reply> = Option<Result<Reply>>;

#[derive(Clone, Debug)]
pub struct Connection {
    target: Arc<Target>,
    pub timeout: Duration,
    /// The incarnation that its calls are made as, which learns of their refusals.
    pub tenure: Option<Arc<Tenure>>,
}

#[derive(Clone, Debug)]
struct Target {
    routes: Arc<Routes>,
    store_id: Option<AsciiMetadataValue>,

    authorization: Option<AsciiMetadataValue>,
    runtime: tokio::runtime::Handle,
    pipelines: Arc<Semaphore>,
    busy_poll: Duration,
}

/// Random, so that no other client or earlier run can have used it.
pub fn new_request_id() -> String {
    format!("{:032x}", rand::random::<u128>())
}

fn store_id(id: &str) -> Result<AsciiMetadataValue> {
    id.parse().map_err(|_| Error::invalid(format!("{id:?} is not a store id; it is 32 hex digits")))
}

impl Connection {
    /// Calls nothing yet, and so takes any store unless the options name one.
    pub fn new(addresses: &str, options: &Options) -> Result<Self> {
        let target = Target {
            routes: Arc::new(Routes::new(addresses, options)?),
            store_id: options.expected_store.as_deref().map(store_id).transpose()?,
            authorization: options.authorization()?,
            runtime: tokio::runtime::Handle::current(),
            pipelines: Arc::new(Semaphore::new(MAX_PIPELINES)),
            busy_poll: crate::busy_poll::allowed(options.busy_poll),
        };
        Ok(Self { target: Arc::new(target), timeout: options.timeout, tenure: None })
    }

    pub async fn open(addresses: &str, options: Options) -> Result<Self> {
        let first = Self::new(addresses, &options)?;
        let info = first.greet(GetStoreInfoRequest {}, options.wait_for_server).await?;
        let target =
            Target { store_id: Some(store_id(&info.store_id)?), ..Target::clone(&first.target) };
        Ok(Self { target: Arc::new(target), ..first })
    }

    /// A first read. Unless it is to wait, it fails at once if no server answers.
    pub async fn greet<C: Call>(&self, message: C, waits: bool) -> Result<C::Reply> {
        let (deadline, has_answered) = (self.deadline(), self.find_leader().await);
        let call = Encoded::new(&message);
        let received = match self.attempt(&call, deadline).await {
            Err(error) if waits || has_answered || error.is_refusal() => {
                self.persist(&call, Some(error), deadline).await
            }
            received => received,
        };
        received.and_then(Reply::read).map_err(Error::of_read)
    }

    pub fn with_tenure(&self, tenure: Option<Arc<Tenure>>) -> Self {
        Self { tenure, ..self.clone() }
    }

    pub fn address(&self) -> &str {
        &self.route().address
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
        let message = format!("{} did not answer within {:?}", self.address(), self.timeout);
        Error::new(ErrorKind::Timeout, message)
    }

    pub async fn read<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await.map_err(Error::of_read)
    }

    /// `message` must carry a request id.
    pub async fn change<C: Call>(&self, message: C) -> Result<C::Reply> {
        self.call(&message, None, self.deadline()).await
    }

    pub fn route(&self) -> &Route {
        self.target.routes.current()
    }

    async fn find_leader(&self) -> bool {
        self.target.routes.find_leader(|| self.request(GetClusterRequest { only_self: true })).await
    }

    /// A reply that a follower has forwarded shows that there is a shorter way.
    pub fn note<T>(&self, reply: &Response<T>) {
        if reply.metadata().contains_key(FORWARDED_KEY) && self.target.routes.may_look_again() {
            let this = self.clone();
            self.spawn(async move {
                this.find_leader().await;
            });
        }
    }

    /// Gives up an exchange with a member if it takes long and another is found to lead.
    pub async fn unless_deposed<T>(
        &self,
        route: &Route,
        exchange: impl Future<Output = std::result::Result<T, Status>>,
    ) -> std::result::Result<T, Status> {
        if !self.target.routes.are_several() {
            return exchange.await;
        }
        let deposed = async {
            while self.route().number == route.number {
                sleep(SUSPICION).await;
                Box::pin(self.find_leader()).await;
            }
        };
        tokio::select! {
            biased;
            reply = exchange => reply,
            () = deposed => Err(Status::unavailable("it has stopped answering")),
        }
    }

    pub fn stream_place(&self) -> Option<OwnedSemaphorePermit> {
        self.target.pipelines.clone().try_acquire_owned().ok()
    }

    /// A request that only the known store will take.
    pub fn request<T>(&self, message: T) -> Request<T> {
        let mut request = Request::new(message);
        if let Some(id) = &self.target.store_id {
            request.metadata_mut().insert(STORE_ID_KEY, id.clone());
        }
        if let Some(value) = &self.target.authorization {
            request.metadata_mut().insert("authorization", value.clone());
        }
        request
    }

    async fn attempt(&self, call: &Encoded, deadline: Instant) -> Result<Received> {
        let route = self.route();
        let sent = call.send(route.channel.clone(), self.request(()));
        match timeout_at(deadline, self.unless_deposed(route, sent)).await {
            Ok(Ok(reply)) => {
                self.note(&reply);
                Ok(reply.into_inner())
            }
            Ok(Err(status)) => Err(Error::from_status(&status, &route.address)),
            Err(_) => Err(self.timed_out().in_doubt(true)),
        }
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
        mut failed: Option<Error>,
        deadline: Instant,
    ) -> Result<Received> {
        let (mut backoff, mut in_doubt) = (FIRST_BACKOFF, false);
        loop {
            let attempt = match failed.take() {
                Some(error) => Err(error),
                None => self.attempt(call, deadline).await,
            };
            let Err(mut error) = attempt else { return attempt };
            // Any other refusal by this store shows that it has no reply under the request id.
            use ErrorKind::{PermissionDenied, Unauthenticated, Unavailable, WrongStore};
            if matches!(error.kind(), Unavailable | WrongStore | Unauthenticated | PermissionDenied)
            {
                in_doubt |= error.may_have_applied();
                error = error.in_doubt(in_doubt);
            }
            // Jittered, so that many clients do not all return at the same moment.
            let pause = backoff.mul_f64(rand::random_range(0.5..=1.0));
            if error.kind() != ErrorKind::Unavailable || Instant::now() + pause >= deadline {
                self.tenure.iter().for_each(|tenure| tenure.note(&error));
                return Err(error);
            }
            sleep(pause).await;
            drop(timeout_at(deadline, Box::pin(self.find_leader())).await);
            backoff = MAX_BACKOFF.min(backoff * 2);
        }
    }
}
