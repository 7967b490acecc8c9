//! Opening a file that a command reads, which may be standard input, and showing the progress.

use std::{fs::File, io, os::fd::AsFd, path::Path};

use indicatif::ProgressBar;

use crate::console::progress;

pub fn is_stdin(path: &Path) -> bool {
    path == Path::new("-")
}

pub fn open(path: &Path) -> io::Result<File> {
    match is_stdin(path) {
        true => io::stdin().as_fd().try_clone_to_owned().map(File::from),
        false => File::open(path),
    }
}

/// A bar for a regular file, and only a count of bytes for a pipe, whose length is unknown.
pub fn progress_through(doing: &'static str, file: &File) -> ProgressBar {
    let length = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
    let counter = if length.is_some() { "{wide_bar} {bytes}/{total_bytes}" } else { "{bytes}" };
    progress(doing, counter, length)
}
