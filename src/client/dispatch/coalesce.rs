//! Merging the small allocations and frees of concurrent callers into one call of each kind.
//!
//! Each ledger, and each owner of it, has a coalescer, with one round of calls in flight at a time.
//! What arrives meanwhile makes the next round, so there is no timer and a lone caller never waits.
//! A merged call is one change, which makes its retries safe. If it is refused it has changed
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
    dispatcher::{Dispatcher, GrantGuard, Share, Span, Taken},
    pipeline::Pipeline,
};
use crate::{
    client::{
        Error, ErrorKind, Result, lock,
        transport::{
            change::Stamped,
            connection::{Attempt, Connection},
        },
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

/// One caller's part of a round.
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
                let message = format!(
                    "{MAX_WAITING_CALLS} calls are already waiting in this client; make fewer at once"
                );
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
        match timeout_at(deadline, replied).await {
            Ok(Ok(reply)) => reply.map_err(|error| caller.with_own_timeout(error)),
            // After the deadline, a closed channel is a free that `next_round` has dropped as late.
            Ok(Err(_)) if Instant::now() < deadline => Err(Error::runtime_gone()),
            _ => Err(caller.timed_out().in_doubt(true)),
        }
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
        let (allocate, free) = match self.stamp_round(&allocations, &frees, deadline).await {
            Ok(requests) => requests,
            Err(error) => {
                fail_each(allocations, &error);
                return fail_each(frees, &error);
            }
        };
        let (allocated, freed) = match pipeline {
            Some(pipeline) => {
                let (allocate, free) =
                    (allocate.as_ref().map(|it| &it.message), free.as_ref().map(|it| &it.message));
                pipeline.attempt(&self.dispatcher.connection, allocate, free, deadline).await
            }
            None => (None, None),
        };
        let allocating =
            allocate.map(|it| self.serve_allocations(allocations, it, allocated, span));
        let freeing = free.map(|it| self.serve_frees(frees, it, freed, deadline));
        tokio::join!(OptionFuture::from(allocating), OptionFuture::from(freeing));
    }

    async fn stamp_round(
        &self,
        allocations: &[Allocation],
        frees: &[Free],
        deadline: Instant,
    ) -> Result<(Option<Stamped<AllocateRequest>>, Option<Stamped<FreeRequest>>)> {
        let (connection, mut allocate, mut free) = (&self.dispatcher.connection, None, None);
        if !allocations.is_empty() {
            let request = self.allocate_request(allocations.iter().map(|caller| caller.size).sum());
            allocate = Some(connection.stamp(request, deadline).await?);
        }
        if !frees.is_empty() {
            let request =
                self.dispatcher.free_request(frees.iter().flat_map(|caller| &caller.part));
            free = Some(connection.stamp(request, deadline).await?);
        }
        Ok((allocate, free))
    }

    fn allocate_request(&self, count: usize) -> AllocateRequest {
        let (ledger, (owner, incarnation)) =
            (self.dispatcher.ledger.clone(), self.dispatcher.actor());
        AllocateRequest { ledger, count: count as u64, owner, incarnation, ..Default::default() }
    }

    async fn serve_allocations(
        &self,
        callers: Vec<Allocation>,
        request: Stamped<AllocateRequest>,
        first: Attempt<AllocateResponse>,
        span: Span,
    ) {
        let count = request.message.count;
        match self.dispatcher.take(request, first, span).await.and_then(|it| exactly(count, it)) {
            Ok(grants) => {
                let mut grants = VecDeque::from(grants);
                for caller in callers {
                    let share = self.dispatcher.guard(share(&mut grants, caller.size as u64));
                    drop(caller.reply.send(Ok(share)));
                }
            }
            Err(error) => {
                let alone = |&Allocation { size, deadline, .. }: &Allocation| async move {
                    let taken =
                        self.dispatcher.take_new(self.allocate_request(size), deadline).await?;
                    Ok(self.dispatcher.guard(exactly(size as u64, taken)?))
                };
                settle_each(callers, error, alone).await;
            }
        }
    }

    async fn serve_frees(
        &self,
        callers: Vec<Free>,
        mut request: Stamped<FreeRequest>,
        first: Attempt<FreeResponse>,
        deadline: Instant,
    ) {
        let connection = &self.dispatcher.connection;
        match connection.make(&mut request, first, deadline).await {
            Ok(_) => {
                for caller in callers {
                    drop(caller.reply.send(Ok(())));
                }
            }
            Err(error) => {
                drop(request);
                let alone = |caller: &Free| {
                    let (request, deadline) =
                        (self.dispatcher.free_request(&caller.part), caller.deadline);
                    async move {
                        let mut request = connection.stamp(request, deadline).await?;
                        connection.make(&mut request, None, deadline).await.map(drop)
                    }
                };
                settle_each(callers, error, alone).await;
            }
        }
    }
}

fn exactly(count: u64, (grants, _): Taken<AllocateRequest>) -> Result<Vec<Grant>> {
    if count_handles(grants.iter().copied().map(Grant::extent)) != count {
        return Err(Error::malformed_reply("it grants another number of handles"));
    }
    Ok(grants)
}

fn fail_each<P, R>(callers: Vec<Waiting<P, R>>, error: &Error) {
    for caller in callers {
        drop(caller.reply.send(Err(error.clone())));
    }
}

/// Awaits `work`, and for the first `moment` keeps the runtime from sleeping, since waking it can
/// take a fifth of a quick round on some machines.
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
    // Sending a part again as a new change is only safe if the merged call surely changed nothing.
    if callers.len() == 1 || error.may_have_applied() || error.kind() == ErrorKind::Unavailable {
        return fail_each(callers, &error);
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

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;
    use crate::{Extent, Generation, client::Options};

    #[tokio::test(start_paused = true)]
    async fn a_free_whose_deadline_passes_in_the_queue_times_out() {
        // No call is made, so it never connects.
        let connection = Connection::new("127.0.0.1:0", &Options::default()).unwrap();
        let dispatcher = Dispatcher::new(connection.clone(), "default", None, 0);
        let coalescer = Arc::new(Coalescer::new(dispatcher));
        let grants = [Grant::new(Extent::ALL, Generation::new(1).unwrap())];
        let mut free = pin!(coalescer.free(&grants, &connection));
        assert!(free.as_mut().now_or_never().is_none());

        // The clock moves before the coalescer's task first runs, and that runs before the caller.
        tokio::time::advance(connection.timeout * 2).await;
        tokio::time::sleep(LINGER * 2).await;
        assert_eq!(lock(&coalescer.queues).len(), 0);
        assert_eq!(free.await.unwrap_err().kind(), ErrorKind::Timeout);
    }
}
