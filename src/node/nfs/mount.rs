//! The MOUNT program: from a path to the first file handle, and the list of exports.

use std::io;

use nfs3_types::{
    mount::{self, dirpath, export_node, exports, fhandle3, mountres3_ok, mountstat3},
    nfs3::nfsstat3::{self, NFS3ERR_ACCES},
    rpc::auth_flavor,
    xdr_codec::List,
};

use super::{handles::Mount, request::Request, status::deny};
use crate::{
    Grant,
    node::{
        fs::paths::names,
        storage::{records::Export, tables::Snapshot},
    },
};

/// Links are not followed, so `..` can be worked out from the text.
fn steps(path: &[u8]) -> Vec<&[u8]> {
    let mut steps = Vec::new();
    for name in names(path) {
        match name {
            b"." => {}
            b".." => drop(steps.pop()),
            _ => steps.push(name),
        }
    }
    steps
}

/// What each step leads to, after `start` itself. It ends with the first error.
fn walk(tables: &Snapshot, start: Grant, steps: &[&[u8]]) -> (Vec<Grant>, io::Result<Grant>) {
    let mut way = vec![start];
    let end = tables.live(start).and_then(|start| {
        steps.iter().try_fold(start, |directory, name| {
            tables.place(directory, name)?.found().inspect(|it| way.push(it.id()))
        })
    });
    (way, end.map(|it| it.id()))
}

pub fn status(status: nfsstat3) -> mountstat3 {
    match status {
        nfsstat3::NFS3ERR_NOENT | nfsstat3::NFS3ERR_STALE => mountstat3::MNT3ERR_NOENT,
        nfsstat3::NFS3ERR_ACCES => mountstat3::MNT3ERR_ACCES,
        nfsstat3::NFS3ERR_NOTDIR => mountstat3::MNT3ERR_NOTDIR,
        nfsstat3::NFS3ERR_INVAL => mountstat3::MNT3ERR_INVAL,
        nfsstat3::NFS3ERR_NAMETOOLONG => mountstat3::MNT3ERR_NAMETOOLONG,
        _ => mountstat3::MNT3ERR_IO,
    }
}

impl Request<'_> {
    pub fn mount(&self, path: &[u8]) -> io::Result<mountres3_ok<'static>> {
        let (export, id) = self.find(&steps(path))?;
        // Linux takes the first that it can use.
        let auth_flavors = vec![auth_flavor::AUTH_UNIX as u32, auth_flavor::AUTH_NULL as u32];
        let fhandle = fhandle3(Mount::new(&self.rules, export).handle(id).data);
        Ok(mountres3_ok { fhandle, auth_flavors })
    }

    /// A path starts with an export's name, or else is one of the volume that leads through an
    /// export's root. Of the exports that admit the client, the nearest to its end counts.
    fn find(&self, path: &[&[u8]]) -> io::Result<(Option<&Export>, Grant)> {
        let tables = self.server.volume.snapshot()?;
        let (way, end) = walk(&tables, self.server.root, path);
        if self.is_open_to_all() {
            return Ok((None, end?));
        }
        let nearest = |depth: &dyn Fn(&Export) -> Option<usize>| {
            let admitting = self.rules.exports.iter().filter(|it| it.admits(self.client));
            let matches = admitting.filter_map(|it| Some((depth(it)?, it)));
            matches.max_by_key(|(depth, it)| (*depth, !it.read_only))
        };
        let by_name = |export: &Export| {
            let name = steps(export.name.as_bytes());
            path.starts_with(&name).then_some(name.len())
        };
        if let Some((depth, export)) = nearest(&by_name) {
            return Ok((Some(export), walk(&tables, export.root(), &path[depth..]).1?));
        }
        let is_export_name = self.rules.exports.iter().any(|export| by_name(export).is_some());
        match nearest(&|export| way.iter().position(|&id| id == export.root())) {
            Some((_, export)) if end.is_ok() || !is_export_name => Ok((Some(export), end?)),
            _ => deny(NFS3ERR_ACCES),
        }
    }

    pub fn exports(&self) -> exports<'static, 'static> {
        let node = |path: String, networks: &[_]| {
            let text = |(address, prefix): &_| {
                mount::name(format!("{address}/{prefix}").into_bytes().into())
            };
            let ex_groups = List(networks.iter().map(text).collect());
            export_node { ex_dir: dirpath(path.into_bytes().into()), ex_groups }
        };
        let named = self.rules.exports.iter().map(|export| {
            node(format!("/{}", export.name.trim_start_matches('/')), &export.networks[..])
        });
        List(named.chain(self.is_open_to_all().then(|| node("/".into(), &[]))).collect())
    }
}
