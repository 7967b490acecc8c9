//! A thread that runs the tasks which it is given, and the priority of threads.

use std::{io, sync::Arc, thread};

use tokio::{
    runtime::{Builder, Handle},
    sync::oneshot,
    task::JoinHandle,
};

use crate::store::shortage::require_descriptors;

/// Lets the calling thread give way to the ones that answer calls.
pub fn lower_priority() {
    // Only Linux has a priority for each thread. A failure costs some latency and nothing else.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}

/// It ends when the last clone is dropped, and takes its unfinished tasks with it.
#[derive(Clone)]
pub struct Thread {
    runtime: Handle,
    _stop: Arc<oneshot::Sender<()>>,
}

impl Thread {
    pub fn start(name: &str) -> io::Result<Self> {
        Self::of(name, Builder::new_current_thread().enable_time())
    }

    pub fn with_sockets(name: &str) -> io::Result<Self> {
        require_descriptors()?;
        Self::of(name, Builder::new_current_thread().enable_all())
    }

    fn of(name: &str, runtime: &mut Builder) -> io::Result<Self> {
        let (mut runtime, (stop, stopped)) =
            (DetachedRuntime(Some(runtime.build()?)), oneshot::channel());
        let handle = runtime.get().handle().clone();
        let run = move || drop(runtime.get().block_on(stopped));
        thread::Builder::new().name(name.into()).spawn(run)?;
        Ok(Self { runtime: handle, _stop: stop.into() })
    }

    pub fn runtime(&self) -> &Handle {
        &self.runtime
    }

    /// Once it has begun, `work` holds up the thread's other tasks until it ends.
    pub fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        self.runtime.spawn(async { work() })
    }
}

/// A runtime that can be dropped anywhere, since it does not wait for a name's look-up to end.
struct DetachedRuntime(Option<tokio::runtime::Runtime>);

impl DetachedRuntime {
    fn get(&mut self) -> &tokio::runtime::Runtime {
        self.0.as_ref().expect("only dropping it takes it")
    }
}

impl Drop for DetachedRuntime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
