//! File handles, which are the ledger's tokens, signed and checked here with its keys.

use std::io;

use nfs3_types::nfs3::{
    nfs_fh3,
    nfsstat3::{NFS3ERR_ACCES, NFS3ERR_BADHANDLE, NFS3ERR_STALE},
};
use redb::ReadableTable;

use super::{
    request::Request,
    rules::Rules,
    status::{deny, deny_unless},
};
use crate::{
    Grant,
    node::storage::{
        records::{Bytes, Export, Object},
        tables::Tables,
    },
    token::{Claims, Scope, TOKEN_BYTES, Token},
};

/// Comes before the token. It must stay: release 0.1 had it, and clients compare handles whole.
const PREFIX: [u8; 8] = [0; 8];

/// How one client has mounted the volume. Every handle that it is given has the same key and scope,
/// since it would take two handles of one file for two files.
#[derive(Clone, Copy)]
pub struct Mount<'r> {
    rules: &'r Rules,
    key_id: u8,
    scope: Scope,
    /// The export whose rules apply. `None` if the volume has no exports.
    pub export: Option<&'r Export>,
}

/// A file handle that is authentic, and that its client may use. Its object may have been deleted.
pub struct FileHandle<'r> {
    pub id: Grant,
    pub mount: Mount<'r>,
}

impl<'r> Mount<'r> {
    /// With the newest key.
    pub fn new(rules: &'r Rules, export: Option<&'r Export>) -> Self {
        let scope = Scope::new(rules.ledger_number, export.map(|it| it.number));
        let key_id = rules.keys.ids().next_back().expect("a keyring has a key");
        Self { rules, key_id, scope: scope.expect("its numbers fit a token"), export }
    }

    pub fn handle(&self, id: Grant) -> nfs_fh3 {
        let claims = Claims::new(self.scope, id.first(), id.generation());
        let token = self.rules.keys.sign_with(self.key_id, claims).expect("a key of these rules");
        nfs_fh3 { data: [&PREFIX[..], token.as_bytes()].concat().into() }
    }

    /// Where `..` leads, unless that is out of the export.
    pub fn parent<T: ReadableTable<Bytes, Bytes>>(
        &self,
        tables: &Tables<T>,
        directory: &Object,
    ) -> io::Result<Option<Object>> {
        match self.export {
            Some(export) if export.root() == directory.id() => Ok(Some(directory.clone())),
            Some(export) if !contains(export, tables, directory)? => Ok(None),
            _ => tables.object(directory.parent).map(Some),
        }
    }
}

fn contains<T: ReadableTable<Bytes, Bytes>>(
    export: &Export,
    tables: &Tables<T>,
    object: &Object,
) -> io::Result<bool> {
    // Its number may have gone to another object.
    let root = tables.live(export.root())?;
    tables.is_within(object, root.handle)
}

impl FileHandle<'_> {
    pub fn object<T: ReadableTable<Bytes, Bytes>>(&self, tables: &Tables<T>) -> io::Result<Object> {
        let object = tables.live(self.id)?;
        if let Some(export) = self.mount.export.filter(|it| it.subtree_check) {
            deny_unless(contains(export, tables, &object)?, NFS3ERR_STALE)?;
        }
        Ok(object)
    }
}

impl Request<'_> {
    pub fn handle(&self, bytes: &[u8]) -> io::Result<FileHandle<'_>> {
        let rules = &*self.rules;
        let token =
            bytes.strip_prefix(&PREFIX).and_then(|it| <[u8; TOKEN_BYTES]>::try_from(it).ok());
        let Some(token) = token.map(Token::from) else { return deny(NFS3ERR_BADHANDLE) };
        let (key_id, verified) = (token.key_id(), rules.keys.verify(token.as_bytes()));
        let claims = match verified {
            Ok(claims) if claims.scope.ledger() == rules.ledger_number => claims,
            Err(_) if rules.retired_keys.contains(&key_id) => return deny(NFS3ERR_STALE),
            _ => return deny(NFS3ERR_BADHANDLE),
        };
        let (scope, export) = (claims.scope, self.export(claims.scope.export())?);
        Ok(FileHandle { id: claims.grant(), mount: Mount { rules, key_id, scope, export } })
    }

    /// A handle that names no export is from before there were any. It goes by those of the whole volume.
    fn export(&self, number: Option<u32>) -> io::Result<Option<&Export>> {
        if number.is_none() && self.is_open_to_all() {
            return Ok(None);
        }
        let applies = |export: &&Export| match number {
            Some(number) => export.number == number,
            None => export.root() == self.server.root,
        };
        let mut exports = self.rules.exports.iter().filter(applies).peekable();
        deny_unless(exports.peek().is_some(), NFS3ERR_STALE)?;
        let best = exports.filter(|it| it.admits(self.client)).min_by_key(|it| it.read_only);
        deny_unless(best.is_some(), NFS3ERR_ACCES).map(|()| best)
    }
}
