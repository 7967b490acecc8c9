//! READDIR and READDIRPLUS. A cookie is a hash of its name, so a listing goes on whatever changes.

use std::io;

use nfs3_types::{
    nfs3::{nfsstat3::NFS3ERR_TOOSMALL, *},
    xdr_codec::{List, Pack},
};

use super::{
    handles::Mount,
    permissions::{EXECUTE, READ},
    procedures::MAX_DATA_BYTES,
    request::Request,
    status::deny_unless,
};
use crate::node::{
    Kind,
    storage::{
        records::Object,
        tables::{Cursor, Snapshot},
    },
};

/// The size of a result with no entries: the directory's attributes, a verifier and two flags.
const EMPTY_BYTES: usize = 88 + 8 + 4 + 4;

pub struct Listing<'a> {
    request: &'a Request<'a>,
    mount: &'a Mount<'a>,
    tables: &'a Snapshot,
    directory: &'a Object,
}

impl Request<'_> {
    pub fn listing<'a>(
        &'a self,
        mount: &'a Mount<'a>,
        tables: &'a Snapshot,
        directory: &'a Object,
    ) -> io::Result<Listing<'a>> {
        directory.require(Kind::Directory)?;
        self.user.require(READ, directory)?;
        Ok(Listing { request: self, mount, tables, directory })
    }
}

/// The bytes that a reply still has room for.
struct Budget(usize);

impl Budget {
    fn spend(&mut self, on: &impl Pack) -> bool {
        let left = self.0.checked_sub(true.packed_size() + on.packed_size());
        self.0 = left.unwrap_or(0);
        left.is_some()
    }

    fn of_reply(bytes: u32) -> Self {
        Self((bytes.min(MAX_DATA_BYTES) as usize).saturating_sub(EMPTY_BYTES))
    }
}

impl Listing<'_> {
    pub fn names(&self, after: u64, reply_bytes: u32) -> io::Result<READDIR3resok<'static>> {
        let mut budget = Budget::of_reply(reply_bytes);
        let (entries, eof) =
            self.gather(after, |entry, _| budget.spend(&entry).then_some(entry))?;
        let (dir_attributes, cookieverf) = (self.request.after(self.directory), Default::default());
        Ok(READDIR3resok { dir_attributes, cookieverf, reply: dirlist3 { entries, eof } })
    }

    pub fn names_and_attributes(
        &self,
        after: u64,
        name_bytes: u32,
        reply_bytes: u32,
    ) -> io::Result<READDIRPLUS3resok<'static>> {
        let (mut budget, mut names) = (Budget::of_reply(reply_bytes), Budget(name_bytes as usize));
        let (may_search, mut is_first) = (self.request.user.may(EXECUTE, self.directory), true);
        let (entries, eof) = self.gather(after, |entry, object| {
            // Some clients ask for no names at all, so there is always room for one.
            let has_room = names.spend(&entry) | std::mem::take(&mut is_first);
            let (name_attributes, name_handle) = match object.filter(|_| may_search) {
                Some(it) => (self.request.after(it), Nfs3Option::Some(self.mount.handle(it.id()))),
                None => (Nfs3Option::None, Nfs3Option::None),
            };
            let entry3 { fileid, name, cookie } = entry;
            let entry = entryplus3 { fileid, name, cookie, name_attributes, name_handle };
            (has_room && budget.spend(&entry)).then_some(entry)
        })?;
        let (dir_attributes, cookieverf) = (self.request.after(self.directory), Default::default());
        Ok(READDIRPLUS3resok { dir_attributes, cookieverf, reply: dirlistplus3 { entries, eof } })
    }

    /// The entries after a cookie until `fit` gives `None`, and whether they are the last. It gets no
    /// object for a `..` that leads out of the export.
    fn gather<T>(
        &self,
        after: u64,
        mut fit: impl FnMut(entry3<'static>, Option<&Object>) -> Option<T>,
    ) -> io::Result<(List<T>, bool)> {
        let (directory, mut entries) = (self.directory, Vec::new());
        let mut add = |cookie, name: &[u8], object: Option<&Object>| {
            let fileid = object.map_or(directory.parent, |it| it.handle).get();
            let entry = fit(entry3 { fileid, name: name.to_vec().into(), cookie }, object);
            let fits = entry.is_some();
            entries.extend(entry);
            fits
        };
        let mut has_room = after >= 1 || add(1, b".", Some(directory));
        if has_room && after < 2 {
            has_room = add(2, b"..", self.mount.parent(self.tables, directory)?.as_ref());
        }
        let mut cursor = Cursor::new(directory, after.saturating_add(1))?;
        while has_room && let page @ [_, ..] = &self.tables.page(&mut cursor)?[..] {
            has_room = page.iter().all(|it| add(it.cookie, &it.name, Some(&it.object)));
        }
        deny_unless(has_room || !entries.is_empty(), NFS3ERR_TOOSMALL)?;
        Ok((List(entries), has_room))
    }
}
