//! `backup`: saving a running server's store, and verifying what is saved.

use std::io::{self, Read};

use clap::Args;
use tokio::sync::mpsc;

use super::contents::Contents;
use crate::{
    cli::{
        Failure, Result,
        files::new_file::{Destination, NewFile},
        remote::Remote,
    },
    client::BackupStream,
    console::progress,
};

#[derive(Args)]
pub struct Backup {
    #[command(flatten)]
    destination: Destination,
    #[command(flatten)]
    remote: Remote,
}

impl Backup {
    /// A file gets its name only once it is synced and has been read back whole. A stream gets its
    /// last bytes only once all of it is verified.
    pub async fn run(self) -> Result {
        let (file, name) = (self.destination.begin()?, self.destination.to_string());
        let pieces = self.remote.connect().await?.backup().await?;
        let (contents, file) = if file.is_stream() {
            stream(pieces, file, name.clone()).await?
        } else {
            receive(pieces, async |piece| file.write(&piece).map(|()| true)).await?;
            (Contents::of_backup_in(file.read_back()?, &name)?, file)
        };
        let (json, text) = contents.summary();
        file.finish(self.remote.format, json, format!("wrote and verified {name}\n{text}"))
    }
}

/// Passes each piece to `take`, until the last or until that returns false.
async fn receive(
    mut pieces: BackupStream,
    mut take: impl AsyncFnMut(Vec<u8>) -> Result<bool>,
) -> Result {
    let bar = progress("receiving", "{bytes}", None);
    while let Some(piece) = pieces.next().await? {
        bar.inc(piece.len() as u64);
        if !piece.is_empty() && !take(piece).await? {
            break;
        }
    }
    Ok(())
}

async fn stream(pieces: BackupStream, out: NewFile, name: String) -> Result<(Contents, NewFile)> {
    let (sender, arriving) = mpsc::channel(2);
    let verified = tokio::task::spawn_blocking(move || {
        let mut tee = Tee { arriving, piece: io::Cursor::default(), out, failure: None };
        let contents = Contents::of_backup_from(&mut tee, &name);
        tee.failure.map_or(contents, Err).map(|contents| (contents, tee.piece, tee.out))
    });
    receive(pieces, async move |piece| Ok(sender.send(piece).await.is_ok())).await?;
    let (contents, last, out) = verified.await.map_err(|it| Failure::Other(it.to_string()))??;
    out.write(last.get_ref()).map(|()| (contents, out))
}

/// Feeds the pieces to the verifier, and writes each to `out` once the next has come. The last is
/// held back, so that a backup which fails its check never arrives whole.
struct Tee {
    arriving: mpsc::Receiver<Vec<u8>>,
    piece: io::Cursor<Vec<u8>>,
    out: NewFile,
    failure: Option<Failure>,
}

impl Read for Tee {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.position() == self.piece.get_ref().len() as u64
            && let Some(next) = self.arriving.blocking_recv()
        {
            let read = std::mem::replace(&mut self.piece, io::Cursor::new(next));
            if let Err(failure) = self.out.write(read.get_ref()) {
                self.failure = Some(failure);
                return Err(io::ErrorKind::BrokenPipe.into());
            }
        }
        self.piece.read(buffer)
    }
}
