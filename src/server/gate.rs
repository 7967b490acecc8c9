//! What every call passes before its handler: routing, authentication, the store check, the size
//! limits and, in a cluster, the way to the leader.

use std::{
    convert::Infallible,
    sync::{Arc, OnceLock},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use http::{Request, Response, request::Parts};
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::Incoming;
use tokio::{
    sync::watch,
    time::{Instant, timeout},
};
use tonic::{Status, body::Body};
use tonic_health::{
    ServingStatus,
    pb::health_server::{self, HealthServer},
    server::{HealthReporter, HealthService},
};
use tower_service::Service as _;

use super::{
    Edge,
    access::{Credential, Need, Pass, Peer},
    budget::{Budget, Charge, Inflow},
    forward::Forwarder,
    members::{self, Members, Standing},
    service::Service,
    status::{explained, no_such_call, reason_of, refuse},
};
use crate::{
    cluster::{
        Leader,
        wire::member_service_server::{self, MemberServiceServer},
    },
    engine::{Failure, Queue},
    proto::{DESCRIPTORS, ErrorReason, FORWARDED_KEY, SERVICE_NAME, STORE_ID_KEY},
};

/// A member holds a call this long for a leader to appear, and tries again this often.
const LEADER_WAIT: Duration = Duration::from_secs(3);
const LEADER_RETRY: Duration = Duration::from_millis(50);
const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// gRPC puts a flag and a length before each message.
const PREFIX_BYTES: usize = 5;
/// Health and reflection requests hold one name.
const MAX_STANDARD_MESSAGE_BYTES: usize = 4096;
const REQUEST_ARRIVAL_LIMIT: Duration = Duration::from_secs(30);

type Reply = Response<Body>;
type Standard =
    Box<dyn Fn(Request<Incoming>) -> tonic::codegen::BoxFuture<Reply, Infallible> + Send + Sync>;

pub struct Routes {
    ledger: Arc<Service>,
    /// Health and reflection, by service name.
    standard: Vec<(&'static str, Standard)>,
    health: HealthReporter,
    standing: Standing,
    store: OnceLock<String>,
    member: Option<(MemberServiceServer<Members>, Forwarder)>,
    pub edge: Edge,
}

/// A request's messages. Only a whole one can be sent a second time.
enum Payload {
    Whole(Bytes),
    Stream(Option<Incoming>),
}

/// The generated servers share their methods, but no trait that has them.
macro_rules! standard {
    ($server:expr) => {{
        fn name<S: tonic::server::NamedService>(_: &S) -> &'static str {
            S::NAME
        }
        let server = $server.max_decoding_message_size(MAX_STANDARD_MESSAGE_BYTES);
        (name(&server), Box::new(move |request| server.clone().call(request)) as Standard)
    }};
}

impl Routes {
    pub async fn new(
        queue: Queue,
        standing: Standing,
        edge: Edge,
        draining: watch::Receiver<()>,
    ) -> Self {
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
        let member = standing
            .cluster()
            .map(|it| (members::service(it.clone()), Forwarder::new(it.clone(), draining.clone())));
        let ledger = Arc::new(Service::new(queue, standing.clone(), edge.clone(), draining));
        let routes =
            Self { ledger, standard, health, standing, store: OnceLock::new(), member, edge };
        routes.set_serving(routes.member.is_none()).await;
        routes
    }

    pub async fn set_serving(&self, is_serving: bool) {
        let status = if is_serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for name in ["", SERVICE_NAME] {
            self.health.set_service_status(name, status).await;
        }
    }

    /// Keeps a member's health in step with its having a leader.
    pub async fn track_health(&self) -> Infallible {
        if let Some(mut leaders) = self.standing.cluster().map(|cluster| cluster.leader()) {
            leaders.mark_changed();
            while leaders.changed().await.is_ok() {
                let has_leader = *leaders.borrow() != Leader::None;
                self.set_serving(has_leader).await;
            }
        }
        std::future::pending().await
    }

    pub async fn call(&self, request: Request<Incoming>, budget: Budget, peer: &Peer) -> Reply {
        match self.route(request, &budget, peer).await {
            Ok(reply) => reply.map(|body| {
                Body::new(body.map_frame(move |frame| frame.map_data(|data| budget.track(data))))
            }),
            Err(status) => {
                self.edge.meters.count_refusal(&status, Some(peer.address));
                status.into_http()
            }
        }
    }

    async fn route(
        &self,
        request: Request<Incoming>,
        budget: &Budget,
        peer: &Peer,
    ) -> Result<Reply, Status> {
        let path = request.uri().path().strip_prefix('/').and_then(|path| path.split_once('/'));
        let (service, call) = path.unwrap_or_default();
        if peer.lacks_tls {
            let message = "this server speaks only TLS; connect with that, as with --tls-ca";
            return Err(refuse(ErrorReason::Unauthenticated, message));
        }
        // Before any of the request is read. Probes carry no credentials.
        let guard = &self.edge.guard;
        let is_guarded = guard.authenticates() && service != health_server::SERVICE_NAME;
        let credential = is_guarded.then(|| Credential::of_call(request.headers(), peer));
        let caller = credential.as_ref().map(|credential| guard.caller(credential)).transpose()?;

        if service == member_service_server::SERVICE_NAME {
            caller.iter().try_for_each(|caller| caller.require(Need::Member))?;
            self.standing.require_cluster()?;
            budget.admit_member();
            let Ok(reply) =
                self.member.as_ref().ok_or_else(no_such_call)?.0.clone().call(request).await;
            return Ok(reply);
        }

        budget.admit_client()?;
        if service != SERVICE_NAME {
            let found = self.standard.iter().find(|(name, _)| *name == service);
            let serve = &found.ok_or_else(no_such_call)?.1;
            let place = budget.standard_call()?;
            let Ok(reply) = serve(request).await;
            let hold = move |frame| {
                let _until_the_reply_ends = &place;
                frame
            };
            return Ok(reply.map(|body| Body::new(body.map_frame(hold))));
        }
        self.edge.meters.count_call(call);
        let (is_stream, is_local) = (call == "Pipeline", call == "GetCluster");
        let (mut head, body) = request.into_parts();
        self.check_store(&head)?;
        credential.map(|credential| head.extensions.insert(credential));
        let mut charge = budget.charge();
        let mut payload = if is_stream {
            Payload::Stream(Some(body))
        } else {
            let arrival = timeout(REQUEST_ARRIVAL_LIMIT, receive(body, &mut charge));
            let too_slow = |_| Failure::Overloaded("the request came too slowly");
            Payload::Whole(arrival.await.map_err(too_slow)??)
        };
        match &self.member {
            // Boxed, so that a single server's calls do not pay for its size.
            Some((_, forwarder)) if !is_local => {
                Box::pin(self.serve_at_leader(forwarder, head, payload, budget)).await
            }
            _ => self.serve(head, &mut payload, budget).await,
        }
    }

    /// A forwarded call also names its member's cluster.
    fn check_store(&self, head: &Parts) -> Result<(), Status> {
        let Some(own) = self.standing.store_id() else { return Ok(()) };
        let own = self.store.get_or_init(|| own.to_string());
        if head.headers.get(FORWARDED_KEY).is_some_and(|cluster| cluster != own) {
            return Err(Failure::NoLeader.into());
        }
        if head.headers.get(STORE_ID_KEY).is_some_and(|expected| expected != own) {
            let message = format!(
                "this address now serves store {own}, not the one the client knew; check the \
                 server's data folder, and connect again only if the change was intended"
            );
            return Err(refuse(ErrorReason::WrongStore, message));
        }
        Ok(())
    }

    async fn serve(
        &self,
        mut head: Parts,
        payload: &mut Payload,
        budget: &Budget,
    ) -> Result<Reply, Status> {
        let body = match payload {
            Payload::Whole(bytes) => Body::new(Full::new(bytes.clone())),
            Payload::Stream(body) => {
                let (body, inflow) = (body.take().ok_or(Failure::NoLeader)?, Inflow::new(budget));
                head.extensions.insert(inflow.clone());
                Body::new(StreamBody::new(BodyStream::new(body).map(move |frame| {
                    let frame = frame.map_err(broke_off)?;
                    inflow.admit(frame.data_ref().map_or(0, Bytes::len))?;
                    Ok::<_, Status>(frame)
                })))
            }
        };
        unless_refused(self.ledger.call(Request::from_parts(head, body)).await)
    }

    /// A call is forwarded only once, and it is the first member that holds it through an election.
    async fn serve_at_leader(
        &self,
        forwarder: &Forwarder,
        head: Parts,
        mut payload: Payload,
        budget: &Budget,
    ) -> Result<Reply, Status> {
        let (mut leaders, start) = (forwarder.cluster.leader(), Instant::now());
        let is_forwarded = head.headers.contains_key(FORWARDED_KEY);
        loop {
            let leader = *leaders.borrow_and_update();
            let reply = match leader {
                Leader::Here { .. } => match self.check_store(&head) {
                    Ok(()) => self.serve(head.clone(), &mut payload, budget).await,
                    Err(status) => Err(status),
                },
                Leader::There(id) if !is_forwarded => {
                    let body = match &mut payload {
                        Payload::Whole(bytes) => Body::new(Full::new(bytes.clone())),
                        Payload::Stream(body) => Body::new(body.take().ok_or(Failure::NoLeader)?),
                    };
                    let pass = Pass::of(&self.edge.guard, &head.extensions);
                    forwarder.send(id, (&head, body), pass).await.and_then(unless_refused)
                }
                _ => Err(Failure::NoLeader.into()),
            };
            let is_unserved =
                reply.as_ref().is_err_and(|it| reason_of(it) == Some(ErrorReason::NoLeader));
            let may_repeat =
                is_unserved && !is_forwarded && !matches!(payload, Payload::Stream(None));
            if !may_repeat || start.elapsed() >= LEADER_WAIT || forwarder.is_draining() {
                return reply;
            }
            drop(timeout(LEADER_RETRY, leaders.changed()).await);
        }
    }
}

/// A status among the headers is a refusal, which tonic may have made by itself.
fn unless_refused(reply: Reply) -> Result<Reply, Status> {
    Status::from_header_map(reply.headers()).map_or(Ok(reply), |status| Err(explained(status)))
}

fn broke_off(_: hyper::Error) -> Status {
    Status::cancelled("the request broke off")
}

/// Takes in a whole request, so that its size is known before any work is done for it.
async fn receive(mut body: Incoming, charge: &mut Charge) -> Result<Bytes, Status> {
    let mut message = BytesMut::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(broke_off)?;
        let Some(data) = frame.data_ref() else { continue };
        charge.admit(data.len())?;
        message.extend_from_slice(data);
        if message.len() > PREFIX_BYTES + MAX_MESSAGE_BYTES {
            let size = u32::from_be_bytes([message[1], message[2], message[3], message[4]]);
            let message = format!("the request is {size} bytes, and the limit is 4 MiB; split it");
            return Err(refuse(ErrorReason::RequestTooLarge, message));
        }
    }
    Ok(message.freeze())
}
