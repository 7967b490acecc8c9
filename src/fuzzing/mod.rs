//! Fuzz targets for the decoders and parsers. `fuzz/` hands them to libFuzzer, and the unit tests
//! run them on seeded mutations.
//!
//! A target makes checksums good, so that damage reaches the decoder behind them. No input may
//! panic, and one that is accepted must yield something that can be served and stored again. Each
//! target is in a `fuzz` module beside its decoder.

pub(crate) mod sample;
#[cfg(test)]
mod tests;

use std::{fs, path::Path};

#[cfg(feature = "node")]
pub use crate::node::fuzz::NFS_CALL;
pub use crate::{
    cli::ORANGEFS_FILE,
    cluster::fuzz::MEMBER_MESSAGE,
    server::fuzz::GRPC_REQUEST,
    store::fuzz::{BACKUP, CHECKPOINT, IMAGE, JOURNAL},
    text::fuzz::TEXT,
};

/// One decoder, and where to start on it.
pub struct Target {
    /// That of its program in `fuzz/`.
    pub name: &'static str,
    /// Returns whether the input was accepted.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

impl Target {
    /// Adds its seeds to the folder under `corpus` that has its name.
    pub fn write_seeds(&self, corpus: &Path) {
        let folder = corpus.join(self.name);
        fs::create_dir_all(&folder).expect("a folder for the corpus");
        for (number, seed) in (self.seeds)().into_iter().enumerate() {
            fs::write(folder.join(format!("seed-{number}")), seed).expect("room for a seed");
        }
    }
}

/// Splits an input into messages, each of which has a length of two bytes before it. Also returns
/// the bytes after the last whole one.
pub(crate) fn split(mut input: &[u8]) -> (Vec<&[u8]>, &[u8]) {
    let mut messages = Vec::new();
    while let Some((length, rest)) = input.split_first_chunk()
        && let Some((message, rest)) = rest.split_at_checked(u16::from_le_bytes(*length).into())
    {
        messages.push(message);
        input = rest;
    }
    (messages, input)
}

/// What [`split`] takes apart.
pub(crate) fn join(messages: impl IntoIterator<Item = impl AsRef<[u8]>>) -> Vec<u8> {
    let mut input = Vec::new();
    for message in messages {
        let length = u16::try_from(message.as_ref().len()).expect("a seed is short");
        input.extend(length.to_le_bytes());
        input.extend(message.as_ref());
    }
    input
}
