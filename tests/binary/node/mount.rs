//! A blocking NFS client, on the nfs3_client crate.

use std::io;

pub use nfs3_client::nfs3_types::nfs3::{nfsstat3::*, *};
use nfs3_client::{
    MountClient, Nfs3Client, RpcError,
    nfs3_types::{mount::dirpath, xdr_codec::Opaque},
};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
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

impl Mount {
    pub fn of(node: &Server) -> Self {
        Self::at(&node.address)
    }

    pub fn at(address: &str) -> Self {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let connect = || Socket(runtime.block_on(TcpStream::connect(address)).unwrap());
        let mounted =
            runtime.block_on(MountClient::new(connect()).mnt(dirpath(Opaque::borrowed(b"/"))));
        Self {
            root: mounted.unwrap().fhandle.0.to_vec(),
            connection: Connection::new(connect()),
            runtime,
        }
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
        let call = MKDIR3args { where_: at(directory, name), attributes: sattr3::default() };
        Ok(self.call(async |it| it.mkdir(&call).await)?.obj.unwrap().data.to_vec())
    }

    /// Asks for no sync, and must get one all the same.
    pub fn write(&mut self, file: &Fh, offset: u64, bytes: &[u8]) -> Reply<()> {
        let (count, data) = (bytes.len() as u32, Opaque::borrowed(bytes));
        let call = WRITE3args { file: fh(file), offset, count, stable: stable_how::UNSTABLE, data };
        let reply = self.call(async |it| it.write(&call).await)?;
        assert_eq!((reply.count, reply.committed), (count, stable_how::FILE_SYNC));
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
