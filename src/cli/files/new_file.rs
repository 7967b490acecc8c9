//! Where a command writes a secret: a file that gets its name only once it is whole, or a stream.

use std::{
    fmt::{self, Display},
    fs::{self, File, Metadata},
    io::{self, ErrorKind, IsTerminal, Write},
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::{FileTypeExt, MetadataExt},
    },
    path::{Path, PathBuf},
};

use clap::Args;
use serde_json::Value;

use crate::{
    cli::{Failure, Result},
    console::Format,
    unfinished::PendingFile,
};

#[derive(Args, Clone)]
pub struct Destination {
    /// Where to write it: a file, a pipe, or - for standard output
    file: PathBuf,
    /// Replace the file if it exists
    #[arg(long)]
    force: bool,
}

enum Sink {
    /// With the path that it is to get. For a symbolic link, that is the link's target.
    File(PendingFile, PathBuf),
    Stream(File),
}

pub struct NewFile {
    destination: Destination,
    sink: Sink,
    is_stdout: bool,
}

impl Display for Destination {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_dash() { f.write_str("standard output") } else { write!(f, "{:?}", self.file) }
    }
}

fn refuse<T>(why: &str) -> io::Result<T> {
    Err(io::Error::other(why))
}

impl Destination {
    fn is_dash(&self) -> bool {
        self.file == Path::new("-")
    }

    fn failed(&self, error: io::Error) -> Failure {
        Failure::Other(format!("cannot write {self}: {error}"))
    }

    /// For a pipe, this waits until it has a reader.
    pub fn begin(&self) -> Result<NewFile> {
        let (sink, is_stdout) = self.open().map_err(|error| match error.kind() {
            ErrorKind::AlreadyExists => {
                Failure::Other(format!("{self} exists; choose another name, or pass --force"))
            }
            _ => self.failed(error),
        })?;
        Ok(NewFile { destination: self.clone(), sink, is_stdout })
    }

    /// Also returns whether the sink is standard output.
    fn open(&self) -> io::Result<(Sink, bool)> {
        let path = &self.file;
        let stdout = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        let stream = |file: File| match file.is_terminal() {
            true => {
                refuse("it is a terminal, and this holds the signing keys; name a file or a pipe")
            }
            false => Ok(Sink::Stream(file)),
        };
        let file = |path: PathBuf| Ok(Sink::File(PendingFile::beside(&path)?, path));
        let identity = |it: &Metadata| (it.dev(), it.ino());
        let found = match if self.is_dash() { stdout.metadata() } else { fs::metadata(path) } {
            Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
            Err(_) if path.is_symlink() => return refuse("it is a link to nothing; remove it"),
            Err(_) if path.as_os_str().as_encoded_bytes().ends_with(b"/") => {
                return refuse("it names a folder; give the name of a file");
            }
            Err(_) => return Ok((file(path.clone())?, false)),
            Ok(found) => found,
        };
        let kind = found.file_type();
        let is_null = fs::metadata("/dev/null").is_ok_and(|it| identity(&it) == identity(&found));
        if self.is_dash() || !is_null && identity(&stdout.metadata()?) == identity(&found) {
            return Ok((stream(stdout)?, true));
        }
        let sink = if kind.is_fifo() || kind.is_char_device() {
            stream(File::options().write(true).open(path)?)
        } else if kind.is_dir() {
            refuse("it is a folder; give the name of a file in it")
        } else if !kind.is_file() {
            refuse("it is a disk or a socket; name a file or a pipe")
        } else if self.force {
            file(path.canonicalize()?)
        } else {
            Err(ErrorKind::AlreadyExists.into())
        };
        Ok((sink?, false))
    }
}

impl NewFile {
    fn file(&self) -> &File {
        match &self.sink {
            Sink::File(pending, _) => &pending.file,
            Sink::Stream(file) => file,
        }
    }

    pub fn write(&self, bytes: &[u8]) -> Result {
        self.file().write_all(bytes).map_err(|error| self.destination.failed(error))
    }

    pub fn is_stream(&self) -> bool {
        matches!(self.sink, Sink::Stream(_))
    }

    /// What has been written to a file, from its start.
    pub fn read_back(&self) -> Result<&File> {
        let mut file = self.file();
        let rewound = file.sync_all().and_then(|()| io::Seek::rewind(&mut file));
        rewound.map(|()| file).map_err(|error| self.destination.failed(error))
    }

    /// Makes it durable, and prints what was done. If the data went to standard output, that goes
    /// to standard error, or nowhere if the two are the same file.
    pub fn finish(self, format: Format, json: Value, text: impl Display) -> Result {
        let identity =
            |file: BorrowedFd| rustix::fs::fstat(file).ok().map(|it| (it.st_dev, it.st_ino));
        let is_stderr = identity(self.file().as_fd()) == identity(io::stderr().as_fd());
        let finished = match self.sink {
            Sink::File(pending, path) => pending.name_durably(&path, self.destination.force),
            Sink::Stream(file) if file.metadata().is_ok_and(|it| it.is_file()) => file.sync_all(),
            Sink::Stream(_) => Ok(()),
        };
        finished.map_err(|error| self.destination.failed(error))?;
        match self.is_stdout {
            true if is_stderr => Ok(()),
            true => format.print_to(io::stderr().lock(), json, text),
            false => format.print(json, text),
        }
    }
}
