//! Processor time, as Linux counts it.

use std::{fs, time::Duration};

use super::Process;

/// What /proc/stat counts in, on every architecture.
const TICK: Duration = Duration::from_millis(10);

/// Of every process, and of the kernel's own work.
pub fn of_machine() -> Duration {
    let stat = fs::read_to_string("/proc/stat").expect("procfs");
    let ticks: Vec<u32> = stat.split_whitespace().skip(1).map_while(|it| it.parse().ok()).collect();
    let [user, nice, system, _idle, _waiting, irq, soft_irq, ..] = ticks[..] else {
        panic!("/proc/stat has too few columns")
    };
    TICK * (user + nice + system + irq + soft_irq)
}

/// Of its living threads whose names start with `prefix`.
pub fn of_threads(process: &Process, prefix: &str) -> Duration {
    let threads = fs::read_dir(format!("/proc/{}/task", process.0.id())).expect("procfs");
    let nanos = threads.flatten().filter_map(|thread| {
        let read = |name| fs::read_to_string(thread.path().join(name)).ok();
        read("comm").filter(|name| name.starts_with(prefix))?;
        read("schedstat")?.split(' ').next()?.parse::<u64>().ok()
    });
    Duration::from_nanos(nanos.sum())
}
