//! The threads that serve the gRPC port's connections. Each connection stays on one of them.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use tokio::runtime::Handle;

use super::grpc::workers::Workers;
use crate::engine::{Mailbox, Sockets, Thread};

pub struct SocketThreads {
    all: Vec<Arc<SocketThread>>,
    _started: Vec<Thread>,
}

pub struct SocketThread {
    pub runtime: Handle,
    pub mailbox: Mailbox,
    pub workers: Workers,
    connections: AtomicUsize,
}

/// A connection's place on a thread, until it is dropped.
pub struct Assignment(pub Arc<SocketThread>);

impl SocketThreads {
    /// The first is the one that calls this.
    pub fn start(count: usize) -> io::Result<Self> {
        let start = |number| Thread::with_sockets(&format!("server-{number}"));
        let started: Vec<Thread> = (1..count).map(start).collect::<io::Result<_>>()?;
        let runtimes =
            [Handle::current()].into_iter().chain(started.iter().map(|it| it.runtime().clone()));
        let all = runtimes.enumerate().map(|(index, runtime)| {
            let mailbox = Mailbox::start(index, &runtime);
            let (workers, connections) = Default::default();
            Arc::new(SocketThread { runtime, mailbox, workers, connections })
        });
        Ok(Self { all: all.collect(), _started: started })
    }

    pub fn sockets(&self) -> Sockets {
        Sockets(self.all.iter().map(|thread| thread.runtime.clone()).collect())
    }

    /// On the first of those that have the fewest connections.
    pub fn assign(&self) -> Assignment {
        let thread = self.all.iter().min_by_key(|thread| thread.connections.load(Relaxed));
        let thread = thread.expect("there is the first");
        thread.connections.fetch_add(1, Relaxed);
        Assignment(thread.clone())
    }
}

impl Drop for Assignment {
    fn drop(&mut self) {
        self.0.connections.fetch_sub(1, Relaxed);
    }
}
