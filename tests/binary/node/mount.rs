//! A blocking NFS client, on the nfs3_client crate.

use std::io;

pub use nfs3_client::nfs3_types::nfs3::{nfsstat3::*, *};
use nfs3_client::{
    MountClient, MountError, Nfs3Client, RpcError,
    nfs3_types::{
        mount::{dirpath, mountstat3},
        rpc::{auth_unix, opaque_auth},
        xdr_codec::Opaque,
    },
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    runtime::Runtime,
};

use crate::support::Server;

pub type Fh = Vec<u8>;
/// The error is `None` if the connection broke.
pub type Reply<T> = Result<T, Option<nfsstat3>>;
type Connection = Nfs3Client<Socket>;

/// On the crate's own socket, a read goes on for ever once the server is gone.
pub struct Socket(TcpStream);

impl nfs3_client::io::AsyncRead for Socket {
    async fn async_read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read_exact(buffer).await
    }
}

impl nfs3_client::io::AsyncWrite for Socket {
    async fn async_write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes).await
    }
}

pub struct Mount {
    connection: Connection,
    pub root: Fh,
    runtime: Runtime,
}

pub fn fh(bytes: &Fh) -> nfs_fh3 {
    nfs_fh3 { data: Opaque::owned(bytes.clone()) }
}

pub fn at<'a>(directory: &Fh, name: &'a str) -> diropargs3<'a> {
    diropargs3 { dir: fh(directory), name: name.as_bytes().into() }
}

pub fn mode(mode: u32) -> sattr3 {
    sattr3 { mode: Nfs3Option::Some(mode), ..sattr3::default() }
}

/// Who mounts, and from which address of loopback.
#[derive(Clone)]
pub struct Caller {
    pub address: &'static str,
    /// Its user, its group and any further groups. Empty for AUTH_NONE.
    pub ids: Vec<u32>,
}

impl Caller {
    pub fn root() -> Self {
        Self::user(&[0, 0])
    }

    pub fn user(ids: &[u32]) -> Self {
        Self { address: "127.0.0.1", ids: ids.into() }
    }

    fn connect(&self, runtime: &Runtime, node: &str) -> Socket {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((self.address.parse::<std::net::IpAddr>().unwrap(), 0).into()).unwrap();
        let stream = runtime.block_on(socket.connect(node.parse().unwrap())).unwrap();
        stream.set_nodelay(true).unwrap();
        Socket(stream)
    }

    /// As a client does that has its handles already.
    pub fn resume(&self, node: &str, root: &Fh) -> Mount {
        let credential = match self.ids[..] {
            [uid, gid, ref gids @ ..] => opaque_auth::auth_unix(&auth_unix {
                uid,
                gid,
                gids: gids.into(),
                ..Default::default()
            }),
            _ => opaque_auth::default(),
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let connection = Connection::new_with_auth(
            self.connect(&runtime, node),
            credential,
            opaque_auth::default(),
        );
        Mount { root: root.clone(), connection, runtime }
    }

    pub fn mount(&self, node: &str, path: &str) -> Result<Mount, mountstat3> {
        let mut mount = self.resume(node, &Vec::new());
        let mut client = MountClient::new(self.connect(&mount.runtime, node));
        mount.root =
            match mount.runtime.block_on(client.mnt(dirpath(Opaque::borrowed(path.as_bytes())))) {
                Ok(mounted) => mounted.fhandle.0.to_vec(),
                Err(MountError::Denied(status)) => return Err(status),
                Err(other) => panic!("{other}"),
            };
        Ok(mount)
    }

    /// Each as its path and its networks.
    pub fn exports(&self, node: &str) -> Vec<String> {
        let runtime = self.resume(node, &Vec::new()).runtime;
        let exports = runtime.block_on(MountClient::new(self.connect(&runtime, node)).export());
        let lines = exports.unwrap().0.into_iter().map(|export| {
            let words =
                [export.ex_dir.0].into_iter().chain(export.ex_groups.0.into_iter().map(|it| it.0));
            Vec::from_iter(words.map(|it| String::from_utf8(it.to_vec()).unwrap())).join(" ")
        });
        lines.collect()
    }
}

impl Mount {
    pub fn of(node: &Server) -> Self {
        Self::at(&node.address)
    }

    pub fn at(address: &str) -> Self {
        Caller::root().mount(address, "/").unwrap()
    }

    pub fn call<T, E>(
        &mut self,
        call: impl AsyncFnOnce(&mut Connection) -> Result<Nfs3Result<T, E>, RpcError>,
    ) -> Reply<T> {
        match self.runtime.block_on(call(&mut self.connection)) {
            Ok(Nfs3Result::Ok(reply)) => Ok(reply),
            Ok(Nfs3Result::Err((status, _))) => Err(Some(status)),
            Err(_) => Err(None),
        }
    }

    pub fn attributes(&mut self, object: &Fh) -> Reply<fattr3> {
        Ok(self.call(async |it| it.getattr(&fh(object).into()).await)?.obj_attributes)
    }

    pub fn set(&mut self, object: &Fh, new_attributes: sattr3) -> Reply<()> {
        let call = SETATTR3args { object: fh(object), new_attributes, guard: Nfs3Option::None };
        self.call(async |it| it.setattr(&call).await).map(drop)
    }

    pub fn look_up(&mut self, directory: &Fh, name: &str) -> Reply<Fh> {
        Ok(self
            .call(async |it| it.lookup(&LOOKUP3args { what: at(directory, name) }).await)?
            .object
            .data
            .to_vec())
    }

    pub fn create_as(&mut self, directory: &Fh, name: &str, how: createhow3) -> Reply<Fh> {
        let call = CREATE3args { where_: at(directory, name), how };
        Ok(self.call(async |it| it.create(&call).await)?.obj.unwrap().data.to_vec())
    }

    pub fn create(&mut self, directory: &Fh, name: &str) -> Reply<Fh> {
        self.create_as(directory, name, createhow3::GUARDED(sattr3::default()))
    }

    pub fn mkdir(&mut self, directory: &Fh, name: &str) -> Reply<Fh> {
        self.mkdir_with(directory, name, sattr3::default())
    }

    pub fn mkdir_with(&mut self, directory: &Fh, name: &str, attributes: sattr3) -> Reply<Fh> {
        let call = MKDIR3args { where_: at(directory, name), attributes };
        Ok(self.call(async |it| it.mkdir(&call).await)?.obj.unwrap().data.to_vec())
    }

    pub fn mknod(&mut self, directory: &Fh, name: &str, what: mknoddata3) -> Reply<Fh> {
        let call = MKNOD3args { where_: at(directory, name), what };
        Ok(self.call(async |it| it.mknod(&call).await)?.obj.unwrap().data.to_vec())
    }

    pub fn link(&mut self, file: &Fh, directory: &Fh, name: &str) -> Reply<()> {
        let call = LINK3args { file: fh(file), link: at(directory, name) };
        self.call(async |it| it.link(&call).await).map(drop)
    }

    pub fn rmdir(&mut self, directory: &Fh, name: &str) -> Reply<()> {
        let call = RMDIR3args { object: at(directory, name) };
        self.call(async |it| it.rmdir(&call).await).map(drop)
    }

    pub fn access(&mut self, object: &Fh) -> Reply<u32> {
        let call = ACCESS3args { object: fh(object), access: 0x3f };
        Ok(self.call(async |it| it.access(&call).await)?.access)
    }

    pub fn write_as(
        &mut self,
        file: &Fh,
        offset: u64,
        bytes: &[u8],
        stable: stable_how,
    ) -> Reply<WRITE3resok> {
        let (count, data) = (bytes.len() as u32, Opaque::borrowed(bytes));
        let call = WRITE3args { file: fh(file), offset, count, stable, data };
        self.call(async |it| it.write(&call).await).inspect(|reply| assert_eq!(reply.count, count))
    }

    pub fn commit(&mut self, file: &Fh) -> Reply<writeverf3> {
        let call = COMMIT3args { file: fh(file), offset: 0, count: 0 };
        Ok(self.call(async |it| it.commit(&call).await)?.verf)
    }

    /// Durably, by one way or the other.
    pub fn write(&mut self, file: &Fh, offset: u64, bytes: &[u8]) -> Reply<()> {
        let stable = [stable_how::UNSTABLE, stable_how::FILE_SYNC][bytes.len() % 2];
        let written = self.write_as(file, offset, bytes, stable)?;
        if written.committed == stable_how::UNSTABLE {
            assert_eq!((stable, self.commit(file)?), (stable_how::UNSTABLE, written.verf));
        }
        Ok(())
    }

    pub fn read_all(&mut self, file: &Fh) -> Reply<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            let call = READ3args { file: fh(file), offset: bytes.len() as u64, count: u32::MAX };
            let reply = self.call(async |it| it.read(&call).await)?;
            bytes.extend_from_slice(&reply.data);
            if reply.eof {
                return Ok(bytes);
            }
        }
    }

    pub fn remove(&mut self, directory: &Fh, name: &str) -> Reply<()> {
        self.call(async |it| it.remove(&REMOVE3args { object: at(directory, name) }).await)
            .map(drop)
    }

    pub fn rename(&mut self, from: (&Fh, &str), to: (&Fh, &str)) -> Reply<()> {
        let call = RENAME3args { from: at(from.0, from.1), to: at(to.0, to.1) };
        self.call(async |it| it.rename(&call).await).map(drop)
    }

    /// Reads a few entries at a time, and passes each to `visit` before it reads on.
    pub fn list(&mut self, directory: &Fh, mut visit: impl FnMut(&mut Self, String, Fh)) {
        let (mut cookie, mut is_done) = (0, false);
        while !is_done {
            let (dir, cookieverf) = (fh(directory), cookieverf3::default());
            let call = READDIRPLUS3args { dir, cookie, cookieverf, dircount: 4096, maxcount: 4096 };
            let reply = self.call(async |it| it.readdirplus(&call).await).unwrap().reply;
            is_done = reply.eof;
            for entry in reply.entries.0 {
                cookie = entry.cookie;
                let name = String::from_utf8(entry.name.as_ref().into()).unwrap();
                visit(self, name, entry.name_handle.unwrap().data.to_vec());
            }
        }
    }
}
