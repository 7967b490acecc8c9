//! Closed-loop load through the Rust client, for `bench` and for the project's benchmarks.

use std::{
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use tokio::task::JoinSet;

use crate::{Extent, Grant, Ledger, MAX_EXTENTS, client::Result};

/// Reading the clock costs more than a take from a pool, so only one take in this many is timed.
const TAKES_PER_SAMPLE: u64 = 61;

pub struct Measurement {
    pub calls: u64,
    pub elapsed: Duration,
    pub nanos: Histogram<u64>,
}

impl Default for Measurement {
    fn default() -> Self {
        let nanos = Histogram::new(2).expect("two significant figures are within its range");
        Self { calls: 0, elapsed: Duration::ZERO, nanos }
    }
}

impl Measurement {
    pub fn record(&mut self, latency: Duration, calls: u64) {
        self.calls += calls;
        // The histogram grows to fit any value.
        let _ = self.nanos.record(latency.as_nanos() as u64);
    }

    pub fn per_second(&self) -> f64 {
        self.calls as f64 / self.elapsed.as_secs_f64()
    }

    /// p50, p99 and p99.9.
    pub fn micros(&self) -> [f64; 3] {
        [0.5, 0.99, 0.999].map(|quantile| self.nanos.value_at_quantile(quantile) as f64 / 1000.0)
    }
}

/// What one task does over and over.
pub trait Caller: Send + 'static {
    /// Untimed calls, if any, before each timed one. Returns how many it made.
    fn unsampled(&mut self) -> impl Future<Output = Result<u64>> + Send {
        async { Ok(0) }
    }

    fn call(&mut self) -> impl Future<Output = Result<()>> + Send;
}

/// Runs each caller on a task of its own for `duration`, and gives them back.
pub async fn measure<C: Caller>(
    callers: Vec<C>,
    duration: Duration,
) -> Result<(Measurement, Vec<C>)> {
    // One histogram for all, since one each would push the callers out of the processor's cache.
    let (start, shared) = (Instant::now(), Arc::new(Mutex::new(Measurement::default())));
    let run = |mut caller: C| {
        let shared = shared.clone();
        async move {
            let mut now = Instant::now();
            while now - start < duration {
                let unsampled = caller.unsampled().await?;
                let before = if unsampled > 0 { Instant::now() } else { now };
                caller.call().await?;
                now = Instant::now();
                shared
                    .lock()
                    .unwrap_or_else(PoisonError::into_inner)
                    .record(now - before, 1 + unsampled);
            }
            Ok(caller)
        }
    };
    let callers = callers.into_iter().map(run).collect::<JoinSet<_>>().join_all().await;
    let all = std::mem::take(&mut *shared.lock().unwrap_or_else(PoisonError::into_inner));
    Ok((
        Measurement { elapsed: start.elapsed(), ..all },
        callers.into_iter().collect::<Result<_>>()?,
    ))
}

#[derive(Clone)]
pub struct Allocator(pub Ledger);

impl Caller for Allocator {
    async fn call(&mut self) -> Result<()> {
        self.0.allocate_one().await.map(drop)
    }
}

#[derive(Clone)]
pub struct Taker(pub Arc<crate::client::Pool>);

impl Caller for Taker {
    async fn unsampled(&mut self) -> Result<u64> {
        for _ in 1..TAKES_PER_SAMPLE {
            self.call().await?;
        }
        Ok(TAKES_PER_SAMPLE - 1)
    }

    async fn call(&mut self) -> Result<()> {
        std::hint::black_box(self.0.take().await?);
        Ok(())
    }
}

/// Allocates a handle and frees a random one of its own, in turn.
pub struct Churner {
    ledger: Ledger,
    held: Vec<Grant>,
    frees_next: bool,
    rng: SmallRng,
}

impl Churner {
    /// Claims `handles` lone handles with random gaps, which leaves twice as many extents on the
    /// lists, and deals them out to `tasks` callers. The ledger must be free from 1 to `span`.
    pub async fn deal(ledger: &Ledger, handles: u64, tasks: u64) -> Result<Vec<Self>> {
        let caller = |seed: u64| Self {
            ledger: ledger.clone(),
            held: Vec::with_capacity((handles / tasks + 2) as usize),
            frees_next: seed.is_multiple_of(2),
            rng: SmallRng::seed_from_u64(seed),
        };
        let mut callers: Vec<Self> = (0..tasks).map(caller).collect();
        let mut rng = SmallRng::seed_from_u64(0);
        for start in (0..handles).step_by(MAX_EXTENTS) {
            let lone = |index: u64| {
                let handle = Self::span(index) + rng.random_range(1..Self::span(1));
                Extent::new(handle, handle).ok()
            };
            let extents: Vec<Extent> =
                (start..handles.min(start + MAX_EXTENTS as u64)).filter_map(lone).collect();
            for (index, grant) in (start..).zip(ledger.claim(&extents).await?) {
                callers[(index % tasks) as usize].held.push(grant);
            }
        }
        Ok(callers)
    }

    /// How many handles `deal` spreads this many over.
    pub fn span(handles: u64) -> u64 {
        handles * 100
    }
}

impl Caller for Churner {
    async fn call(&mut self) -> Result<()> {
        self.frees_next = !self.frees_next;
        if self.frees_next || self.held.is_empty() {
            self.held.push(self.ledger.allocate_one().await?);
            return Ok(());
        }
        let grant = self.held.swap_remove(self.rng.random_range(0..self.held.len()));
        self.ledger.free(&[grant]).await.map(drop)
    }
}
