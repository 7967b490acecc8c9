//! `put` and `get`. Each looks at all of a tree before it changes anything, and then copies it one
//! whole file at a time.

use std::{
    fs,
    io::{self, BufReader, ErrorKind, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    time::SystemTime,
};

use clap::Args;
use indicatif::{HumanBytes, ProgressBar};

use super::{
    list::walk,
    note,
    options::{Identity, Remote, VolumeFile, destination},
};
use crate::{
    console::{counted, progress},
    node::{
        Attributes, Existing, Kind, Metadata, Volume, about,
        fs::paths::{Last, check_path, names},
        handles::attach::Purpose,
        refuse,
        storage::{names::check_name, store::Sync},
    },
    unfinished::{PendingFile, Scratch, clean_up_when_stopped},
};

const BUFFER_BYTES: usize = 1 << 20;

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

/// One object to copy.
struct Item {
    from: PathBuf,
    to: PathBuf,
    kind: Kind,
    size: u64,
    mode: u32,
    modified: SystemTime,
    /// What is at `to` already.
    found: Option<Kind>,
}

/// `join` would end the top's own path with a `/`.
fn below(top: &Path, path: &Path) -> PathBuf {
    if path == Path::new("") { top.into() } else { top.join(path) }
}

fn kind_of(metadata: &fs::Metadata) -> Option<Kind> {
    let kinds = [
        (metadata.is_file(), Kind::File),
        (metadata.is_dir(), Kind::Directory),
        (metadata.is_symlink(), Kind::Symlink),
    ];
    kinds.into_iter().find_map(|(is_it, kind)| is_it.then_some(kind))
}

/// For a path whose directories may have to be made, which `..` would lead out of again.
fn check_new(path: &Path) -> io::Result<()> {
    let bytes = path.as_os_str().as_encoded_bytes();
    let checked = check_path(bytes)
        .and_then(|()| names(bytes).filter(|name| name != b".").try_for_each(check_name));
    checked.map_err(about(path))
}

fn is_same_file(a: &fs::Metadata, b: &fs::Metadata) -> bool {
    (a.dev(), a.ino()) == (b.dev(), b.ino())
}

/// Notes what is in each item's way, and refuses what may not be replaced.
fn survey(
    items: &mut [Item],
    force: bool,
    look: impl Fn(&Path) -> io::Result<Kind>,
) -> io::Result<()> {
    items.iter_mut().try_for_each(|item| {
        item.found = match look(&item.to) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            found => Some(found?),
        };
        let why = match (item.kind, item.found) {
            (_, None) | (Kind::Directory, Some(Kind::Directory)) => return Ok(()),
            (Kind::Directory, _) => "it exists, and is not a directory",
            (_, Some(Kind::Directory)) => "it exists, and is a directory",
            _ if force => return Ok(()),
            _ => "it exists; pass --force to replace it",
        };
        refuse(ErrorKind::AlreadyExists, why).map_err(about(&item.to))
    })
}

/// Directories get their modes and times last, since filling one changes those, and may need more.
fn copy_all(
    items: &[Item],
    copy: impl Fn(&Item, &ProgressBar) -> io::Result<()>,
    finish: impl Fn(&Item) -> io::Result<()>,
) -> io::Result<()> {
    let of_kind = |kind: Kind| items.iter().filter(move |item| item.kind == kind);
    let total = of_kind(Kind::File).fold(0, |sum: u64, item| sum.saturating_add(item.size));
    let bar = progress("copying", "{wide_bar} {bytes}/{total_bytes} {prefix}", Some(total));
    for (done, item) in items.iter().enumerate() {
        bar.set_prefix(format!("{done}/{} objects", items.len()));
        copy(item, &bar)?;
    }
    of_kind(Kind::Directory).rev().filter(|item| item.found.is_none()).try_for_each(finish)?;
    let (objects, bytes) = (counted(items.len() as u64, "object"), HumanBytes(bar.position()));
    drop(bar);
    writeln!(io::stdout(), "copied {objects}, {bytes}")
}

impl Put {
    pub fn run(self) -> io::Result<()> {
        check_new(&self.to)?;
        let opened = self.identity.open(&self.volume)?;
        let is_directory = match &opened {
            Some(volume) => volume.metadata(&self.to).is_ok_and(|it| it.kind == Kind::Directory),
            None => self.to.file_name().is_none(),
        };
        let top = destination(&self.from, &self.to, is_directory);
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
        top.parent()
            .filter(|it| *it != Path::new(""))
            .map_or(Ok(()), |it| volume.create_dir_all(it))?;
        let finish = |item: &Item| volume.set_attributes(&item.to, item.attributes());
        let copy = |item: &Item, bar: &ProgressBar| match self.copy(&volume, item, bar) {
            // That has made the volume look for room within itself.
            Err(error) if error.kind() == ErrorKind::StorageFull && !self.is_piped() => {
                self.copy(&volume, item, bar)
            }
            copied => copied,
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
            walk((&volume, &self.from), true, gather)?;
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
        top.parent().map_or(Ok(()), |parent| fs::create_dir_all(parent).map_err(about(parent)))?;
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
            let new = tempfile::Builder::new()
                .make_in(item.to.parent().unwrap_or(Path::new(".")), link)?;
            let _scratch = Scratch::at(new.path());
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
