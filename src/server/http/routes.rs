//! What each path of the HTTP port answers.

use std::{
    cmp::Reverse,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use http::{HeaderValue, Method, Response, StatusCode, header, request::Parts};
use http_body_util::Full;
use itertools::Itertools;
use serde_json::{Value, json};
use tokio::{
    sync::{Semaphore, SetOnce},
    time::timeout,
};
use tonic::{Code, Status};

use super::{exposition, map, overview::Overview};
use crate::{
    client::{ClusterStatus, OwnerInfo, Stats, StoreInfo},
    cluster::Leader,
    engine::{Engine, Failure, Origin, View, lower_priority},
    extent::Extent,
    json::{self, wide},
    ledger::{Ledger, LedgerTime},
    server::{
        ServerContext,
        access::{Caller, Credential, Peer, Permission},
        messages::{fields, replies},
        mode::Mode,
    },
    store::Progress,
    sync::lock,
};

/// How long the writer, or the map before this one, may take.
const WAIT_LIMIT: Duration = Duration::from_secs(5);
const SILENT_WRITER: Failure = Failure::Overloaded("its writer does not answer");
const MAX_OWNERS: usize = 100;
/// The page may load only its own two files, and call only its own server.
const CONTENT_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; \
    connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";
const TEXT: &str = "text/plain; charset=utf-8";

/// A content type and a body.
type Content = (&'static str, Bytes);

pub struct HttpService {
    pub(super) context: ServerContext,
    pub progress: Progress,
    is_open: AtomicBool,
    /// Set a moment after the store is open.
    mode: SetOnce<Mode>,
    /// Taken away when the server starts to stop, since the writer runs while any queue lives.
    engine: Mutex<Option<Engine>>,
    /// A map reads every extent, so they are made one at a time.
    mapping: Arc<Semaphore>,
}

fn json_content(value: &Value) -> Content {
    ("application/json", format!("{value}\n").into())
}

fn parameter(request: &Parts, name: &str) -> Option<String> {
    let mut pairs = form_urlencoded::parse(request.uri.query()?.as_bytes());
    pairs.find(|(key, _)| key == name).map(|(_, value)| value.into())
}

impl HttpService {
    pub fn new(context: ServerContext) -> Self {
        let (progress, is_open, mode, engine) = Default::default();
        Self { context, progress, is_open, mode, engine, mapping: Arc::new(Semaphore::new(1)) }
    }

    /// From now on requests wait for `start_reading`, as gRPC calls do, and are not told of a start.
    pub fn note_open(&self) {
        self.is_open.store(true, Relaxed);
    }

    pub fn start_reading(&self, engine: Engine, mode: Mode) {
        *lock(&self.engine) = Some(engine);
        drop(self.mode.set(mode));
    }

    fn mode(&self) -> Result<&Mode, Status> {
        self.mode.get().ok_or_else(|| Status::unavailable(format!("starting: {}", self.progress)))
    }

    pub fn stop_reading(&self) {
        lock(&self.engine).take();
    }

    pub(super) async fn answer(&self, request: Parts, peer: &Peer) -> Response<Full<Bytes>> {
        let routed = match request.method {
            _ if peer.lacks_tls => {
                Err(Status::invalid_argument("this port speaks TLS; use https://"))
            }
            Method::GET | Method::HEAD => self.route(&request, peer).await,
            _ => Err(Status::unimplemented("this port only shows things; use GET")),
        };
        let (code, (kind, body)) = match routed {
            Ok(content) => (StatusCode::OK, content),
            Err(status) => {
                let code = match status.code() {
                    Code::InvalidArgument => StatusCode::BAD_REQUEST,
                    Code::Unauthenticated => StatusCode::UNAUTHORIZED,
                    Code::PermissionDenied => StatusCode::FORBIDDEN,
                    Code::NotFound => StatusCode::NOT_FOUND,
                    Code::Unimplemented => StatusCode::METHOD_NOT_ALLOWED,
                    _ => StatusCode::SERVICE_UNAVAILABLE,
                };
                (code, (TEXT, format!("{}\n", status.message()).into()))
            }
        };
        let challenge =
            r#"Basic realm="trove-ledger: any user name, and a bearer token as the password""#;
        // Whatever needs no credentials closes, so that strangers cannot keep the few connections.
        let closes =
            code != StatusCode::OK || ["/healthz", "/readyz"].contains(&request.uri.path());
        let headers = [
            closes.then_some((header::CONNECTION, "close")),
            Some((header::CONTENT_TYPE, kind)),
            Some((header::CACHE_CONTROL, "no-store")),
            Some((header::X_CONTENT_TYPE_OPTIONS, "nosniff")),
            Some((header::CONTENT_SECURITY_POLICY, CONTENT_POLICY)),
            (code == StatusCode::UNAUTHORIZED).then_some((header::WWW_AUTHENTICATE, challenge)),
            (code == StatusCode::METHOD_NOT_ALLOWED).then_some((header::ALLOW, "GET, HEAD")),
        ];
        let mut response = Response::new(Full::new(body));
        *response.status_mut() = code;
        let headers = headers.into_iter().flatten();
        response
            .headers_mut()
            .extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
        response
    }

    async fn route(&self, request: &Parts, peer: &Peer) -> Result<Content, Status> {
        if self.is_open.load(Relaxed) {
            drop(timeout(WAIT_LIMIT, self.mode.wait()).await);
        }
        // Probes carry no credentials. Every other path is past the check below.
        match request.uri.path() {
            "/healthz" => return Ok((TEXT, "alive\n".into())),
            "/readyz"
                if self
                    .mode()?
                    .cluster()
                    .is_some_and(|it| *it.leader().borrow() == Leader::None) =>
            {
                return Err(Failure::NoLeader.into());
            }
            "/readyz" => return self.ask_writer().await.map(|()| (TEXT, "ready\n".into())),
            _ => {}
        }
        let credential = Credential::of(&request.headers, peer);
        let caller = self.context.authenticator.caller(&credential);
        // A browser always asks once with nothing, to be challenged.
        if let Err(status) = &caller
            && !matches!(credential, Credential::None)
        {
            self.context.metrics.count_refusal(status, Some(peer.address));
        }
        let caller = caller?;
        caller.require(Permission::Reader)?;
        Ok(match request.uri.path() {
            "/" => ("text/html; charset=utf-8", include_str!("page/index.html").into()),
            "/page.css" => ("text/css; charset=utf-8", include_str!("page/page.css").into()),
            "/page.js" => ("text/javascript; charset=utf-8", include_str!("page/page.js").into()),
            "/metrics" => {
                // Under overload or during the start there is no view, and the counts matter most.
                let (view, cluster) = tokio::join!(self.overview(caller), self.cluster());
                let log_bytes = self.mode.get().and_then(Mode::cluster).map(|it| it.log_bytes());
                let (view, cluster) =
                    (view.ok(), cluster.unwrap_or(ClusterStatus::read(Default::default())));
                let text = exposition::encode(&self.context, view.as_ref(), &cluster, log_bytes);
                ("text/plain; version=0.0.4; charset=utf-8", text.into())
            }
            "/cluster" => json_content(&json::cluster(&self.cluster().await?)),
            "/stats" => json_content(&self.stats(request, caller).await?),
            "/owners" => json_content(&self.owners(request, &caller).await?),
            "/map" => json_content(&self.map(request, &caller).await?),
            _ => {
                let paths = "/, /metrics, /healthz, /readyz, /stats, /owners, /map and /cluster";
                return Err(Status::not_found(format!(
                    "there is no such path; the paths are {paths}"
                )));
            }
        })
    }

    async fn cluster(&self) -> Result<ClusterStatus, Status> {
        Ok(ClusterStatus::read(self.mode()?.status(false).await))
    }

    fn engine(&self) -> Result<Engine, Status> {
        if self.mode()?.cluster().is_some_and(|cluster| !cluster.has_state()) {
            return Err(Status::unavailable(
                "this member has yet to join its cluster and catch up",
            ));
        }
        lock(&self.engine).clone().ok_or_else(|| Status::unavailable("the server is stopping"))
    }

    async fn ask_writer(&self) -> Result<(), Status> {
        let turn = self.engine()?.queue.changes(&Origin::default(), Vec::new());
        match timeout(WAIT_LIMIT, turn).await.map_err(|_| SILENT_WRITER)?.replies {
            // A follower's writer answers so.
            Ok(_) | Err(Failure::NoLeader) => Ok(()),
            Err(failure) => Err(failure.into()),
        }
    }

    /// This server's own state, which on a follower may be behind the leader's.
    async fn last_view(&self) -> Result<Arc<View>, Status> {
        let views = self.engine()?.views;
        Ok(timeout(WAIT_LIMIT, views.last()).await.map_err(|_| SILENT_WRITER)??)
    }

    async fn overview(&self, caller: Arc<Caller>) -> Result<Overview, Status> {
        let view = self.last_view().await?;
        let ledgers = view.state.ledgers.by_name().filter(|ledger| caller.sees(ledger.name()));
        let (free_bytes, unfolded_bytes) = self.engine()?.store.usage();
        let (now, info) = (view.now(), replies::store_info(&view));
        Ok(Overview { now, ledgers: ledgers.cloned().collect(), info, free_bytes, unfolded_bytes })
    }

    /// The ledger that the `ledger` parameter names.
    async fn ledger(
        &self,
        request: &Parts,
        caller: &Caller,
    ) -> Result<(Arc<Ledger>, LedgerTime), Status> {
        let name = fields::ledger_name(parameter(request, "ledger").unwrap_or_default(), caller)?;
        let view = self.last_view().await?;
        Ok((view.state.ledgers.named(&name).map_err(Failure::from)?.clone(), view.now()))
    }

    async fn stats(&self, request: &Parts, caller: Arc<Caller>) -> Result<Value, Status> {
        // Through the messages, so that this is what the command line would print.
        let of_ledger = |ledger: &Ledger, now: LedgerTime| {
            let stats = Stats::read(replies::stats(&ledger.stats(now))).ok()?;
            Some(json::stats(ledger.name(), &stats))
        };
        let only = match parameter(request, "ledger") {
            Some(_) => Some(self.ledger(request, &caller).await?.0),
            None => None,
        };
        let Overview { now, ledgers, info, .. } = self.overview(caller).await?;
        let ledgers =
            ledgers.iter().filter(|it| only.as_ref().is_none_or(|only| only.name() == it.name()));
        let ledgers: Value = ledgers.filter_map(|ledger| of_ledger(ledger, now)).collect();
        Ok(json!({ "store": json::store_info(&StoreInfo::read(info)), "ledgers": ledgers }))
    }

    async fn owners(&self, request: &Parts, caller: &Caller) -> Result<Value, Status> {
        let (ledger, now) = self.ledger(request, caller).await?;
        let owners = ledger.owners().iter();
        let largest = owners
            .k_smallest_by_key(MAX_OWNERS, |it| (Reverse(it.handles.handles()), &it.record.name));
        let owners: Value =
            largest.map(|it| json::owner(&OwnerInfo::read(replies::owner(it, now)))).collect();
        Ok(
            json!({ "ledger": ledger.name(), "owner_count": wide(ledger.owners().count()), "owners": owners }),
        )
    }

    async fn map(&self, request: &Parts, caller: &Caller) -> Result<Value, Status> {
        let window = parameter(request, "window").map_or(Ok(Extent::ALL), |text| text.parse());
        let window =
            window.map_err(|error| Status::invalid_argument(format!("window: {error}")))?;
        let turn = timeout(WAIT_LIMIT, self.mapping.clone().acquire_owned())
            .await
            .ok()
            .and_then(Result::ok);
        let turn = turn.ok_or(Failure::Overloaded("other maps are being made"))?;
        let (ledger, _) = self.ledger(request, caller).await?;
        let made = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            lower_priority();
            map::Map::of(&ledger, window).json()
        });
        made.await.map_err(|_| Status::unavailable("the server is stopping"))
    }
}
