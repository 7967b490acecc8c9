//! Another member, as this one calls it.
//!
//! It has two connections, so that no report or vote waits behind a large entry. No limit on a call
//! is fixed: each grows with the round trip, and doubles whenever a call has met it.

use std::{
    pin::pin,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::{
    FutureExt,
    future::{BoxFuture, Shared},
};
use tokio::{
    sync::Semaphore,
    time::{sleep, timeout},
};
use tonic::{Response, Status, transport::Channel};

use super::{
    connection::{Dial, PeerChannel, PeerConnection, cause},
    progress::{Contact, Progress},
    wire::{GetReportRequest, Report, member_service_client::MemberServiceClient},
};
use crate::{sync::lock, timings::Timings};

pub const CALL_LIMIT: Duration = Duration::from_secs(2);
/// The limit then reaches 32 s, which outlasts a look-up that tries every name server.
const MAX_DOUBLINGS: u32 = 4;
/// While entries are unanswered, the member is asked this often whether it is still taking them.
const PROBE_EVERY: Duration = Duration::from_millis(500);
/// A ping would wait behind the entries, so it only ends what probes cannot: a snapshot for a
/// member of release 0.1 on a dead connection.
const ENTRIES_KEEP_ALIVE: Duration = Duration::from_secs(1800);
/// A new leader must not have to look up a name and connect before its first entry.
const CONNECT_EVERY: Duration = Duration::from_secs(10);
/// How many confirmations may wait for one member at once.
const MAX_CONFIRMATIONS: usize = 4;

pub type Stub = MemberServiceClient<Channel>;
type Asking = Shared<BoxFuture<'static, Result<Report, String>>>;

/// A connection, and how long a call on it may take.
struct TimedConnection {
    connection: PeerConnection,
    /// Calls in a row that have met their limit.
    timeouts: AtomicU32,
}

impl TimedConnection {
    /// `expiry` is given the limit, and completes when the call has met it.
    async fn call<T, F: Future<Output = Result<Response<T>, Status>>, E: Future<Output = ()>>(
        &self,
        round_trip: Duration,
        call: impl FnOnce(Stub, PeerChannel) -> F,
        expiry: impl FnOnce(Duration) -> E,
    ) -> Result<T, String> {
        let (open, timeouts) = (self.connection.open()?, self.timeouts.load(Relaxed));
        let limit = (CALL_LIMIT * (1 << timeouts)).max(round_trip * 4);
        let reply = tokio::select! {
            biased;
            reply = call(Stub::new(open.channel.clone()), open) => {
                reply.map(Response::into_inner).map_err(|status| cause(&status))
            }
            () = expiry(limit) => {
                self.timeouts.fetch_max(MAX_DOUBLINGS.min(timeouts + 1), Relaxed);
                Err(no_answer(limit))
            }
        };
        match &reply {
            Ok(_) => self.timeouts.store(0, Relaxed),
            Err(_) => self.connection.failed(),
        }
        reply
    }

    async fn report(&self, id: u64, round_trip: Duration) -> Result<Report, String> {
        let ask = async |mut stub: Stub, open: PeerChannel| {
            stub.get_report(open.request(GetReportRequest {})).await
        };
        let report = self.call(round_trip, ask, sleep).await?;
        if report.node_id != id {
            // Its name may have moved on since this connection was made.
            self.connection.failed();
            return Err(format!("the server there has node id {}", report.node_id));
        }
        Ok(report)
    }
}

fn no_answer(limit: Duration) -> String {
    format!("no answer within {:.1} s", limit.as_secs_f64())
}

pub struct Peer {
    pub id: u64,
    /// For reports, votes, confirmations and handovers.
    control: TimedConnection,
    /// For appends and snapshots.
    entries: TimedConnection,
    entries_used: Mutex<Option<Instant>>,
    asking: Mutex<Option<Asking>>,
    was_up: AtomicBool,
    round_trips: Mutex<Timings>,
    pub confirmations: Arc<Semaphore>,
    pub progress: Mutex<Progress>,
    pub contact: Mutex<Contact>,
    is_reached: Mutex<Option<bool>>,
}

impl Peer {
    pub fn new(id: u64, address: &str, dial: &Dial) -> Arc<Self> {
        let connection = || TimedConnection {
            connection: PeerConnection::new(address.into(), dial.clone()),
            timeouts: AtomicU32::new(0),
        };
        let entries = connection();
        entries.connection.keep_alive(ENTRIES_KEEP_ALIVE);
        Arc::new(Self {
            id,
            control: connection(),
            entries,
            entries_used: Mutex::default(),
            asking: Mutex::default(),
            was_up: AtomicBool::new(false),
            round_trips: Mutex::default(),
            confirmations: Semaphore::new(MAX_CONFIRMATIONS).into(),
            progress: Mutex::default(),
            contact: Mutex::default(),
            is_reached: Mutex::default(),
        })
    }

    pub fn round_trip(&self) -> Duration {
        lock(&self.round_trips).usual()
    }

    /// Whether it answered when it was last asked for its report.
    pub fn is_up(&self) -> bool {
        self.was_up.load(Relaxed)
    }

    /// A call with a small request.
    pub async fn call<T, F: Future<Output = Result<Response<T>, Status>>>(
        &self,
        call: impl FnOnce(Stub, PeerChannel) -> F,
    ) -> Result<T, String> {
        self.control.call(self.round_trip(), call, sleep).await
    }

    /// A call with entries or a snapshot, which may take as long as the member says that it is at
    /// work on it. Release 0.1 does not say, and is trusted to be if the call `is_long`.
    pub async fn send<T, F: Future<Output = Result<Response<T>, Status>>>(
        self: &Arc<Self>,
        is_long: bool,
        call: impl FnOnce(Stub, PeerChannel) -> F,
    ) -> Result<T, String> {
        *lock(&self.entries_used) = Some(Instant::now());
        let at_work = async || loop {
            let report = self.ask().await;
            if report.is_ok_and(|it| it.has_slow_call.unwrap_or(is_long)) {
                return lock(&self.contact).note_answer(Instant::now());
            }
            sleep(PROBE_EVERY).await;
        };
        let expiry = |limit: Duration| async move {
            sleep(PROBE_EVERY).await;
            while Box::pin(timeout(limit - PROBE_EVERY, at_work())).await.is_ok() {
                sleep(PROBE_EVERY).await;
            }
        };
        self.entries.call(self.round_trip(), call, expiry).await
    }

    /// One request for a report is under way at a time. It outlives those that wait for it, so that
    /// an answer that comes too late for them still shows how long to wait.
    fn ask(self: &Arc<Self>) -> Asking {
        let (mut asking, peer) = (lock(&self.asking), self.clone());
        let ask = async move {
            let start = Instant::now();
            let report = peer.control.report(peer.id, peer.round_trip()).await;
            if report.is_ok() {
                lock(&peer.round_trips).note(start.elapsed());
            }
            if !peer.was_up.swap(report.is_ok(), Relaxed) {
                // It may have restarted, which has closed the other connection too.
                lock(&peer.entries_used).take();
            }
            lock(&peer.asking).take();
            report
        };
        let asked = asking.get_or_insert_with(|| {
            tokio::spawn(ask)
                .map(|it| it.unwrap_or(Err("it was not asked".into())))
                .boxed()
                .shared()
        });
        asked.clone()
    }

    /// Waits for `wait`, or for two round trips if that is longer.
    pub async fn report(self: &Arc<Self>, wait: Duration) -> Result<Report, String> {
        let wait = wait.max(self.round_trip() * 2);
        timeout(wait, self.ask()).await.unwrap_or_else(|_| Err(no_answer(wait)))
    }

    /// Like `report`, for a member that has never been called: asks again while it is only slow.
    pub async fn first_report(self: &Arc<Self>, wait: Duration) -> Result<Report, String> {
        let mut expired = pin!(sleep(wait));
        loop {
            let timeouts = self.control.timeouts.load(Relaxed);
            tokio::select! {
                report = self.ask() => if self.control.timeouts.load(Relaxed) <= timeouts {
                    return report;
                },
                () = &mut expired => return Err(no_answer(wait)),
            }
        }
    }

    pub fn keep_connected(self: &Arc<Self>) {
        let mut used = lock(&self.entries_used);
        if self.is_up() && used.is_none_or(|it| it.elapsed() >= CONNECT_EVERY) {
            *used = Some(Instant::now());
            let peer = self.clone();
            tokio::spawn(async move { peer.entries.report(peer.id, peer.round_trip()).await });
        }
    }

    /// Notes how an append or a snapshot went. It logs only when the member is lost or found.
    pub fn note<T>(&self, outcome: &Result<T, String>) {
        if outcome.is_ok() {
            lock(&self.contact).note_answer(Instant::now());
        }
        let was_reached = lock(&self.is_reached).replace(outcome.is_ok());
        let (member, address) = (self.id, &self.entries.connection.address);
        match outcome {
            Ok(_) if was_reached == Some(false) => {
                tracing::info!(member, address, "replicating again")
            }
            Err(cause) if was_reached != Some(false) => {
                tracing::warn!(member, address, cause, "cannot replicate")
            }
            _ => {}
        }
    }
}
