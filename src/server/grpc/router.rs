//! What every call passes before its handler: the checks of its head, routing, authentication, its
//! deadline, the store check, the size limits and, in a cluster, the way to the leader.

use std::{
    convert::Infallible,
    io,
    pin::pin,
    sync::{Arc, OnceLock},
    time::Duration,
};

use futures_util::TryStreamExt;
use http::{HeaderName, Request, Response, StatusCode, request::Parts};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use tokio::{
    sync::watch,
    time::{Instant, sleep_until, timeout, timeout_at},
};
use tonic::{Status, body::Body, codec::CompressionEncoding};
use tonic_health::{
    ServingStatus,
    pb::health_server::{self, HealthServer},
    server::{HealthReporter, HealthService},
};
use tower_service::Service as _;

use super::{
    members::{self, Members},
    service::{Incoming, Payload, Service},
};
use crate::{
    cluster::{
        Leader,
        wire::member_service_server::{self, MemberServiceServer},
    },
    engine::{Engine, Failure, Origin},
    proto::{DESCRIPTORS, ErrorReason, FORWARDED_KEY, SERVICE_NAME, STORE_ID_KEY},
    server::{
        ServerContext,
        access::{AuthContext, Caller, Credential, Permission},
        descriptors::Shares,
        forward::{CONNECTION_KEY, Forwarder},
        messages::status::{no_such_call, reason_of, refuse},
        mode::Mode,
        transport::{Connection, Content, Inbound, Message, grpc},
    },
};

/// A member holds a call this long for a leader to appear.
const LEADER_WAIT: Duration = Duration::from_secs(3);
/// The shortest pause between two tries of a held call.
const LEADER_RETRY: Duration = Duration::from_millis(50);
/// Health and reflection requests hold one name.
const MAX_STANDARD_MESSAGE_BYTES: usize = 4096;

static FORWARDED: HeaderName = HeaderName::from_static(FORWARDED_KEY);
static STORE_ID: HeaderName = HeaderName::from_static(STORE_ID_KEY);

type Reply = Response<Content>;
type Standard = Box<
    dyn Fn(Request<Body>) -> tonic::codegen::BoxFuture<Response<Body>, Infallible> + Send + Sync,
>;

pub struct Router {
    ledger: Arc<Service>,
    /// Health and reflection, by service name.
    standard: Vec<(&'static str, Standard)>,
    health: HealthReporter,
    mode: Mode,
    store: OnceLock<String>,
    member: Option<(MemberServiceServer<Members>, Forwarder)>,
    pub context: ServerContext,
}

/// The generated servers share their methods, but no trait that has them.
macro_rules! standard {
    ($server:expr) => {{
        fn name<S: tonic::server::NamedService>(_: &S) -> &'static str {
            S::NAME
        }
        let server = $server
            .accept_compressed(CompressionEncoding::Gzip)
            .max_decoding_message_size(MAX_STANDARD_MESSAGE_BYTES);
        (name(&server), Box::new(move |request| server.clone().call(request)) as Standard)
    }};
}

impl Router {
    pub fn new(
        engine: Engine,
        mode: Mode,
        context: ServerContext,
        (draining, shares): (watch::Receiver<()>, Shares),
    ) -> io::Result<Self> {
        let health = HealthReporter::new();

        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
        };
        let built_in = "the descriptors are built into the program";
        let standard = vec![
            standard!(HealthServer::new(HealthService::from_health_reporter(health.clone()))),
            standard!(reflection().build_v1().expect(built_in)),
            standard!(reflection().build_v1alpha().expect(built_in)),
        ];
        let member = mode.cluster().map(|it| {
            (members::service(it.clone()), Forwarder::new(it.clone(), draining.clone(), shares))
        });
        let ledger =
            Arc::new(Service::new(engine, mode.clone(), context.metrics.clone(), draining)?);
        let store = OnceLock::new();
        Ok(Self { ledger, standard, health, mode, store, member, context })
    }

    pub fn is_member(&self) -> bool {
        self.member.is_some()
    }

    pub async fn set_serving(&self, is_serving: bool) {
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for name in ["", SERVICE_NAME] {
            self.health.set_service_status(name, status).await;
        }
    }

    /// Keeps a member's health in step with its having a leader.
    pub async fn track_health(&self) -> Infallible {
        if let Some(mut leaders) = self.mode.cluster().map(|cluster| cluster.leader()) {
            leaders.mark_changed();
            while leaders.changed().await.is_ok() {
                let has_leader = *leaders.borrow() != Leader::None;
                self.set_serving(has_leader).await;
            }
        }
        std::future::pending().await
    }

    pub async fn call(&self, head: &Parts, body: Inbound, connection: &Arc<Connection>) -> Reply {
        let (code, reply) = match grpc::check_head(head) {
            Ok(()) => (StatusCode::OK, self.within_deadline(head, body, connection).await),
            Err((code, status)) => (code, Err(status)),
        };
        let mut reply = reply.unwrap_or_else(|status| {
            self.context.metrics.count_refusal(&status, Some(connection.peer.address));
            status.into_http().map(Content::Frames)
        });
        grpc::complete(&mut reply, code, &head.headers);
        reply
    }

    async fn within_deadline(
        &self,
        head: &Parts,
        body: Inbound,
        connection: &Arc<Connection>,
    ) -> Result<Reply, Status> {
        let deadline = grpc::deadline(&head.headers)?;
        let routed = pin!(self.route(head, body, connection, deadline));
        let Some(deadline) = deadline else { return routed.await };
        let reply = timeout_at(deadline, routed).await.map_err(|_| Failure::Expired)??;
        let expired = async move {
            sleep_until(deadline).await;
            Failure::Expired.into()
        };
        Ok(reply.map(|content| content.until(expired)))
    }

    /// The rarer ways are boxed, so that a single server's calls do not pay for their size.
    async fn route(
        &self,
        head: &Parts,
        mut body: Inbound,
        connection: &Arc<Connection>,
        deadline: Option<Instant>,
    ) -> Result<Reply, Status> {
        let ((service, name), peer) = (names(head), &connection.peer);
        if peer.lacks_tls {
            let message = "this server speaks only TLS; connect with that, as with --tls-ca";
            return Err(refuse(ErrorReason::Unauthenticated, message));
        }
        // Before any of the request is read. Probes carry no credentials.
        let authenticator = &self.context.authenticator;
        let needs_credential =
            authenticator.authenticates() && service != health_server::SERVICE_NAME;
        let credential = needs_credential.then(|| Credential::of_call(&head.headers, peer));
        let caller =
            credential.as_ref().map(|credential| authenticator.caller(credential)).transpose()?;

        if service == member_service_server::SERVICE_NAME {
            if let Some(caller) = &caller {
                caller.require(Permission::Member)?;
            }
            return Box::pin(self.serve_member(head, body, connection)).await;
        }
        connection.admit_client()?;
        if service != SERVICE_NAME {
            return Box::pin(self.serve_standard(head, body, connection)).await;
        }

        let method = self.ledger.method(name).ok_or_else(no_such_call)?;
        method.metrics.count.inc();
        let _timer = (!method.has_streamed_reply).then(|| method.metrics.timer());
        self.check_store(head)?;
        if connection.budget.is_behind() && !method.is_renewal() {
            return Err(Failure::UNREAD.into());
        }
        let origin = origin(head, connection, caller.as_deref(), deadline);
        let (encoding, mut charge) = (grpc::encoding(&head.headers)?, connection.budget.charge());
        let payload = if method.has_streamed_request() {
            Payload::Stream(Some(body.buffered(connection.stream_budget.charge())), encoding)
        } else {
            let message = Message::only(body.whole(&mut charge).await?, encoding)?;
            let decoder = &self.ledger.context.decoder;
            Payload::Whole(decoder.inflate(origin.connection, message, &mut charge).await?)
        };
        let auth = AuthContext::new(authenticator, credential.unwrap_or_default());
        let mut call =
            Incoming { method, head, payload, origin, budget: &connection.stream_budget };
        match &self.member {
            Some((_, forwarder)) if name != "GetCluster" => {
                Box::pin(self.serve_at_leader(forwarder, call, auth)).await
            }
            _ => self.ledger.call(&mut call, auth).await,
        }
    }

    async fn serve_member(
        &self,
        head: &Parts,
        body: Inbound,
        connection: &Arc<Connection>,
    ) -> Result<Reply, Status> {
        let raft_server = &self.mode.require_cluster()?.raft_server;
        connection.admit_member();
        let mut members = self.member.as_ref().ok_or_else(no_such_call)?.0.clone();
        let (_under_way, body) = match names(head).1 {
            "Append" | "Install" => {
                let (arrival, body) = raft_server.begin_call(body);
                (Some(arrival), body)
            }
            _ => (None, Body::new(body)),
        };
        let Ok(reply) = members.call(Request::from_parts(head.clone(), body)).await;
        Ok(reply.map(Content::Frames))
    }

    async fn serve_standard(
        &self,
        head: &Parts,
        body: Inbound,
        connection: &Arc<Connection>,
    ) -> Result<Reply, Status> {
        let found = self.standard.iter().find(|(name, _)| *name == names(head).0);
        let (serve, slot) = (&found.ok_or_else(no_such_call)?.1, connection.standard_call()?);
        let body =
            StreamBody::new(body.buffered(connection.stream_budget.charge()).map_ok(Frame::data));
        let Ok(reply) = serve(Request::from_parts(head.clone(), Body::new(body))).await;
        let hold = move |frame| {
            let _until_the_reply_ends = &slot;
            frame
        };
        Ok(unless_refused(reply)?.map(|body| Content::Frames(Body::new(body.map_frame(hold)))))
    }

    /// Refuses a call that expects another store, or that a member of another cluster has forwarded.
    fn check_store(&self, head: &Parts) -> Result<(), Status> {
        let Some(own) = self.mode.store_id() else { return Ok(()) };
        let own = self.store.get_or_init(|| own.to_string());
        if grpc::find(&head.headers, &FORWARDED).is_some_and(|cluster| cluster != own) {
            return Err(Failure::NoLeader.into());
        }
        if grpc::find(&head.headers, &STORE_ID).is_some_and(|expected| expected != own) {
            let message = format!(
                "this address now serves store {own}, not the one the client knew; check the \
                 server's data folder, and connect again only if the change was intended"
            );
            return Err(refuse(ErrorReason::WrongStore, message));
        }
        Ok(())
    }

    /// A call is forwarded only once, and it is the first member that holds it through an election.
    async fn serve_at_leader(
        &self,
        forwarder: &Forwarder,
        mut call: Incoming<'_>,
        auth: AuthContext,
    ) -> Result<Reply, Status> {
        let (mut leaders, start) = (forwarder.cluster.leader(), Instant::now());
        let is_forwarded = grpc::find(&call.head.headers, &FORWARDED).is_some();
        loop {
            let leader = *leaders.borrow_and_update();
            let reply = match leader {
                Leader::Here { .. } => match self.check_store(call.head) {
                    Ok(()) => self.ledger.call(&mut call, auth.clone()).await,
                    Err(status) => Err(status),
                },
                Leader::There(id) if !is_forwarded => {
                    Box::pin(forwarder.send(id, &mut call, auth.clone()))
                        .await
                        .and_then(unless_refused)
                }
                _ => Err(Failure::NoLeader.into()),
            };
            let is_unserved =
                reply.as_ref().is_err_and(|it| reason_of(it) == Some(ErrorReason::NoLeader));
            let may_repeat =
                is_unserved && !is_forwarded && !matches!(call.payload, Payload::Stream(None, _));
            // A leader that has handed over passes on the calls that it held, while it drains.
            let is_leaving = forwarder.is_draining() && *leaders.borrow() == leader;
            if !may_repeat || start.elapsed() >= LEADER_WAIT || is_leaving {
                return reply;
            }
            // Thousands of held calls that kept trying would slow the election down.
            drop(
                timeout(start.elapsed().clamp(LEADER_RETRY, LEADER_WAIT / 4), leaders.changed())
                    .await,
            );
        }
    }
}

/// The service and the call that a request's path names.
fn names(head: &Parts) -> (&str, &str) {
    head.uri.path().strip_prefix('/').and_then(|path| path.split_once('/')).unwrap_or_default()
}

fn origin(
    head: &Parts,
    connection: &Arc<Connection>,
    caller: Option<&Caller>,
    deadline: Option<Instant>,
) -> Origin {
    let id = match grpc::find(&head.headers, &FORWARDED).map(|_| head.headers.get(CONNECTION_KEY)) {
        None => (connection.id, None),
        // A follower's links are many, and each carries many callers.
        Some(Some(own)) => (0, Some(own.as_bytes())),
        // A member of release 0.1 does not tell its callers apart.
        Some(None) => (Connection::new_id(), None),
    };
    let caller = caller.and_then(|caller| caller.name.as_deref());
    Origin::new(id, caller, deadline, connection.clone())
}

/// A status among the headers is a refusal, and has no body.
fn unless_refused<T>(reply: Response<T>) -> Result<Response<T>, Status> {
    Status::from_header_map(reply.headers()).map_or(Ok(reply), Err)
}
