//! Passing a call to the leader as it came, in its caller's name.

mod links;

use std::{
    future::poll_fn,
    sync::{Arc, Mutex},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue, Request, Response, header, request::Parts};
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::Frame;
use tokio::{sync::watch, time::Instant};
use tonic::{Status, body::Body};
use tower_service::Service;

use self::links::Links;
use super::{
    access::{AuthContext, CALLER_KEY},
    descriptors::Shares,
    grpc::service::{Incoming, Payload},
    messages::status::{reason_of, refuse},
    slots::Slots,
    transport::{Content, Message, UNCOUNTED_BYTES, grpc},
};
use crate::{
    cluster::{Cluster, Leader, PeerChannel, PeerConnection},
    engine::Failure,
    proto::{ErrorReason, FORWARDED_KEY, STORE_ID_KEY},
    sync::lock,
};

/// The metadata key under which a member tells a caller's connection from its others.
pub const CONNECTION_KEY: &str = "trove-connection";
/// A pipeline's unread replies can be tiny frames, which take 30 times what the window counts.
const PIPELINE_WINDOW_BYTES: u32 = 64 << 10;

const RECHECK_EVERY: Duration = Duration::from_millis(250);
/// A leader that hands over has answered its calls, but the answers can come after the news.
const DEPOSED_GRACE: Duration = Duration::from_millis(50);

pub struct Forwarder {
    pub cluster: Arc<Cluster>,
    links: Mutex<Links>,
    /// Each has a connection of its own, so that one whose reader stalls holds up no other.
    streams: Slots,
    draining: watch::Receiver<()>,
}

impl Forwarder {
    pub fn new(cluster: Arc<Cluster>, draining: watch::Receiver<()>, shares: Shares) -> Self {
        let links = Mutex::new(Links::new(shares.links));
        Self { cluster, links, streams: Slots::new(shares.forwarded_streams), draining }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.has_changed().is_err()
    }

    /// Fails with `NoLeader` only if nothing has been done.
    pub async fn send(
        &self,
        leader: u64,
        call: &mut Incoming<'_>,
        auth: AuthContext,
    ) -> Result<Response<Content>, Status> {
        let mut reply = match (&call.payload, call.method.has_streamed_reply) {
            (Payload::Whole(message), false) => {
                self.send_unary(leader, call, Message::framed(message), &auth).await?
            }
            _ => self.send_streamed(leader, call, auth).await?,
        };
        reply
            .headers_mut()
            .insert(const { HeaderName::from_static(FORWARDED_KEY) }, HeaderValue::from(leader));
        Ok(reply)
    }

    async fn send_unary(
        &self,
        leader: u64,
        call: &Incoming<'_>,
        message: Bytes,
        auth: &AuthContext,
    ) -> Result<Response<Content>, Status> {
        let (link, room) = {
            let mut links = lock(&self.links);
            links.take(leader, message.len(), || self.cluster.connect(leader))?
        };
        let mut open = link.open().map_err(|_| Failure::NoLeader)?;
        let mut request = self.request(call, Body::new(Full::new(message)), &open, auth)?;
        if call.method.is_renewal() {
            request.headers_mut().remove(&grpc::TIMEOUT_KEY);
        }
        let exchange = async move {
            let _until_the_reply_has_come = room;
            // All of it, so that a caller that does not read leaves nothing on the shared link.
            let (head, body) = exchange(&mut open, request).await?.into_parts();
            Ok((head, body.collect().await.map_err(|_| Failure::LeaderLost)?))
        };
        let exchange = match call.method.is_renewal() {
            // It reaches the leader even if its caller has given up.
            true => {
                tokio::spawn(exchange).map(|it| it.unwrap_or(Err(Failure::Stopping))).left_future()
            }
            false => exchange.right_future(),
        };
        let (head, whole) = self.unless_deposed(leader, &link, call, exchange).await?;
        let refusal = Status::from_header_map(&head.headers);
        if refusal.is_some_and(|it| reason_of(&it) == Some(ErrorReason::NoLeader)) {
            // The leader's name may have led to another server when the link was made.
            link.failed();
        }
        let (trailers, data) = (whole.trailers().cloned(), whole.to_bytes());
        if data.len() > UNCOUNTED_BYTES && call.origin.is_behind() {
            let message = "this connection has left too many replies unread, so this one was \
                           dropped; try again with the same request id";
            return Err(refuse(ErrorReason::ReplyDropped, message));
        }
        let content = match trailers {
            Some(it) if it.get(Status::GRPC_STATUS).is_some_and(|it| it == "0") => {
                Content::Message(data)
            }
            _ => {
                let frames = [Frame::data(data)].into_iter().chain(trailers.map(Frame::trailers));
                Content::of_frames(stream::iter(frames))
            }
        };
        Ok(Response::from_parts(head, content))
    }

    async fn send_streamed(
        &self,
        leader: u64,
        call: &mut Incoming<'_>,
        auth: AuthContext,
    ) -> Result<Response<Content>, Status> {
        let slot = self.streams.try_take(call.origin.connection);
        let slot = slot.ok_or(Failure::Overloaded("too many streams are being forwarded"))?;
        let mut link = self.cluster.connect(leader).ok_or(Failure::NoLeader)?;
        let body = match &mut call.payload {
            Payload::Whole(message) => Body::new(Full::new(Message::framed(message))),
            Payload::Stream(bytes, _) => {
                link.window = Some(PIPELINE_WINDOW_BYTES);
                Body::new(StreamBody::new(
                    bytes.take().ok_or(Failure::NoLeader)?.map_ok(Frame::data),
                ))
            }
        };
        let mut open = link.open().map_err(|_| Failure::NoLeader)?;
        let request = self.request(call, body, &open, &auth)?;
        let reply = self.unless_deposed(leader, &link, call, exchange(&mut open, request)).await?;

        let (deposed, mut draining) = (self.deposed(leader), self.draining.clone());
        let cut = async move {
            let _until_the_stream_ends = (slot, open);
            // The leader sees only the caller's name, which a change of its credentials leaves as it is.
            let revoked = async {
                loop {
                    tokio::time::sleep(RECHECK_EVERY).await;
                    if let Err(status) = auth.caller() {
                        return status;
                    }
                }
            };
            tokio::select! {
                () = deposed => Failure::LeaderLost.into(),
                _ = draining.changed() => Failure::Stopping.into(),
                status = revoked => status,
            }
        };
        Ok(reply.map(|body| Content::Frames(body).until(cut)))
    }

    fn request(
        &self,
        call: &Incoming<'_>,
        body: Body,
        open: &PeerChannel,
        auth: &AuthContext,
    ) -> Result<Request<Body>, Status> {
        let (mut request, Parts { method, uri, headers: given, .. }) =
            (Request::new(body), call.head);
        (*request.method_mut(), *request.uri_mut()) = (method.clone(), uri.clone());
        let headers = request.headers_mut();
        // A whole message has been inflated.
        let encoding =
            matches!(call.payload, Payload::Stream(..)).then(|| grpc::ENCODING_KEY.clone());
        let store = const { HeaderName::from_static(STORE_ID_KEY) };
        for name in [header::CONTENT_TYPE, header::TE, store].into_iter().chain(encoding) {
            if let Some(value) = grpc::find(given, &name) {
                headers.insert(name, value.clone());
            }
        }
        if let Some(deadline) = call.origin.deadline {
            headers.insert(&grpc::TIMEOUT_KEY, grpc::timeout_value(deadline));
        }
        let value = |text: &[u8]| HeaderValue::from_bytes(text).map_err(|_| Failure::NoLeader);
        let cluster = self.cluster.id().unwrap_or_default().to_string();
        headers
            .insert(const { HeaderName::from_static(FORWARDED_KEY) }, value(cluster.as_bytes())?);
        headers.insert(
            const { HeaderName::from_static(CONNECTION_KEY) },
            call.origin.connection.into(),
        );
        if let Some(name) = &auth.caller()?.name {
            headers.insert(CALLER_KEY, value(name.as_bytes())?);
            if let Some(own) = &open.authorization {
                headers.insert(header::AUTHORIZATION, value(own.as_bytes())?);
            }
        }
        Ok(request)
    }

    fn deposed(&self, leader: u64) -> impl Future<Output = ()> + use<> {
        let mut leaders = self.cluster.leader();
        async move { drop(leaders.wait_for(|&now| now != Leader::There(leader)).await) }
    }

    async fn unless_deposed<T>(
        &self,
        leader: u64,
        link: &PeerConnection,
        call: &Incoming<'_>,
        exchange: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let (start, deadline) = (Instant::now(), call.origin.deadline);
        let bytes = if let Payload::Whole(message) = &call.payload { message.len() } else { 0 };
        let reply = tokio::select! {
            biased;
            reply = exchange => reply,
            () = self.deposed(leader).then(|()| tokio::time::sleep(DEPOSED_GRACE)) => Err(Failure::LeaderLost),
        };
        // The channel gives up at the deadline too, which says nothing against the link.
        if reply.is_err() && deadline.is_some_and(|it| it <= Instant::now()) {
            return Err(Failure::Expired);
        }
        if reply.is_err() {
            link.failed_to_send(bytes, start.elapsed());
        }
        reply
    }
}

async fn exchange(
    open: &mut PeerChannel,
    request: Request<Body>,
) -> Result<Response<Body>, Failure> {
    poll_fn(|context| open.channel.poll_ready(context)).await.map_err(|_| Failure::NoLeader)?;
    open.channel.call(request).await.map_err(|error| lost(&error))
}

fn lost(error: &tonic::transport::Error) -> Failure {
    let mut causes =
        std::iter::successors(Some(error as &dyn std::error::Error), |&it| it.source());
    if causes.any(|cause| cause.is::<tonic::ConnectError>()) {
        Failure::NoLeader
    } else {
        Failure::LeaderLost
    }
}
