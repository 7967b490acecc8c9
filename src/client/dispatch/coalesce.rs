//! Merging the small allocations and frees of concurrent callers into one call of each kind.
//!
//! Each ledger, and each owner of it, has a coalescer, with one round of calls in flight at a time.
//! What arrives meanwhile makes the next round, so there is no timer and a lone caller never waits.
//! A merged call has one request id, which makes its retries safe. If it is refused it has changed
//! nothing, and each caller's part is sent again alone, so that only the caller at fault sees an
//! error.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, Mutex},
    time::Duration,
};

use futures_util::future::{OptionFuture, join_all};
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, timeout, timeout_at},
};

use super::{
    dispatcher::{Dispatcher, GrantGuard, Share, Span},
    pipeline::Pipeline,
};
use crate::{
    client::{
        Error, ErrorKind, Result, lock,
        transport::connection::{Attempt, Connection, new_request_id},
    },
    extent::{Grant, MAX_EXTENTS, Order, count_handles},
    proto::{AllocateRequest, AllocateResponse, FreeRequest, FreeResponse},
};

/// A call for more handles than this, or with more grants, is sent by itself.
pub const MAX_MERGED_SIZE: usize = 1024;
const MAX_WAITING_CALLS: usize = 1 << 20;
/// How many turns of the scheduler in a row may pass without one of a round's callers returning.
const MAX_IDLE_TURNS: u32 = 2;
/// A round is worth polling for, at the cost of a processor, only with this many callers waiting.
const MIN_POLLED_CALLERS: usize = 16;
/// How long an idle coalescer keeps its task and its stream.
const LINGER: Duration = Duration::from_millis(100);

struct Waiting<Part, Reply> {
    part: Part,
    /// At least the number of extents in its request and its reply.
    size: usize,
    deadline: Instant,
    reply: oneshot::Sender<Result<Reply>>,
}

type Allocation = Waiting<(), GrantGuard>;
type Free = Waiting<Share, ()>;

#[derive(Default)]
struct Queues {
    allocations: VecDeque<Allocation>,
    frees: VecDeque<Free>,
    running: bool,
}

impl Queues {
    fn len(&self) -> usize {
        self.allocations.len() + self.frees.len()
    }
}

pub struct Coalescer {
    pub dispatcher: Arc<Dispatcher>,
    queues: Mutex<Queues>,
    arrived: Notify,
}

impl Coalescer {
    pub fn new(dispatcher: Dispatcher) -> Self {
        Self { dispatcher: Arc::new(dispatcher), queues: Mutex::default(), arrived: Notify::new() }
    }

    pub async fn allocate(self: &Arc<Self>, count: usize, caller: &Connection) -> Result<Share> {
        self.wait_for(caller, (), count, |queues| &mut queues.allocations)
            .await
            .map(GrantGuard::accept)
    }

    pub async fn free(self: &Arc<Self>, grants: &[Grant], caller: &Connection) -> Result<()> {
        self.wait_for(caller, grants.into(), grants.len(), |queues| &mut queues.frees).await
    }

    async fn wait_for<Part, Reply>(
        self: &Arc<Self>,
        caller: &Connection,
        part: Part,
        size: usize,
        queue: fn(&mut Queues) -> &mut VecDeque<Waiting<Part, Reply>>,
    ) -> Result<Reply> {
        let ((reply, replied), deadline) = (oneshot::channel(), caller.deadline());
        let (was_running, is_first) = {
            let mut queues = lock(&self.queues);
            if queues.len() >= MAX_WAITING_CALLS {
                let message =
                    format!("{MAX_WAITING_CALLS} calls are already waiting in this client");
                return Err(Error::new(ErrorKind::Unavailable, message));
            }
            queue(&mut queues).push_back(Waiting { part, size, deadline, reply });
            (mem::replace(&mut queues.running, true), queues.len() == 1)
        };
        if !was_running {
            caller.spawn(self.clone().run());
        } else if is_first {
            self.arrived.notify_waiters();
        }
        // The round may have callers with longer deadlines, so each keeps its own.
        let reply =
            timeout_at(deadline, replied).await.map_err(|_| caller.timed_out().in_doubt(true))?;
        reply.unwrap_or_else(|_| Err(Error::runtime_gone()))
    }

    async fn run(self: Arc<Self>) {
        // A call now and then is cheapest as a call, so only a second round opens a stream.
        let (mut pipeline, mut was_quick) = (None, false);
        while let Some((allocations, frees)) = self.next_round() {
            let served = allocations.len() + frees.len();
            let (start, busy_poll) = (Instant::now(), self.dispatcher.connection.busy_poll());
            let round = self.send_round(pipeline.as_mut(), allocations, frees);
            if was_quick && served >= MIN_POLLED_CALLERS {
                stay_awake_for(busy_poll, round).await;
            } else {
                round.await;
            }
            was_quick = start.elapsed() < busy_poll;
            pipeline.get_or_insert_default();
            self.let_callers_return(served).await;
            let arrived = self.arrived.notified();
            if lock(&self.queues).len() == 0 {
                let _ = timeout(LINGER, arrived).await;
            }
        }
    }

    fn next_round(&self) -> Option<(Vec<Allocation>, Vec<Free>)> {
        let mut queues = lock(&self.queues);
        queues.running = queues.len() > 0;
        let now = Instant::now();
        // A free is still wanted when its caller has left. An allocation is not.
        let allocations = take(&mut queues.allocations, |it| !it.reply.is_closed());
        let frees = take(&mut queues.frees, |it| it.deadline > now);
        queues.running.then_some((allocations, frees))
    }

    /// Callers that were just answered mostly call again at once. Without these few turns of the
    /// scheduler they would split into groups that take turns, each with a sync of its own.
    async fn let_callers_return(&self, served: usize) {
        let (mut seen, mut idle_turns) = (lock(&self.queues).len(), 0);
        let expected = seen + served;
        while seen < expected && idle_turns < MAX_IDLE_TURNS {
            tokio::task::yield_now().await;
            let waiting = lock(&self.queues).len();
            idle_turns = if waiting > seen { 0 } else { idle_turns + 1 };
            seen = waiting;
        }
    }

    async fn send_round(
        &self,
        pipeline: Option<&mut Pipeline>,
        allocations: Vec<Allocation>,
        frees: Vec<Free>,
    ) {
        let deadlines =
            allocations.iter().map(|it| it.deadline).chain(frees.iter().map(|it| it.deadline));
        let Some(deadline) = deadlines.max() else { return };
        let span = Instant::now()..deadline;
        let count = allocations.iter().map(|caller| caller.size).sum();
        let allocate = (count > 0).then(|| self.allocating(count));
        let free = (!frees.is_empty())
            .then(|| self.dispatcher.freeing(frees.iter().flat_map(|caller| &caller.part)));
        let (allocated, freed) = match pipeline {
            Some(pipeline) => {
                pipeline
                    .attempt(
                        &self.dispatcher.connection,
                        allocate.as_ref(),
                        free.as_ref(),
                        deadline,
                    )
                    .await
            }
            None => (None, None),
        };
        tokio::join!(
            OptionFuture::from(allocate.map(|it| self.serve_allocations(
                allocations,
                it,
                allocated,
                span
            ))),
            OptionFuture::from(free.map(|it| self.serve_frees(frees, it, freed, deadline))),
        );
    }

    fn allocating(&self, count: usize) -> AllocateRequest {
        let (ledger, request_id) = (self.dispatcher.ledger.clone(), new_request_id());
        let (count, (owner, incarnation)) = (count as u64, self.dispatcher.actor());
        AllocateRequest { ledger, request_id, count, owner, incarnation, ..Default::default() }
    }

    async fn granted(
        &self,
        request: AllocateRequest,
        first: Attempt<AllocateResponse>,
        span: Span,
    ) -> Result<Vec<Grant>> {
        let count = request.count;
        let (grants, _) = self.dispatcher.take(request, first, span).await?;
        if count_handles(grants.iter().copied().map(Grant::extent)) != count {
            return Err(Error::malformed_reply("it grants another number of handles"));
        }
        Ok(grants)
    }

    async fn serve_allocations(
        &self,
        callers: Vec<Allocation>,
        request: AllocateRequest,
        first: Attempt<AllocateResponse>,
        span: Span,
    ) {
        match self.granted(request, first, span).await {
            Ok(grants) => {
                let mut grants = VecDeque::from(grants);
                for caller in callers {
                    let share = self.dispatcher.guard(share(&mut grants, caller.size as u64));
                    drop(caller.reply.send(Ok(share)));
                }
            }
            Err(error) => {
                let alone = |caller: &Allocation| {
                    let sent = self.granted(
                        self.allocating(caller.size),
                        None,
                        Instant::now()..caller.deadline,
                    );
                    async { Ok(self.dispatcher.guard(sent.await?)) }
                };
                settle_each(callers, error, alone).await;
            }
        }
    }

    async fn serve_frees(
        &self,
        callers: Vec<Free>,
        request: FreeRequest,
        first: Attempt<FreeResponse>,
        deadline: Instant,
    ) {
        let connection = &self.dispatcher.connection;
        match connection.call(&request, first, deadline).await {
            Ok(_) => callers.into_iter().for_each(|caller| drop(caller.reply.send(Ok(())))),
            Err(error) => {
                let alone = |caller: &Free| {
                    let (request, deadline) =
                        (self.dispatcher.freeing(&caller.part), caller.deadline);
                    async move { connection.call(&request, None, deadline).await.map(drop) }
                };
                settle_each(callers, error, alone).await;
            }
        }
    }
}

/// Awaits `work`, and for a `moment` keeps the runtime polling its sockets, since waking it would
/// take a fifth of a quick round.
async fn stay_awake_for(moment: Duration, work: impl Future<Output = ()>) {
    // Not tokio's clock, which a program's tests may have paused.
    let start = std::time::Instant::now();
    let stay_awake = async {
        while start.elapsed() < moment {
            tokio::task::yield_now().await;
        }
        std::future::pending().await
    };
    tokio::select! {
        biased;
        () = work => {}
        () = stay_awake => {}
    }
}

/// Takes as many of the wanted calls as fit in one request.
fn take<P, R>(
    queue: &mut VecDeque<Waiting<P, R>>,
    wanted: impl Fn(&Waiting<P, R>) -> bool,
) -> Vec<Waiting<P, R>> {
    let mut size = 0;
    let fits = |waiting: &&Waiting<P, R>| {
        size += waiting.size;
        size <= MAX_EXTENTS
    };
    let count = queue.iter().take_while(fits).count();
    let mut taken: Vec<Waiting<P, R>> = queue.drain(..count).collect();
    taken.retain(wanted);
    taken
}

/// Answers the callers of a merged call that failed.
async fn settle_each<P, R, F: Future<Output = Result<R>>>(
    callers: Vec<Waiting<P, R>>,
    error: Error,
    send_alone: impl Fn(&Waiting<P, R>) -> F,
) {
    // Sending a part again under a new id is only safe if the merged call surely changed nothing.
    if callers.len() == 1 || error.may_have_applied() || error.kind() == ErrorKind::Unavailable {
        return callers.into_iter().for_each(|caller| drop(caller.reply.send(Err(error.clone()))));
    }
    let settle = |caller: Waiting<P, R>| {
        let sent = send_alone(&caller);
        async { drop(caller.reply.send(sent.await)) }
    };
    join_all(callers.into_iter().map(settle)).await;
}

/// Takes `count` handles off the front of `grants`.
fn share(grants: &mut VecDeque<Grant>, mut count: u64) -> Share {
    let mut share = Share::new();
    while count > 0
        && let Some(grant) = grants.pop_front()
    {
        let (taken, rest) = grant.extent().split(count, Order::LowestFirst);
        count = count.saturating_sub(grant.extent().count());
        share.extend(taken.map(|taken| Grant::new(taken, grant.generation())));
        if let Some(rest) = rest {
            grants.push_front(Grant::new(rest, grant.generation()));
        }
    }
    share
}
