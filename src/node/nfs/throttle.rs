//! Limiting how often a line is logged, where a client can provoke it at will.

use std::{
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::node::lock;

pub struct Throttle {
    interval: Duration,
    last_admitted: Mutex<Option<Instant>>,
}

impl Throttle {
    pub fn new(interval: Duration) -> Self {
        Self { interval, last_admitted: Mutex::default() }
    }

    /// Returns true the first time, and then at most once in each interval.
    pub fn admit(&self) -> bool {
        let mut last = lock(&self.last_admitted);
        let is_due = last.is_none_or(|at| at.elapsed() >= self.interval);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}
