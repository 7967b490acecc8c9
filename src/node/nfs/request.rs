//! One call while it is being served: who makes it, and under which rules.

use std::{io, net::IpAddr, sync::Arc};

use nfs3_types::{
    nfs3::{Nfs3Option, Nfs3Result, fattr3, post_op_attr},
    xdr_codec::{Pack, Void},
};

use super::{
    Server, attributes,
    handles::Mount,
    permissions::{EXECUTE, User},
    rpc::{Reply, Xid},
    rules::Rules,
};
use crate::node::{Kind, storage::records::Object};

pub struct Request<'s> {
    pub server: &'s Server,
    pub xid: Xid,
    pub client: IpAddr,
    pub user: User,
    pub rules: Arc<Rules>,
}

impl Request<'_> {
    /// Whether the whole volume is served with no export.
    pub fn is_open_to_all(&self) -> bool {
        self.rules.exports.is_empty() && !self.server.options.needs_export
    }

    pub fn is_read_only(&self, mount: &Mount<'_>) -> bool {
        mount.export.is_some_and(|it| it.read_only) || self.server.volume.is_shut_out()
    }

    /// Any use of a name in a directory needs this.
    pub fn require_searching(&self, directory: &Object) -> io::Result<()> {
        directory.require(Kind::Directory)?;
        self.user.require(EXECUTE, directory)
    }

    pub fn attributes(&self, object: &Object) -> fattr3 {
        attributes::of(object, self.server.root.first().get())
    }

    pub fn after(&self, object: &Object) -> post_op_attr {
        Nfs3Option::Some(self.attributes(object))
    }

    pub fn ok(&self, result: impl Pack) -> Reply {
        self.xid.success(&Nfs3Result::<_, Void>::Ok(result))
    }
}
