//! `put`: copying a file or a tree into a volume.

use std::{
    fs,
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use clap::Args;
use indicatif::ProgressBar;

use super::{
    note,
    options::{Identity, Remote, VolumeFile},
    paths::{destination, is_directory},
    transfer::{Item, below, copy_all, is_same_file, kind_of, survey},
};
use crate::node::{
    Attributes, Existing, Kind, Volume, about,
    fs::paths::{Last, check_path, names},
    handles::attach::Purpose,
    refuse,
    storage::{names::check_name, store::Sync},
};

#[derive(Args)]
pub struct Put {
    /// A file or a directory of this machine, or - for standard input
    from: PathBuf,
    /// Its name in the volume, or a directory to put it into. Missing directories are made
    #[arg(default_value = "/")]
    to: PathBuf,
    /// Replace files and links that exist
    #[arg(long, short)]
    force: bool,
    #[command(flatten)]
    volume: VolumeFile,
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    remote: Remote,
}

/// Checks a path whose directories may have to be made. It refuses `..`, which would leave them again.
fn check_new(path: &Path) -> io::Result<()> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let checked = check_path(bytes)
        .and_then(|()| names(bytes).filter(|name| name != b".").try_for_each(check_name));
    checked.map_err(about(path))
}

impl Put {
    pub fn run(self) -> io::Result<()> {
        check_new(&self.to)?;
        let opened = self.identity.open(&self.volume)?;
        let is_to_directory = match &opened {
            Some(volume) => is_directory(volume, &self.to),
            None => self.to.file_name().is_none(),
        };
        let top = destination(&self.from, &self.to, is_to_directory);
        let mut items = if self.is_piped() {
            if top != self.to {
                return refuse(
                    ErrorKind::InvalidInput,
                    "give the name of a file for standard input",
                );
            }
            let (from, to, modified) = (self.from.clone(), top.clone(), SystemTime::now());
            vec![Item { from, to, kind: Kind::File, size: 0, mode: 0o644, modified, found: None }]
        } else {
            self.gather(&top)?
        };
        items.iter().try_for_each(|item| check_new(&item.to))?;
        let volume = match opened {
            Some(volume) => {
                // Only a volume whose making was cut short has no root to look in.
                if volume.root().is_ok() {
                    survey(&mut items, self.force, |path| Ok(volume.symlink_metadata(path)?.kind))?;
                }
                self.remote.attach_for_one_command(&volume).map(|()| volume)?
            }
            None => {
                self.identity.create(Purpose::OneCommand, &self.volume, &self.remote.connect()?)?
            }
        };
        let is_new = |item: &&Item| item.found != Some(item.kind) || item.kind == Kind::Symlink;
        volume.reserve_handles(items.iter().filter(is_new).count() as u64)?;
        if let Some(parent) = top.parent().filter(|it| *it != Path::new("")) {
            volume.create_dir_all(parent)?;
        }
        let finish = |item: &Item| volume.set_attributes(&item.to, item.attributes());
        let copy = |item: &Item, bar: &ProgressBar| {
            let copied_before = bar.position();
            match self.copy(&volume, item, bar) {
                // That has made the volume look for room within itself.
                Err(error) if error.kind() == ErrorKind::StorageFull && !self.is_piped() => {
                    bar.set_position(copied_before);
                    self.copy(&volume, item, bar)
                }
                copied => copied,
            }
        };
        copy_all(&items, copy, finish)
    }

    fn is_piped(&self) -> bool {
        self.from == Path::new("-")
    }

    fn gather(&self, top: &Path) -> io::Result<Vec<Item>> {
        let (own, mut items) = (fs::metadata(&self.volume.path).ok(), Vec::new());
        for entry in walkdir::WalkDir::new(&self.from).sort_by_file_name() {
            let entry = entry.map_err(|error| io::Error::other(error.to_string()))?;
            let (from, is_top) = (entry.path(), entry.depth() == 0);
            let metadata = if is_top { fs::metadata(from) } else { fs::symlink_metadata(from) };
            let metadata = metadata.map_err(about(from))?;
            let Some(kind) = kind_of(&metadata) else {
                let why = "only files, directories and symbolic links can be put";
                return refuse(ErrorKind::InvalidInput, why).map_err(about(from));
            };
            if own.as_ref().is_some_and(|own| is_same_file(own, &metadata)) {
                note(&format!("{from:?} is the volume itself, and is left out"));
                continue;
            }
            let (from, to) =
                (from.into(), below(top, from.strip_prefix(&self.from).unwrap_or(from)));
            let (size, mode, modified) = (metadata.len(), metadata.mode(), metadata.modified()?);
            items.push(Item { from, to, kind, size, mode, modified, found: None });
        }
        Ok(items)
    }

    fn copy(&self, volume: &Volume, item: &Item, bar: &ProgressBar) -> io::Result<()> {
        let (mut target, mut input): (PathBuf, Box<dyn io::Read>) =
            (PathBuf::new(), Box::new(io::stdin()));
        match item.kind {
            Kind::Directory => return volume.create_dir_all(&item.to),
            Kind::Symlink => target = fs::read_link(&item.from).map_err(about(&item.from))?,
            _ if self.is_piped() => {}
            _ => input = Box::new(fs::File::open(&item.from).map_err(about(&item.from))?),
        }
        let copied = volume.change(Sync::Now, |edit| {
            let mut place = edit.tables.locate(&item.to, Last::Keep)?;
            // A file that replaces a file keeps its identity.
            if (item.kind, item.found) != (Kind::File, Some(Kind::File)) {
                edit.clear(
                    &place,
                    item.kind,
                    item.found.map_or(Existing::Refuse, |_| Existing::Replace),
                )?;
                place.object = None;
            }
            match item.kind {
                Kind::Symlink => {
                    edit.symlink(&place, target.as_os_str().as_encoded_bytes()).map(drop)
                }
                _ => edit.fill(place, &mut bar.wrap_read(&mut input), item.attributes()).map(drop),
            }
        });
        copied.map_err(about(&item.to))
    }
}

impl Item {
    fn attributes(&self) -> Attributes {
        Attributes::default().mode(self.mode).modified(self.modified)
    }
}
