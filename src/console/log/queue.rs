//! The lines that wait for standard error. Adding one never waits for whoever reads that.

use std::{
    collections::VecDeque,
    io::{self, ErrorKind, Write},
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use crate::sync::lock;

const MAX_LINES: usize = 16_384;
const MAX_BYTES: usize = 4 << 20;
/// A flush gives up on a reader that takes nothing for this long.
const STALL_LIMIT: Duration = Duration::from_secs(1);
/// A pipe takes this much at once or not at all, so progress shows within a longer line too.
const WRITE_BYTES: usize = 4096;
/// For an output that the parent process has made non-blocking.
const RETRY_EVERY: Duration = Duration::from_millis(10);

enum Entry {
    Line(Vec<u8>),
    /// So many lines were dropped here. No two gaps are neighbours.
    Gap(u64),
}

#[derive(Default)]
struct State {
    entries: VecDeque<Entry>,
    bytes: usize,
    /// How many entries have been added and finished. A flush waits only for those added before it.
    added: u64,
    finished: u64,
    writes: u64,
    /// The count of `writes` at which a flush gave up, so that the next does not wait again.
    stalled_at: Option<u64>,
    dropped: u64,
}

#[derive(Default)]
pub struct Queue {
    state: Mutex<State>,
    added: Condvar,
    moved: Condvar,
}

impl Queue {
    fn lock(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// The lines that found the queue full, or could not be written.
    pub fn dropped(&self) -> u64 {
        self.lock().dropped
    }

    pub fn push(&self, line: &[u8]) {
        let mut state = self.lock();
        // A gap lasts until half is free, or a slow reader would get a notice for every line.
        let share = if let Some(Entry::Gap(_)) = state.entries.back() { 2 } else { 1 };
        let entry = if state.entries.len() < MAX_LINES / share
            && state.bytes + line.len() <= MAX_BYTES / share
        {
            state.bytes += line.len();
            Entry::Line(line.into())
        } else {
            state.dropped += 1;
            if let Some(Entry::Gap(count)) = state.entries.back_mut() {
                *count += 1;
                return;
            }
            Entry::Gap(1)
        };
        state.entries.push_back(entry);
        state.added += 1;
        drop(state);
        self.added.notify_one();
    }

    /// Waits until the lines added so far are written, for as long as the reader takes any.
    pub fn flush(&self) {
        let mut state = self.lock();
        let end = state.added;
        while state.finished < end && state.stalled_at != Some(state.writes) {
            let writes = state.writes;
            let is_still = |state: &mut State| state.finished < end && state.writes == writes;
            let waited = self.moved.wait_timeout_while(state, STALL_LIMIT, is_still);
            let wait;
            (state, wait) = waited.unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                state.stalled_at = Some(writes);
            }
        }
    }

    /// Writes the lines as they come, for ever. `notice` makes the line that reports dropped ones.
    pub fn write_to(&self, mut output: impl Write, notice: impl Fn(u64) -> String) -> ! {
        let mut unreported = 0;
        loop {
            self.write_next(&mut output, &notice, &mut unreported);
        }
    }

    fn write_next(
        &self,
        output: &mut impl Write,
        notice: impl Fn(u64) -> String,
        unreported: &mut u64,
    ) {
        let entry = self.pop();
        if let Entry::Gap(count) = entry {
            *unreported += count;
        }
        if *unreported > 0 && self.write(output, notice(*unreported).as_bytes()).is_ok() {
            *unreported = 0;
        }
        let is_lost = matches!(entry, Entry::Line(line) if self.write(output, &line).is_err());
        *unreported += u64::from(is_lost);
        let mut state = self.lock();
        state.dropped += u64::from(is_lost);
        state.finished += 1;
        self.moved.notify_all();
    }

    fn pop(&self) -> Entry {
        let mut state = self.lock();
        loop {
            if let Some(entry) = state.entries.pop_front() {
                if let Entry::Line(line) = &entry {
                    state.bytes -= line.len();
                }
                return entry;
            }
            state = self.added.wait(state).unwrap_or_else(PoisonError::into_inner);
        }
    }

    fn write(&self, output: &mut impl Write, mut rest: &[u8]) -> io::Result<()> {
        while !rest.is_empty() {
            match output.write(&rest[..rest.len().min(WRITE_BYTES)]) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(length) => {
                    rest = &rest[length..];
                    self.lock().writes += 1;
                    self.moved.notify_all();
                }
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if error.kind() == ErrorKind::WouldBlock => thread::sleep(RETRY_EVERY),
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

/// tracing hands over each line whole, in one write.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn write_all(queue: &Queue, output: &mut impl Write, unreported: &mut u64) {
        while !queue.lock().entries.is_empty() {
            queue.write_next(output, |count| format!("<{count}>"), unreported);
        }
    }

    #[test]
    fn long_lines_are_dropped_at_the_limit_of_bytes_and_reported_in_their_place() {
        let (queue, mut output) = (Queue::default(), Vec::new());
        for _ in 0..7 {
            queue.push(&vec![b'a'; MAX_BYTES / 4]);
        }
        queue.write_next(&mut output, |_| String::new(), &mut 0);
        queue.push(b"too soon");
        write_all(&queue, &mut output, &mut 0);
        queue.push(b"next");
        write_all(&queue, &mut output, &mut 0);
        assert_eq!((&output[MAX_BYTES..], queue.dropped()), (&b"<4>next"[..], 4));
    }

    #[test]
    fn lines_that_a_full_disk_refused_are_reported_once_it_takes_one() {
        let (queue, mut output, mut unreported) = (Queue::default(), Vec::new(), 0);
        queue.push(b"first");
        queue.push(b"second");
        write_all(&queue, &mut &mut [0; 0][..], &mut unreported);
        queue.push(b"third");
        write_all(&queue, &mut output, &mut unreported);
        assert_eq!((&output[..], queue.dropped()), (&b"<2>third"[..], 2));
    }
}
