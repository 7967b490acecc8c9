//! Passing a call to the leader as it came, in its caller's name.

use std::{
    collections::HashSet,
    future::poll_fn,
    sync::{Arc, Mutex, PoisonError},
    time::Duration,
};

use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Request, Response, header, request::Parts};
use http_body_util::{BodyExt, BodyStream, StreamBody};
use hyper::body::Frame;
use tokio::sync::{Semaphore, watch};
use tonic::{Status, body::Body};
use tower_service::Service;

use super::access::Pass;
use crate::{
    cluster::{Cluster, Leader, Line, MAX_MEMBERS},
    engine::Failure,
    proto::{FORWARDED_KEY, STORE_ID_KEY, methods},
};

/// The metadata key under which a member names the caller that it has authenticated.
pub const CALLER_KEY: &str = "trove-caller";
/// Each has a connection of its own, so that one whose reader stalls holds up no other.
const MAX_STREAMS: usize = 256;
/// The most connections that a member opens.
pub const MAX_CONNECTIONS: usize = MAX_STREAMS + 4 * MAX_MEMBERS;

const RECHECK_EVERY: Duration = Duration::from_millis(250);

pub struct Forwarder {
    pub cluster: Arc<Cluster>,
    /// To the last leader, for all calls that are not streams.
    shared: Mutex<Option<(u64, Arc<Line>)>>,
    streaming_calls: HashSet<String>,
    streams: Arc<Semaphore>,
    draining: watch::Receiver<()>,
}

impl Forwarder {
    pub fn new(cluster: Arc<Cluster>, draining: watch::Receiver<()>) -> Self {
        let streaming = methods().filter(|method| method.server_streaming());
        Self {
            cluster,
            shared: Mutex::default(),
            streaming_calls: streaming.map(|method| method.name().into()).collect(),
            streams: Arc::new(Semaphore::new(MAX_STREAMS)),
            draining,
        }
    }

    pub fn is_draining(&self) -> bool {
        self.draining.has_changed().is_err()
    }

    fn line(&self, leader: u64, is_shared: bool) -> Option<Arc<Line>> {
        let mut shared = self.shared.lock().unwrap_or_else(PoisonError::into_inner);
        match &*shared {
            _ if !is_shared => self.cluster.line(leader).map(Arc::new),
            Some((id, line)) if *id == leader => Some(line.clone()),
            _ => Some(shared.insert((leader, Arc::new(self.cluster.line(leader)?))).1.clone()),
        }
    }

    /// Fails with `NoLeader` only if nothing has been done.
    pub async fn send(
        &self,
        leader: u64,
        (head, body): (&Parts, Body),
        pass: Pass,
    ) -> Result<Response<Body>, Status> {
        let is_stream =
            head.uri.path().rsplit('/').next().is_some_and(|it| self.streaming_calls.contains(it));
        let place = is_stream.then(|| self.streams.clone().try_acquire_owned()).transpose();
        let place =
            place.map_err(|_| Failure::Overloaded("too many streams are being forwarded"))?;
        let line = self.line(leader, !is_stream).ok_or(Failure::NoLeader)?;
        let mut open = line.open().map_err(|_| Failure::NoLeader)?;

        let mut request = Request::new(body);
        (*request.method_mut(), *request.uri_mut()) = (head.method.clone(), head.uri.clone());
        let headers = request.headers_mut();
        for name in ["content-type", "te", "grpc-encoding", STORE_ID_KEY] {
            head.headers.get(name).map(|value| headers.insert(name, value.clone()));
        }
        let value = |text: &[u8]| HeaderValue::from_bytes(text).map_err(|_| Failure::NoLeader);
        headers.insert(
            FORWARDED_KEY,
            value(self.cluster.id().unwrap_or_default().to_string().as_bytes())?,
        );
        if let Some(name) = &pass.caller()?.name {
            let own = &open.authorization;
            headers.insert(CALLER_KEY, value(name.as_bytes())?);
            headers.extend(
                own.as_ref()
                    .map(|it| value(it.as_bytes()))
                    .transpose()?
                    .map(|it| (header::AUTHORIZATION, it)),
            );
        }

        let mut leaders = self.cluster.leader();
        let mut deposed =
            Box::pin(
                async move { drop(leaders.wait_for(|&now| now != Leader::There(leader)).await) },
            );
        let exchange = async {
            poll_fn(|context| open.channel.poll_ready(context))
                .await
                .map_err(|_| Failure::NoLeader)?;
            let reply = open.channel.call(request).await.map_err(|error| lost(&error))?;
            if is_stream {
                return Ok(reply);
            }
            // All of it, so that a caller that does not read leaves nothing on the shared connection.
            let (head, body) = reply.into_parts();
            let whole = body.collect().await.map_err(|_| Failure::LeaderLost)?;
            Ok(Response::from_parts(head, Body::new(whole)))
        };
        let reply = tokio::select! {
            biased;
            reply = exchange => reply,
            () = &mut deposed => Err(Failure::LeaderLost),
        };
        let mut reply = reply.inspect_err(|_| line.failed())?;
        reply.headers_mut().insert(FORWARDED_KEY, HeaderValue::from(leader));
        if !is_stream {
            return Ok(reply);
        }

        let mut draining = self.draining.clone();
        let cut = Box::pin(async move {
            let _until_the_stream_ends = (place, open);
            // The leader sees only the caller's name, which a change of its credentials leaves as it is.
            let revoked = async {
                loop {
                    tokio::time::sleep(RECHECK_EVERY).await;
                    if let Err(status) = pass.caller() {
                        return status;
                    }
                }
            };
            tokio::select! {
                () = deposed => Failure::LeaderLost.into(),
                _ = draining.changed() => Failure::Stopping.into(),
                status = revoked => status,
            }
        });
        Ok(reply.map(|body| until(body, cut)))
    }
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

/// The same stream, which ends with a status of ours if it breaks or is `cut`.
fn until(body: Body, cut: impl Future<Output = Status> + Send + Unpin + 'static) -> Body {
    let frames = stream::unfold(Some((BodyStream::new(body), cut)), async |state| {
        let (mut frames, mut cut) = state?;
        let status = tokio::select! {
            biased;
            status = &mut cut => status,
            frame = frames.next() => match frame? {
                Ok(frame) => return Some((frame, Some((frames, cut)))),
                Err(_) => Failure::LeaderLost.into(),
            },
        };
        let mut trailers = HeaderMap::new();
        status.add_header(&mut trailers).ok()?;
        Some((Frame::trailers(trailers), None))
    });
    Body::new(StreamBody::new(frames.map(Ok::<_, Status>)))
}
