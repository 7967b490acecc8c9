//! From a path to the place that it names.

use std::{
    io::{self, ErrorKind},
    os::unix::ffi::OsStrExt,
    path::Path,
};

use redb::ReadableTable;

use crate::node::{
    Kind, refuse,
    storage::{
        names::check_name,
        records::{Bytes, Object},
        tables::Tables,
    },
};

const MAX_PATH_BYTES: usize = 4096;
const MAX_LINKS_FOLLOWED: u32 = 40;

/// Whether a path that ends in a symbolic link means its target, or the link.
#[derive(Clone, Copy, PartialEq)]
pub enum Last {
    Follow,
    Keep,
}

/// A name in a directory, and the object that has that name, if any.
pub struct Place {
    pub directory: Object,
    /// May be `.` or `..`, which always lead somewhere.
    pub name: Vec<u8>,
    pub object: Option<Object>,
}

fn not_found() -> io::Error {
    io::Error::new(ErrorKind::NotFound, "no such file or directory")
}

impl Place {
    pub fn found(self) -> io::Result<Object> {
        self.object.ok_or_else(not_found)
    }

    /// The object, if this is its own entry, by which it can be moved or deleted.
    pub fn entry(&self) -> io::Result<&Object> {
        match &self.object {
            Some(object) if check_name(&self.name).is_ok() => Ok(object),
            Some(_) => {
                refuse(ErrorKind::InvalidInput, "the root, . and .. cannot be moved or deleted")
            }
            None => Err(not_found()),
        }
    }
}

/// The target of a symbolic link must pass this too.
pub fn check_path(path: &[u8]) -> io::Result<()> {
    if path.len() > MAX_PATH_BYTES {
        refuse(ErrorKind::InvalidFilename, format!("a path has at most {MAX_PATH_BYTES} bytes"))
    } else if path.is_empty() || path.contains(&0) {
        refuse(ErrorKind::InvalidInput, "a path is not empty, and has no NUL; the root is /")
    } else {
        Ok(())
    }
}

pub fn names(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty())
}

impl<T: ReadableTable<Bytes, Bytes>> Tables<T> {
    pub fn place(&self, directory: Object, name: &[u8]) -> io::Result<Place> {
        directory.require(Kind::Directory)?;
        let object = match name {
            b"." => Some(directory.clone()),
            b".." => Some(self.object(directory.parent)?),
            _ => check_name(name).and_then(|()| self.child(directory.handle, name))?,
        };
        Ok(Place { directory, name: name.into(), object })
    }

    pub fn target(&self, link: &Object) -> io::Result<Vec<u8>> {
        link.require(Kind::Symlink)?;
        let mut target = vec![0; link.size.min(MAX_PATH_BYTES as u64) as usize];
        self.read(link, 0, &mut target).map(|_| target)
    }

    pub fn locate(&self, path: &Path, last: Last) -> io::Result<Place> {
        let path = path.as_os_str().as_bytes();
        let place = self.locate_from(self.object(self.root)?, path, last)?;
        if let Some(object) = &place.object
            && path.ends_with(b"/")
        {
            object.require(Kind::Directory)?;
        }
        Ok(place)
    }

    /// A link's absolute target starts at the volume's root, and `..` ends there.
    pub fn locate_from(&self, start: Object, path: &[u8], last: Last) -> io::Result<Place> {
        check_path(path)?;
        let mut left: Vec<Vec<u8>> = names(path).rev().map(Into::into).collect();
        let (mut directory, mut links) = (start, 0);
        loop {
            let place = self.place(directory, &left.pop().unwrap_or(b".".into()))?;
            let is_link = |it: &&Object| it.kind == Kind::Symlink;
            let follows = last == Last::Follow || !left.is_empty();
            directory = match place.object.as_ref().filter(is_link).filter(|_| follows) {
                Some(_) if links == MAX_LINKS_FOLLOWED => {
                    return refuse(ErrorKind::InvalidInput, "too many levels of symbolic links");
                }
                Some(link) => {
                    let target = self.target(link)?;
                    left.extend(names(&target).rev().map(Into::into));
                    links += 1;
                    if target.starts_with(b"/") { self.object(self.root)? } else { place.directory }
                }
                None if left.is_empty() => return Ok(place),
                None => place.found()?,
            };
        }
    }
}
