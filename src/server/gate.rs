//! What every call passes before its handler: routing, authentication, the store check and the size
//! limits.

use std::time::Duration;

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use http::{Request, Response};
use http_body_util::{BodyExt, BodyStream, Full, StreamBody};
use hyper::body::Incoming;
use tokio::sync::watch;
use tonic::{Status, body::Body};
use tonic_health::{
    ServingStatus,
    pb::health_server::{self, HealthServer},
    server::{HealthReporter, HealthService},
};
use tower_service::Service as _;

use super::{
    Edge,
    access::{Credential, Peer},
    budget::{Budget, Charge, Inflow},
    service::Service,
    status::{explained, no_such_call, refuse},
};
use crate::{
    engine::{Failure, Queue},
    proto::{
        DESCRIPTORS, ErrorReason, STORE_ID_KEY,
        ledger_service_server::{LedgerServiceServer, SERVICE_NAME},
    },
    store::StoreId,
};

const MAX_MESSAGE_BYTES: usize = 4 << 20;
/// gRPC puts a flag and a length before each message.
const PREFIX_BYTES: usize = 5;
/// Health and reflection requests hold one name.
const MAX_STANDARD_MESSAGE_BYTES: usize = 4096;
const REQUEST_ARRIVAL_LIMIT: Duration = Duration::from_secs(30);

type Reply = Response<Body>;
type Standard = Box<
    dyn Fn(Request<Incoming>) -> tonic::codegen::BoxFuture<Reply, std::convert::Infallible>
        + Send
        + Sync,
>;

pub struct Routes {
    ledger: LedgerServiceServer<Service>,
    /// Health and reflection, by service name.
    standard: Vec<(&'static str, Standard)>,
    health: HealthReporter,
    store: String,
    pub edge: Edge,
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
        store: StoreId,
        edge: Edge,
        draining: watch::Receiver<()>,
    ) -> Self {
        let health = HealthReporter::new();
        health.set_service_status(SERVICE_NAME, ServingStatus::Serving).await;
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
        let ledger = LedgerServiceServer::new(Service::new(queue, edge.clone(), draining));
        Self { ledger, standard, health, store: store.to_string(), edge }
    }

    pub async fn stop_serving(&self) {
        for name in ["", SERVICE_NAME] {
            self.health.set_service_status(name, ServingStatus::NotServing).await;
        }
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
        let credential = is_guarded.then(|| Credential::of(request.headers(), peer));
        credential.iter().try_for_each(|credential| guard.caller(credential).map(drop))?;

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
        if request.headers().get(STORE_ID_KEY).is_some_and(|expected| *expected != self.store) {
            let message = format!(
                "this address now serves store {}, not the one the client knew; check the \
                 server's data folder, and connect again only if the change was intended",
                self.store
            );
            return Err(refuse(ErrorReason::WrongStore, message));
        }

        let (mut head, body) = request.into_parts();
        credential.map(|credential| head.extensions.insert(credential));
        let mut charge = budget.charge();
        let body = if head.uri.path().ends_with("/Pipeline") {
            let inflow = Inflow::new(budget);
            head.extensions.insert(inflow.clone());
            Body::new(StreamBody::new(BodyStream::new(body).map(move |frame| {
                let frame = frame.map_err(broke_off)?;
                inflow.admit(frame.data_ref().map_or(0, Bytes::len))?;
                Ok::<_, Status>(frame)
            })))
        } else {
            let arrival = tokio::time::timeout(REQUEST_ARRIVAL_LIMIT, receive(body, &mut charge));
            let too_slow = |_| Failure::Overloaded("the request came too slowly");
            Body::new(Full::new(arrival.await.map_err(too_slow)??))
        };
        let Ok(reply) = self.ledger.clone().call(Request::from_parts(head, body)).await;
        // A status among the headers is a refusal, which tonic may have made by itself.
        Status::from_header_map(reply.headers()).map_or(Ok(reply), |status| Err(explained(status)))
    }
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
