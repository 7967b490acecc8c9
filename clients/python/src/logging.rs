//! The client's log, as datagrams for a Python thread to read. While the socket is full, lines are
//! dropped.

use std::{
    os::{fd::IntoRawFd, unix::net::UnixDatagram},
    sync::RwLock,
};

use log::{LevelFilter, Log, Metadata, Record};
use pyo3::prelude::*;
use trove_ledger::client::LOG_TARGET;

/// The lock is only ever tried, since a fork can leave it held.
struct Logger(RwLock<Option<UnixDatagram>>);

static LOGGER: Logger = Logger(RwLock::new(None));

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == LOG_TARGET
    }

    fn log(&self, record: &Record) {
        if self.enabled(record.metadata())
            && let Ok(Some(socket)) = self.0.try_read().as_deref()
        {
            let _ = socket.send(format!("{} {}", record.level(), record.args()).as_bytes());
        }
    }

    fn flush(&self) {}
}

/// Returns the descriptor to read from. Each datagram is a level, a space and a message.
#[pyfunction]
pub fn open_log() -> PyResult<i32> {
    let (written, read) = UnixDatagram::pair()?;
    written.set_nonblocking(true)?;
    if let Ok(mut socket) = LOGGER.0.try_write() {
        *socket = Some(written);
    }
    let _ = log::set_logger(&LOGGER);
    log::set_max_level(LevelFilter::Info);
    Ok(read.into_raw_fd())
}
