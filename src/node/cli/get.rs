//! `get`: copying a file or a tree out of a volume.

use std::{
    fs,
    io::{self, BufReader, ErrorKind, Write},
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use clap::Args;
use indicatif::ProgressBar;

use super::{
    note,
    options::VolumeFile,
    paths::{destination, walk},
    transfer::{Item, below, copy_all, is_same_file, kind_of, survey},
};
use crate::{
    node::{Kind, Metadata, Volume, about, refuse},
    unfinished::{PendingFile, Scratch, clean_up_when_stopped},
};

const BUFFER_BYTES: usize = 1 << 20;

#[derive(Args)]
pub struct Get {
    /// A file or a directory of the volume
    from: PathBuf,
    /// Its name on this machine, a directory to put it into, or - for standard output
    #[arg(default_value = ".")]
    to: PathBuf,
    /// Replace files and links that exist
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    volume: VolumeFile,
}

impl Item {
    /// Without the set-id bits, which would be for whoever runs this.
    fn set_on(&self, file: &fs::File) -> io::Result<()> {
        file.set_modified(self.modified)?;
        file.set_permissions(fs::Permissions::from_mode(self.mode & 0o777))
    }
}

impl Get {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open_read_only()?;
        if self.to == Path::new("-") {
            let mut file = BufReader::with_capacity(BUFFER_BYTES, volume.open_file(&self.from)?);
            return io::copy(&mut file, &mut io::stdout().lock())
                .and_then(|_| io::stdout().flush());
        }
        clean_up_when_stopped()?;
        let (top, mut items) = (destination(&self.from, &self.to, self.to.is_dir()), Vec::new());
        let mut gather = |path: &Path, &Metadata { kind, size, mode, modified, .. }: &Metadata| {
            let (from, to) = (below(&self.from, path), below(&top, path));
            match kind {
                Kind::File | Kind::Directory | Kind::Symlink => {
                    items.push(Item { from, to, kind, size, mode, modified, found: None });
                }
                _ if path == Path::new("") => {
                    let why = "a pipe, socket or device cannot be copied";
                    return refuse(ErrorKind::InvalidInput, why).map_err(about(&from));
                }
                _ => note(&format!("{from:?} is a pipe, socket or device, and is left out")),
            }
            Ok(())
        };
        let first = volume.metadata(&self.from)?;
        gather(Path::new(""), &first)?;
        if first.kind == Kind::Directory {
            walk(&volume, &self.from, true, gather)?;
        }
        let own = fs::metadata(&self.volume.path)?;
        // Never through a link, which an earlier `get` may have brought from the volume.
        survey(&mut items, self.force, |path| {
            let found = fs::symlink_metadata(path).map_err(about(path))?;
            match kind_of(&found).filter(|_| !is_same_file(&found, &own)) {
                Some(kind) => Ok(kind),
                None => {
                    refuse(ErrorKind::InvalidInput, "it is a special file, or the volume itself")
                        .map_err(about(path))
                }
            }
        })?;
        if let Some(parent) = top.parent() {
            fs::create_dir_all(parent).map_err(about(parent))?;
        }
        let finish = |item: &Item| {
            fs::File::open(&item.to).and_then(|it| item.set_on(&it)).map_err(about(&item.to))
        };
        copy_all(&items, |item, bar| fetch(&volume, item, bar).map_err(about(&item.to)), finish)
    }
}

fn fetch(volume: &Volume, item: &Item, bar: &ProgressBar) -> io::Result<()> {
    let may_replace = item.found.is_some();
    match item.kind {
        Kind::Directory if may_replace => Ok(()),
        Kind::Directory => fs::create_dir(&item.to),
        Kind::Symlink => {
            let target = volume.read_link(&item.from)?;
            let link = |path: &Path| std::os::unix::fs::symlink(&target, path);
            if !may_replace {
                return link(&item.to);
            }
            let folder = item.to.parent().unwrap_or(Path::new("."));
            let (new, _scratch) = Scratch::make(|| tempfile::Builder::new().make_in(folder, link))?;
            Ok(new.into_temp_path().persist(&item.to)?)
        }
        _ => {
            let mut new = PendingFile::beside(&item.to)?;
            let input = bar.wrap_read(volume.open_file(&item.from)?);
            io::copy(&mut BufReader::with_capacity(BUFFER_BYTES, input), &mut new.file)?;
            item.set_on(&new.file)?;
            new.name(&item.to, may_replace)
        }
    }
}
