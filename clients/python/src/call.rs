//! A call in progress, which is polled on the Python thread that wants its result.
//!
//! So a result leaves the Rust client only in the step that hands it to Python. An interrupt or a
//! cancellation before that step drops the call, and the client gives its handles back.

use std::{
    io::{Read, Write},
    mem,
    os::{fd::AsRawFd, unix::net::UnixStream},
    pin::Pin,
    sync::{Arc, Mutex},
    task::{Context, Poll, Wake, Waker},
    thread::{self, Thread},
    time::Duration,
};

use pyo3::prelude::*;
use trove_ledger::client;

use crate::{
    errors::failure,
    replies::Reply,
    runtime::{Held, Runtime, lock},
};

/// A signal does not end a thread's wait, so it is looked for this often.
const SIGNAL_CHECK: Duration = Duration::from_millis(50);

type Outcome = client::Result<Box<dyn FnOnce(Python<'_>) -> PyResult<Py<PyAny>> + Send>>;

#[pyclass(frozen, generic, module = "trove_ledger._native")]
pub struct Call(Held<Pin<Box<dyn Future<Output = Outcome> + Send>>>);

impl<T: Clone> Held<T> {
    /// Nothing is sent until the call is first polled.
    pub fn call<R: Reply, F>(&self, start: impl FnOnce(T, Arc<Runtime>) -> F) -> PyResult<Call>
    where
        F: Future<Output = client::Result<R>> + Send + 'static,
    {
        self.with(|value, runtime| {
            Call::new(start(value.clone(), runtime.clone()), runtime.clone())
        })
    }
}

impl Call {
    pub fn new<R: Reply>(
        call: impl Future<Output = client::Result<R>> + Send + 'static,
        runtime: Arc<Runtime>,
    ) -> Self {
        let call = async {
            let reply = call.await?;
            Outcome::Ok(Box::new(|py| reply.into_python(py)))
        };
        Self(Held::new(Box::pin(call), runtime))
    }

    fn step(&self, py: Python<'_>, waker: &Waker) -> PyResult<Option<Py<PyAny>>> {
        let polled = self.0.with(|call, runtime| {
            let _entered = runtime.handle.enter();
            call.as_mut().poll(&mut Context::from_waker(waker))
        })?;
        let Poll::Ready(outcome) = polled else { return Ok(None) };
        self.0.close();
        outcome.map_err(failure)?(py).map(Some)
    }
}

struct Unpark(Thread);

impl Wake for Unpark {
    fn wake(self: Arc<Self>) {
        self.0.unpark();
    }
}

#[pymethods]
impl Call {
    /// Blocks until the result, without the GIL.
    fn wait(&self, py: Python<'_>) -> PyResult<Py<PyAny>> {
        let waker = Arc::new(Unpark(thread::current())).into();
        loop {
            if let Some(result) = self.step(py, &waker)? {
                return Ok(result);
            }
            py.detach(|| thread::park_timeout(SIGNAL_CHECK));
            py.check_signals().inspect_err(|_| self.0.close())?;
        }
    }

    /// The result, in a tuple since it may be `None` itself. While the call is pending this returns
    /// `None`, and `doorbell` rings with `number` when it is to be polled again.
    fn poll(
        &self,
        py: Python<'_>,
        doorbell: &Doorbell,
        number: u64,
    ) -> PyResult<Option<(Py<PyAny>,)>> {
        let waker = Arc::new(Ring(doorbell.bell.clone(), number)).into();
        Ok(self.step(py, &waker)?.map(|result| (result,)))
    }

    fn cancel(&self) {
        self.0.close();
    }
}

/// Tells an event loop which of its calls can go on, through a socket that it watches.
#[pyclass(frozen, module = "trove_ledger._native")]
pub struct Doorbell {
    bell: Arc<Bell>,
    reader: UnixStream,
}

struct Bell {
    numbers: Mutex<Vec<u64>>,
    writer: UnixStream,
}

/// The waker of the call that has this number.
struct Ring(Arc<Bell>, u64);

impl Wake for Ring {
    fn wake(self: Arc<Self>) {
        let mut numbers = lock(&self.0.numbers);
        numbers.push(self.1);
        if numbers.len() == 1 {
            // If this fails, the loop has gone or has yet to read an earlier byte.
            let _ = (&self.0.writer).write(&[0]);
        }
    }
}

#[pymethods]
impl Doorbell {
    #[new]
    fn new() -> PyResult<Self> {
        let (writer, reader) = UnixStream::pair()?;
        writer.set_nonblocking(true)?;
        reader.set_nonblocking(true)?;
        Ok(Self { bell: Arc::new(Bell { numbers: Mutex::default(), writer }), reader })
    }

    fn fileno(&self) -> i32 {
        self.reader.as_raw_fd()
    }

    /// The numbers that it has rung with since the last time.
    fn answer(&self) -> Vec<u64> {
        let _ = (&self.reader).read(&mut [0; 16]);
        mem::take(&mut lock(&self.bell.numbers))
    }
}
