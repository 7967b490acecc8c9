//! The limits on polling instead of sleeping, which both the client and the server do under load.

use std::{thread, time::Duration};

/// Timers are held up while a thread polls, so it must not poll for long.
const LONGEST: Duration = Duration::from_millis(10);

/// On one processor, polling would only hold up whatever it is waiting for.
pub fn allowed(wanted: Duration) -> Duration {
    let has_spare_processor = thread::available_parallelism().is_ok_and(|count| count.get() > 1);
    if has_spare_processor { wanted.min(LONGEST) } else { Duration::ZERO }
}
