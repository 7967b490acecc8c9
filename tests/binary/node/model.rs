//! Random operations on a volume and on a real directory, which must give the same results.

use std::{
    collections::BTreeSet,
    fs,
    io::{self, ErrorKind, Read, Seek, SeekFrom, Write},
    os::unix::fs::{PermissionsExt, symlink},
};

use rand::{RngExt, seq::IndexedRandom};
use trove_ledger::node::{Attributes, Existing, OpenOptions};

use super::*;

/// Never absolute and with no `..`, so that no link leads out of the real directory.
fn some_path(rng: &mut StdRng) -> PathBuf {
    let depth = *[1, 1, 1, 2, 2, 3].choose(rng).unwrap();
    (0..depth).map(|_| *["a", "b", "c", "d"].choose(rng).unwrap()).collect()
}

/// Mostly at or beside the edge of a chunk.
fn some_size(rng: &mut StdRng) -> u64 {
    match rng.random_range(0..4) {
        0 => rng.random_range(0..100),
        1 => rng.random_range(0..200_000),
        _ => (rng.random_range(0..3) * 65_536 + rng.random_range(0..3_u64)).saturating_sub(1),
    }
}

/// What each of a few seeks, reads, writes and changes of length gives.
fn exercise<F: Read + Write + Seek>(
    mut file: F,
    set_len: fn(&F, u64) -> io::Result<()>,
    seed: u64,
) -> Vec<u8> {
    let (mut rng, mut seen) = (StdRng::seed_from_u64(seed), Vec::new());
    for step in 0..6 {
        let size = some_size(&mut rng);
        let done = match rng.random_range(0..7) {
            0 => file.seek(SeekFrom::Start(size)).map(drop),
            1 => file.seek(SeekFrom::End(-(size as i64))).map(drop),
            2 => file.seek(SeekFrom::Current(size as i64 - 1000)).map(drop),
            3 => (&mut file).take(size).read_to_end(&mut seen).map(drop),
            4 => set_len(&file, size),
            _ => file.write_all(&noise(seed + step, size as usize)),
        };
        seen.push(done.is_ok().into());
        seen.extend(file.stream_position().unwrap().to_le_bytes());
    }
    seen
}

fn copy_real(from: &Path, to: &Path, existing: Existing) -> io::Result<()> {
    let is_directory = fs::symlink_metadata(from)?.is_dir();
    let real = |path: &Path| {
        io::Result::Ok(path.parent().unwrap().canonicalize()?.join(path.file_name().unwrap()))
    };
    let (from, to) = (real(from)?, real(to)?);
    if to.starts_with(&from) {
        return Err(ErrorKind::InvalidInput.into());
    }
    if existing == Existing::Replace && fs::symlink_metadata(&to).is_ok() {
        if is_directory { fs::remove_dir(&to) } else { fs::remove_file(&to) }?;
    }
    if let Ok(target) = fs::read_link(&from) {
        symlink(target, to)
    } else if is_directory {
        fs::create_dir(&to)?;
        for name in fs::read_dir(&from)?.map(|entry| entry.unwrap().file_name()) {
            copy_real(&from.join(&name), &to.join(name), existing)?;
        }
        fs::set_permissions(to, fs::metadata(from)?.permissions())
    } else {
        fs::File::create_new(&to).and_then(|_| fs::copy(from, to)).map(drop)
    }
}

/// The operation's name, and its results on the volume and on the directory.
type Step = (&'static str, io::Result<Vec<u8>>, io::Result<Vec<u8>>);

fn step(volume: &Volume, top: &Path, rng: &mut StdRng) -> Step {
    let (path, other, seed) = (some_path(rng), some_path(rng), rng.random_range(0..1 << 40));
    let (real, existing) =
        (top.join(&path), *[Existing::Refuse, Existing::Replace].choose(rng).unwrap());
    let plain = |name, ours: io::Result<()>, theirs: io::Result<()>| {
        (name, ours.map(|()| vec![]), theirs.map(|()| vec![]))
    };
    let is_directory = fs::symlink_metadata(&real).is_ok_and(|it| it.is_dir());
    let text = |path: PathBuf| path.into_os_string().into_encoded_bytes();
    match rng.random_range(0..20) {
        0 | 1 => {
            let bytes = noise(seed, some_size(rng) as usize);
            plain("write", volume.write(&path, &bytes), fs::write(real, &bytes))
        }
        2..=6 => {
            let [read, write, append, truncate, create, new] =
                [0.7, 0.7, 0.3, 0.2, 0.5, 0.1].map(|p| rng.random_bool(p));
            let ours = OpenOptions::new().read(read).write(write).append(append).truncate(truncate);
            let ours = ours.create(create).create_new(new).open(volume, &path);
            let mut theirs = fs::File::options();
            theirs
                .read(read)
                .write(write)
                .append(append)
                .truncate(truncate)
                .create(create)
                .create_new(new);
            // Only a real directory can be opened.
            let theirs = theirs.open(&real).and_then(|it| {
                if real.is_dir() { Err(ErrorKind::IsADirectory.into()) } else { Ok(it) }
            });
            let ours = ours.map(|file| exercise(file, trove_ledger::node::File::set_len, seed));
            ("open", ours, theirs.map(|file| exercise(file, fs::File::set_len, seed)))
        }
        7 => plain("create_dir", volume.create_dir(&path), fs::create_dir(real)),
        8 => plain("create_dir_all", volume.create_dir_all(&path), fs::create_dir_all(real)),
        9 | 10 => plain(
            "remove",
            volume.remove(&path),
            if is_directory { fs::remove_dir(real) } else { fs::remove_file(real) },
        ),
        11 => plain(
            "remove_all",
            volume.remove_all(&path),
            if is_directory { fs::remove_dir_all(real) } else { fs::remove_file(real) },
        ),
        12 | 13 => {
            let is_refused =
                existing == Existing::Refuse && fs::symlink_metadata(top.join(&other)).is_ok();
            let theirs = if is_refused {
                Err(ErrorKind::AlreadyExists.into())
            } else {
                fs::rename(real, top.join(&other))
            };
            plain("rename", volume.rename(&path, &other, existing), theirs)
        }
        14 => plain(
            "copy",
            volume.copy(&path, &other, existing),
            copy_real(&real, &top.join(&other), existing),
        ),
        15 => plain("symlink", volume.symlink(&other, &path), symlink(&other, real)),
        16 => ("read_link", volume.read_link(&path).map(text), fs::read_link(real).map(text)),
        17 => {
            let mode = 0o700 | rng.random_range(0..0o100);
            let ours = volume.set_attributes(&path, Attributes::default().mode(mode));
            plain("set mode", ours, fs::set_permissions(real, fs::Permissions::from_mode(mode)))
        }
        18 => ("read", volume.read(&path), fs::read(real)),
        _ => {
            let size = |is_file: bool, size: u64| {
                if is_file { size.to_le_bytes().into() } else { vec![] }
            };
            let ours = volume.metadata(&path).map(|it| size(it.kind == Kind::File, it.size));
            ("metadata", ours, fs::metadata(real).map(|it| size(it.is_file(), it.len())))
        }
    }
}

#[test]
fn random_operations_do_what_they_do_in_a_real_directory() {
    // What the volume's own modes for new objects amount to.
    rustix::process::umask(0o022.into());
    let (rig, mut outcomes) = (Rig::new("--reuse-delay 0s"), BTreeSet::new());
    for seed in 0..rounds(6) {
        let (name, top, mut rng) =
            (format!("v{seed}"), tempfile::tempdir().unwrap(), StdRng::seed_from_u64(seed));
        let mut volume = rig.volume(&name);
        for number in 1..=800 {
            let (operation, ours, theirs) = step(&volume, top.path(), &mut rng);
            // Of several faults at once, these may name another one.
            let is_loose = ["rename", "copy", "create_dir_all"].contains(&operation);
            let summary = |result: &io::Result<Vec<u8>>| match result {
                Ok(bytes) => Ok(bytes.clone()),
                Err(_) if is_loose => Err(None),
                Err(error) if error.raw_os_error() == Some(libc::ELOOP) => {
                    Err(Some(ErrorKind::InvalidInput))
                }
                Err(error) => Err(Some(error.kind())),
            };
            let errors = [&ours, &theirs].map(|it| it.as_ref().err());
            assert!(
                summary(&ours) == summary(&theirs),
                "seed {seed}, step {number}, {operation}: {errors:?}"
            );
            outcomes.insert((operation, ours.is_ok()));
            if number % 20 == 0 {
                assert!(
                    picture(&volume, "/") == real_picture(top.path()),
                    "seed {seed}, step {number}"
                );
                volume.check().unwrap();
            }
            if number % 400 == 0 {
                drop(volume);
                volume = rig.reopen(&name);
            }
        }
        drop(volume);
        rig.assert_agrees(&name);
    }
    assert_eq!(outcomes.len(), 2 * 13, "each operation both works and fails: {outcomes:?}");
}
