//! `ls`: listing a volume as text or JSON.

use std::{
    io::{self, BufWriter, Write},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
    time::{Duration, SystemTime},
};

use clap::Args;
use serde_json::{Value, json};

use super::{
    options::VolumeFile,
    paths::{is_directory, walk},
};
use crate::{
    console::{Format, JsonArray, quoted},
    node::{Kind, Metadata},
};

#[derive(Args)]
pub struct List {
    /// A directory, or one object
    #[arg(default_value = "/")]
    path: PathBuf,
    /// List all that lies below it too
    #[arg(long, short = 'R', short_alias = 'r')]
    recursive: bool,
    /// Also show modes, sizes, times and handles
    #[arg(long, short)]
    long: bool,
    #[command(flatten)]
    volume: VolumeFile,
    #[command(flatten)]
    format: Format,
}

/// In quotes only if it has more than printable text.
fn shown(path: &Path) -> String {
    let quoted = quoted(path.as_os_str().as_bytes());
    path.to_str().filter(|&text| quoted[1..quoted.len() - 1] == *text).map_or(quoted, Into::into)
}

/// `None` outside the years 1970 to 9999.
fn date(time: SystemTime) -> Option<String> {
    const YEAR_10000: Duration = Duration::from_secs(253_402_300_800);
    time.duration_since(SystemTime::UNIX_EPOCH).ok().filter(|&since| since < YEAR_10000)?;
    Some(humantime::format_rfc3339_seconds(time).to_string())
}

fn kind_name(kind: Kind) -> &'static str {
    match kind {
        Kind::File => "file",
        Kind::Directory => "directory",
        Kind::Symlink => "symlink",
        Kind::Fifo => "fifo",
        Kind::Socket => "socket",
        Kind::CharDevice => "character",
        Kind::BlockDevice => "block",
    }
}

fn line(name: &Path, it: &Metadata, target: Option<&Path>) -> String {
    let (kind, modified) = (kind_name(it.kind), date(it.modified).unwrap_or("-".into()));
    let target = target.map(|target| format!(" -> {}", shown(target))).unwrap_or_default();
    let (mode, size, handle, name) = (it.mode, it.size, it.id.first().get(), shown(name));
    format!("{kind:9} {mode:04o} {size:12} {modified:20} {handle:20} {name}{target}")
}

fn object(name: &Path, it: &Metadata, target: Option<&Path>) -> Value {
    let mut object = json!({
        "name": name.to_string_lossy(),
        "name_hex": name.to_str().is_none().then(|| hex::encode(name.as_os_str().as_bytes())),
        "kind": kind_name(it.kind),
        "handle": it.id.first().to_string(),
        "generation": it.id.generation().to_string(),
        "size": it.size.to_string(),
        "mode": it.mode,
        "uid": it.uid,
        "gid": it.gid,
        "modified": date(it.modified),
        "target": target.map(Path::to_string_lossy),
    });
    if it.kind != Kind::Directory && it.links > 1 {
        object["links"] = it.links.into();
    }
    if let Some((major, minor)) = it.device {
        object["device"] = json!({ "major": major, "minor": minor });
    }
    object
}

impl List {
    pub fn run(self) -> io::Result<()> {
        let volume = self.volume.open_read_only()?;
        let (mut out, mut array) = (BufWriter::new(io::stdout().lock()), JsonArray::default());
        let mut show = |name: &Path, path: &Path, metadata: &Metadata| {
            let target =
                (metadata.kind == Kind::Symlink).then(|| volume.read_link(path)).transpose()?;
            match (self.format.json, self.long) {
                (true, _) => array.push(&mut out, &object(name, metadata, target.as_deref())),
                (_, true) => writeln!(out, "{}", line(name, metadata, target.as_deref())),
                _ => writeln!(out, "{}", shown(name)),
            }
        };
        if is_directory(&volume, &self.path) {
            walk(&volume, &self.path, self.recursive, |name, it| {
                show(name, &self.path.join(name), it)
            })?;
        } else {
            show(&self.path, &self.path, &volume.symlink_metadata(&self.path)?)?;
        }
        if self.format.json {
            array.end(&mut out).and_then(|()| writeln!(out))?;
        }
        out.flush()
    }
}
