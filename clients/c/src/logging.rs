//! The log callback.

use std::{
    ffi::{c_char, c_void},
    panic, ptr,
    sync::atomic::{AtomicPtr, Ordering},
};

use log::{Level, LevelFilter, Log, Metadata, Record};
use trove_ledger::client::LOG_TARGET;

use self::trove_ledger_log_level::*;
use crate::results::c_text;

/// How serious a line of the log is.
#[repr(i32)]
pub enum trove_ledger_log_level {
    /// Something will not work again by itself.
    TROVE_LEDGER_LOG_ERROR = 1,
    /// The server does not answer, or work in the background has failed.
    TROVE_LEDGER_LOG_WARNING = 2,
    /// The server answers again, or a ledger was set up.
    TROVE_LEDGER_LOG_INFO = 3,
}

/// Takes one line of UTF-8, which lasts until it returns. It is called from any thread, also from
/// several at once. It should be quick, and may call nothing that takes a context.
pub type trove_ledger_log_callback = Option<
    unsafe extern "C" fn(data: *mut c_void, level: trove_ledger_log_level, message: *const c_char),
>;

/// A sink is never freed, so that logging needs no lock, which a fork could leave held.
struct Sink {
    callback: trove_ledger_log_callback,
    data: *mut c_void,
    /// Keeps the older ones reachable, so that a leak checker does not report them.
    _replaced: *mut Sink,
}

static SINK: AtomicPtr<Sink> = AtomicPtr::new(ptr::null_mut());

struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == LOG_TARGET
    }

    fn log(&self, record: &Record) {
        if let Some(&Sink { callback: Some(callback), data, .. }) =
            unsafe { SINK.load(Ordering::Acquire).as_ref() }
            && self.enabled(record.metadata())
        {
            let level = match record.level() {
                Level::Error => TROVE_LEDGER_LOG_ERROR,
                Level::Warn => TROVE_LEDGER_LOG_WARNING,
                _ => TROVE_LEDGER_LOG_INFO,
            };
            unsafe { callback(data, level, c_text(&record.args().to_string()).as_ptr()) }
        }
    }

    fn flush(&self) {}
}

/// The library has its own copy of Rust's runtime, so this touches no other Rust code in the program.
pub(crate) fn install() {
    if log::set_logger(&Logger).is_ok() {
        log::set_max_level(LevelFilter::Info);
        panic::set_hook(Box::new(|panic| log::error!(target: LOG_TARGET, "{panic}")));
    }
}

/// Sends the library's log to `callback`. NULL turns it off, which is the default. The log has what no
/// call returns, such as outages. A line that is being logged may still reach the previous callback.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn trove_ledger_set_log(
    callback: trove_ledger_log_callback,
    data: *mut c_void,
) {
    let sink = Sink { callback, data, _replaced: SINK.load(Ordering::Acquire) };
    SINK.store(Box::into_raw(Box::new(sink)), Ordering::Release);
}
