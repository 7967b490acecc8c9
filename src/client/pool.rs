//! A local stock of handles, so that creating an object needs no call.

use std::{
    collections::VecDeque,
    fmt, mem,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use tokio::{sync::Notify, time::Instant};

use super::{
    Allocation, Error, ErrorKind, LOG_TARGET, Ledger, Result,
    dispatch::sweep::{Sweep, free_patiently},
    lease::Lease,
    lock,
};
use crate::extent::{Extent, Grant, MAX_EXTENTS, Order, count_handles};

/// How fast the block size may change from one refill to the next.
const MAX_GROWTH: f64 = 8.0;

/// Where a [`Pool`] takes its blocks from, and how it sizes them.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolOptions {
    /// The first and smallest block. 16 by default.
    pub min_block: u64,
    /// The largest block. 65,536 by default. The stock, which a crash strands, is at most one and a
    /// half of these plus what the pool was asked to reserve.
    pub max_block: u64,
    /// A block is sized to last this long at the recent rate. 1 s by default.
    pub lasts: Duration,
    /// Takes handles only from these ranges. Empty, the default, for anywhere.
    pub within: Vec<Extent>,
}

impl Default for PoolOptions {
    fn default() -> Self {
        Self { min_block: 16, max_block: 65_536, lasts: Duration::from_secs(1), within: Vec::new() }
    }
}

/// Hands out single handles from blocks that it has already allocated.
///
/// It fetches the next block in the background when half of the last is used. Nothing is kept on
/// the node's disk, so a crash can never repeat a handle. It strands the stock, which the next
/// start frees if the pool is from [`Owner::open_pool`](super::Owner::open_pool). Such a pool gives
/// nothing while its owner's [`Standing`](super::Standing) is not good.
///
/// Share it between tasks with an `Arc`, and free its handles with [`Ledger::free`] like any
/// others.
///
/// Close it before anyone else releases or transfers its stock, or deletes or restores its ledger.
/// Otherwise it goes on handing out that stock, at least until its next refill or renewal. It
/// learns of a release only if its owner was started.
///
#[cfg_attr(feature = "server", doc = "```")]
#[cfg_attr(not(feature = "server"), doc = "```ignore")]
/// # #[tokio::main(flavor = "current_thread")]
/// # async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let (address, _folder) = include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc/server.rs"));
/// # let client = trove_ledger::Client::connect(&address).await?;
/// # let ledger = client.default_ledger();
/// let pool = ledger.pool();
/// let (first, second) = (pool.take().await?, pool.take().await?);
/// assert_ne!(first, second);
/// pool.close().await?;
/// assert_eq!(ledger.stats().await?.allocated.handles, 2);
/// # Ok(())
/// # }
/// ```
pub struct Pool(Arc<Shared>);

struct Shared {
    ledger: Ledger,
    options: PoolOptions,
    stock: Mutex<Stock>,
    refilled: Notify,
}

#[derive(Default)]
struct Stock {
    grants: VecDeque<Grant>,
    handles: u64,
    /// A refill starts when no more than this many are left.
    low_water: u64,
    refilling: bool,
    closed: bool,
    /// What a close has yet to free. It may have been freed already, so it is never handed out.
    returning: Option<Sweep>,
    /// How the last refill failed, if it did.
    failure: Option<Error>,
    /// The last refill's start and block size, and how many handles have been taken since.
    last_refill: Option<(Instant, u64)>,
    taken: u64,
}

impl Shared {
    fn allocation(&self, count: u64) -> Allocation {
        Allocation::new(count).within(self.options.within.iter().copied())
    }

    #[inline]
    fn objection(&self) -> Option<Error> {
        self.ledger.connection.liveness.as_ref()?.objection()
    }

    /// The lease of an incarnation from elsewhere may be about to lapse, so no stock is taken
    /// before it is known.
    async fn learn_lease(&self) -> Result<()> {
        let connection = &self.ledger.connection;
        if connection.liveness.as_ref().is_some_and(|liveness| liveness.is_assumed()) {
            Box::pin(Lease::of(&self.ledger)?.look(connection.deadline())).await?;
        }
        Ok(())
    }
}

impl Stock {
    fn pop(&mut self) -> Option<Grant> {
        let front = self.grants.front_mut()?;
        let generation = front.generation();
        let (one, rest) = front.extent().split(1, Order::LowestFirst);
        match rest {
            Some(rest) => *front = Grant::new(rest, generation),
            None => drop(self.grants.pop_front()),
        }
        self.handles -= 1;
        self.taken += 1;
        one.map(|one| Grant::new(one, generation))
    }

    fn clear(&mut self) -> Vec<Grant> {
        self.handles = 0;
        mem::take(&mut self.grants).into()
    }

    /// Sets the stock apart to be freed, if that has not been done.
    fn sweep(&mut self) -> &mut Sweep {
        let unused = self.clear();
        self.returning.get_or_insert_with(|| Sweep::of_handles(&unused))
    }

    fn next_block(&mut self, options: &PoolOptions, now: Instant) -> u64 {
        let wanted = self.last_refill.map_or(0.0, |(started, block)| {
            let rate = mem::take(&mut self.taken) as f64 / (now - started).as_secs_f64();
            (rate * options.lasts.as_secs_f64()).min(block as f64 * MAX_GROWTH)
        });
        let block = (wanted as u64).max(options.min_block).min(options.max_block).max(1);
        self.last_refill = Some((now, block));
        block
    }
}

impl Ledger {
    /// A pool with the default options. It takes its first block when first asked for a handle.
    pub fn pool(&self) -> Pool {
        self.pool_with(PoolOptions::default())
    }

    /// A pool with these options.
    pub fn pool_with(&self, options: PoolOptions) -> Pool {
        // A request id of the caller's would make every refill return the same block.
        let ledger = self.under_id(None);
        Pool(Arc::new(Shared { ledger, options, stock: Mutex::default(), refilled: Notify::new() }))
    }
}

impl Pool {
    /// One handle. This waits only when the stock is empty.
    pub async fn take(&self) -> Result<Grant> {
        if let Some(grant) = self.try_take() {
            return Ok(grant);
        }
        loop {
            self.reserve(1).await?;
            if let Some(grant) = self.try_take() {
                return Ok(grant);
            }
        }
    }

    /// Waits until `count` handles are in stock. Call it to have stock before the first need, or
    /// before work that must not wait half way. The handles are for whoever takes them first.
    ///
    /// If more than the smallest block is lacking, exactly that is allocated, up to 65,536 at a
    /// time and each time all or nothing. So asking for too many does not drain the ledger.
    pub async fn reserve(&self, count: u64) -> Result<()> {
        if !lock(&self.0.stock).closed {
            self.0.learn_lease().await?;
        }
        let mut has_waited = false;
        loop {
            // Made before looking, so that a refill which ends in between still wakes it.
            let refilled = self.0.refilled.notified();
            if let Some(error) = self.0.objection() {
                return Err(error);
            }
            let exactly = {
                let stock = lock(&self.0.stock);
                if stock.closed {
                    return Err(Error::new(
                        ErrorKind::PoolClosed,
                        "the pool is closed; make a new one",
                    ));
                }
                let Some(lacking @ 1..) = count.checked_sub(stock.handles) else { return Ok(()) };
                if let Some(error) = stock.failure.clone().filter(|_| has_waited) {
                    return Err(error);
                }
                let is_many = lacking > self.0.options.min_block.max(1);
                if !is_many {
                    self.refill(stock);
                }
                is_many.then_some(lacking.min(MAX_EXTENTS as u64))
            };
            match exactly {
                Some(count) => {
                    let grants = Box::pin(self.0.ledger.allocate(self.0.allocation(count))).await?;
                    lock(&self.0.stock).failure = None;
                    self.put_back(&grants);
                }
                None => refilled.await,
            }
            has_waited = exactly.is_none();
        }
    }

    /// Returns handles to the stock, to be handed out next. They must be from this pool, and
    /// **nothing may have stored or shown them**, since they skip the reuse delay.
    pub fn put_back(&self, unused: &[Grant]) {
        let mut stock = lock(&self.0.stock);
        if stock.closed || stock.failure.as_ref().is_some_and(is_ledger_gone) {
            return self.0.ledger.coalescer.dispatcher.give_back(unused.into());
        }
        for &grant in unused.iter().rev() {
            stock.grants.push_front(grant);
        }
        let count = count_handles(unused.iter().copied().map(Grant::extent));
        stock.handles = stock.handles.saturating_add(count);
    }

    /// One handle if there is one in stock. Never waits, and starts a refill if one is needed.
    pub fn try_take(&self) -> Option<Grant> {
        if self.0.objection().is_some() {
            return None;
        }
        let mut stock = lock(&self.0.stock);
        let grant = stock.pop();
        self.refill_if_low(stock);
        grant
    }

    /// How many handles are in stock, with those that a close has not freed yet.
    pub fn in_stock(&self) -> u64 {
        let stock = lock(&self.0.stock);
        stock.handles.saturating_add(stock.returning.as_ref().map_or(0, Sweep::handles_left))
    }

    /// Frees the handles in stock, and skips any that are no longer held. Dropping the pool does
    /// that too, but in the background, where it may not finish before the program ends.
    ///
    /// If this fails or is cancelled, the pool keeps what is left for another close or the drop.
    pub async fn close(&self) -> Result<()> {
        self.stop_refills().await;
        let Ledger { connection, coalescer, .. } = &self.0.ledger;
        loop {
            let request = coalescer.dispatcher.next_free(lock(&self.0.stock).sweep());
            let Some(request) = request else { return Ok(()) };
            let (passing, deadline) = ([ErrorKind::DiskFull], connection.deadline());
            let reply = free_patiently(connection, &request, &passing, deadline).await;
            let mut stock = lock(&self.0.stock);
            let Err(error) = stock.sweep().record(&request, reply) else { continue };
            match error.kind() {
                // They are no longer this incarnation's to free.
                ErrorKind::StaleIncarnation | ErrorKind::LeaseLost => {
                    *stock.sweep() = Sweep::default();
                }
                ErrorKind::LedgerNotFound => {
                    *stock.sweep() = Sweep::default();
                    return Err(error);
                }
                _ => return Err(error),
            }
        }
    }

    /// Once this returns, nothing more is added to the stock.
    async fn stop_refills(&self) {
        loop {
            let refilled = self.0.refilled.notified();
            {
                let mut stock = lock(&self.0.stock);
                stock.closed = true;
                if !stock.refilling {
                    return;
                }
            }
            refilled.await;
        }
    }

    #[inline]
    fn refill_if_low(&self, stock: MutexGuard<'_, Stock>) {
        if stock.handles <= stock.low_water {
            self.refill(stock);
        }
    }

    fn refill(&self, mut stock: MutexGuard<'_, Stock>) {
        if stock.refilling || stock.closed {
            return;
        }
        stock.refilling = true;
        let block = stock.next_block(&self.0.options, Instant::now());
        drop(stock);
        let refill = Refill { shared: self.0.clone(), outcome: Err(Error::runtime_gone()) };
        self.0.ledger.connection.spawn(refill.fetch(block));
    }
}

/// Whether the stock is void, because another ledger may now grant the same handles.
fn is_ledger_gone(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::WrongStore | ErrorKind::LedgerNotFound)
}

/// One fetch of a block. It stores its outcome on drop, so that waiters are woken even if the
/// runtime drops the task.
struct Refill {
    shared: Arc<Shared>,
    outcome: Result<Vec<Grant>>,
}

impl Refill {
    async fn fetch(mut self, block: u64) {
        self.outcome = match self.shared.learn_lease().await {
            Ok(()) => self.shared.ledger.allocate(self.shared.allocation(block).partial()).await,
            Err(error) => Err(error),
        };
        let failed_before = lock(&self.shared.stock).failure.as_ref().map(Error::kind);
        if let Some(error) =
            self.outcome.as_ref().err().filter(|it| Some(it.kind()) != failed_before)
        {
            log::warn!(target: LOG_TARGET, "a pool was not refilled: {error}");
        }
    }
}

impl Drop for Refill {
    fn drop(&mut self) {
        let mut stock = lock(&self.shared.stock);
        stock.failure = self.outcome.as_ref().err().cloned();
        match &self.outcome {
            Ok(grants) => {
                let fetched = count_handles(grants.iter().copied().map(Grant::extent));
                stock.grants.extend(grants);
                stock.handles = stock.handles.saturating_add(fetched);
                stock.low_water = fetched / 2;
            }
            Err(error) if is_ledger_gone(error) => drop(stock.clear()),
            // Try again when half of what is left has gone, not at every take.
            Err(_) => stock.low_water = stock.handles / 2,
        }
        stock.refilling = false;
        drop(stock);
        self.shared.refilled.notify_waiters();
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        let unused = lock(&self.stock).sweep().left().collect();
        self.ledger.coalescer.dispatcher.give_back(unused);
    }
}

impl fmt::Debug for Pool {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool")
            .field("ledger", &self.0.ledger)
            .field("in_stock", &self.in_stock())
            .finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_block_size_follows_the_rate_within_its_bounds() {
        let (options, mut stock, mut now) =
            (PoolOptions::default(), Stock::default(), Instant::now());
        let mut after = |taken, millis| {
            (stock.taken, now) = (taken, now + Duration::from_millis(millis));
            stock.next_block(&options, now)
        };
        assert_eq!(after(0, 0), 16);
        assert_eq!(
            [after(8, 0), after(128, 1), after(1000, 1), after(8000, 1)],
            [128, 1024, 8192, 65_536]
        );
        assert_eq!([after(65_536, 1), after(1000, 2000), after(500, 3_600_000)], [65_536, 500, 16]);
    }
}
