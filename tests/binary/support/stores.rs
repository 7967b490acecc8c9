//! Stores and backups as files: those of older releases, and ways to copy, alter and restore them.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use super::{Ended, command, run};

/// A file or folder that was written in this format version.
pub fn fixture(version: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/format-{version}/{name}"))
}

/// `source` is the flag that comes before `path`: none for a backup, or `--from-store`.
pub fn restore(source: &str, path: &Path, into: &Path) -> Ended {
    run(command(&format!("restore --json {source}")).arg(path).arg("--data-dir").arg(into))
}

/// The bytes of each file in a folder; `None` for a folder within it.
pub fn contents(folder: &Path) -> BTreeMap<String, Option<Vec<u8>>> {
    let entries = fs::read_dir(folder).unwrap().map(Result::unwrap);
    entries
        .map(|entry| (entry.file_name().into_string().unwrap(), fs::read(entry.path()).ok()))
        .collect()
}

pub fn copy_folder(from: &Path) -> tempfile::TempDir {
    let copy = tempfile::tempdir().unwrap();
    for (name, bytes) in contents(from) {
        let path = copy.path().join(name);
        match bytes {
            Some(bytes) => fs::write(path, bytes).unwrap(),
            None => fs::create_dir(path).unwrap(),
        }
    }
    copy
}

/// The format version in the label that a witness or a backup begins with.
pub fn labelled_format(file: &Path) -> u32 {
    u32::from_le_bytes(fs::read(file).unwrap()[8..12].try_into().unwrap())
}

/// Changes the format version in a label, and corrects the label's checksum.
pub fn relabel(file: &Path, format: u32) {
    let mut bytes = fs::read(file).unwrap();
    bytes[8..12].copy_from_slice(&format.to_le_bytes());
    let checksum = xxhash_rust::xxh3::xxh3_64(&bytes[..36]);
    bytes[36..44].copy_from_slice(&checksum.to_le_bytes());
    fs::write(file, bytes).unwrap();
}
