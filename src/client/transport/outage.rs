//! Whether a store is serving, as its callers last found, so that an outage is logged once.

use std::sync::{
    Mutex,
    atomic::{AtomicBool, Ordering},
};

use crate::{
    client::{Error, ErrorKind},
    sync::lock,
};

#[derive(Debug, Default)]
pub struct Outage {
    is_on: AtomicBool,
    last_refusal: Mutex<Option<Error>>,
}

impl Outage {
    /// Notes a failed attempt, and returns whether it is the first of an outage.
    pub fn begins_with(&self, error: &Error) -> bool {
        if error.kind() != ErrorKind::Timeout {
            let cannot_serve = error.is_unanswered() && error.is_refusal();
            *lock(&self.last_refusal) = cannot_serve.then(|| error.clone());
        }
        error.is_unanswered() && !self.is_on.swap(true, Ordering::Relaxed)
    }

    /// Notes a reply, and returns whether it ends an outage.
    pub fn end(&self) -> bool {
        let ends = self.is_on.load(Ordering::Relaxed) && self.is_on.swap(false, Ordering::Relaxed);
        if ends {
            *lock(&self.last_refusal) = None;
        }
        ends
    }

    /// Why the server last said that it could not serve, unless it has served since.
    pub fn last_refusal(&self) -> Option<Error> {
        lock(&self.last_refusal).clone()
    }
}
