//! How far the reading of a store is, for another thread to show.

use std::{
    fmt,
    io::{self, Read},
    sync::{Arc, Mutex},
};

use crate::sync::lock;

#[derive(Clone, Copy, Debug, Default)]
pub enum Step {
    #[default]
    OpenSled,
    ReadCheckpoint,
    DecodeCheckpoint,
    ReplayJournal,
    Audit,
}

#[derive(Clone, Copy, Default)]
struct Position {
    step: Step,
    done: u64,
    /// Without it, `done` counts bytes.
    total: Option<u64>,
}

#[derive(Clone, Default)]
pub struct Progress(Arc<Mutex<Position>>);

impl Progress {
    pub(super) fn begin(&self, step: Step, total: Option<u64>) {
        *lock(&self.0) = Position { step, done: 0, total };
    }

    pub(super) fn advance(&self, amount: usize) {
        lock(&self.0).done += amount as u64;
    }

    /// Advances by the bytes that are read through it.
    pub(super) fn counting<R: Read>(&self, input: R) -> impl Read {
        Counting(input, self)
    }
}

struct Counting<'a, R>(R, &'a Progress);

impl<R: Read> Read for Counting<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).inspect(|&count| self.1.advance(count))
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Position { step, done, total } = *lock(&self.0);
        let doing = match step {
            Step::OpenSled => "opening sled",
            Step::ReadCheckpoint => "reading the checkpoint",
            Step::DecodeCheckpoint => "decoding the checkpoint",
            Step::ReplayJournal => "replaying the journal",
            Step::Audit => "checking the state",
        };
        write!(f, "step {} of {}, {doing}", step as u8 + 1, Step::Audit as u8 + 1)?;
        match total {
            Some(total) => write!(f, ": {}%", done * 100 / total.max(1)),
            None if done > 0 => write!(f, ": {} KiB so far", done >> 10),
            None => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shows_a_share_of_what_is_known_and_otherwise_an_amount() {
        let progress = Progress::default();
        progress.begin(Step::DecodeCheckpoint, Some(8));
        progress.counting(&[0; 8][..]).read_exact(&mut [0; 2]).unwrap();
        assert_eq!(progress.to_string(), "step 3 of 5, decoding the checkpoint: 25%");
        progress.begin(Step::ReplayJournal, None);
        progress.advance(4096);
        assert_eq!(progress.to_string(), "step 4 of 5, replaying the journal: 4 KiB so far");
    }
}
