//! What a call asks for: the procedures of NFS and MOUNT in RFC 1813, and the one of the port mapper
//! that finds those.

use nfs3_types::{
    mount::{self, MNTPATHLEN, MOUNT_PROGRAM},
    nfs3::{self, NFS_PROGRAM, NFS3_FHSIZE, createhow3, mknoddata3, nfstime3, sattr3, stable_how},
    portmap::{self, PMAP_PROG, mapping},
    rpc::accept_stat_data::{self, *},
};

use super::{attributes::given, rpc::Call, xdr::Reader};

/// The most data in one read or write.
pub const MAX_DATA_BYTES: u32 = 1 << 20;
pub const MAX_CALL_BYTES: usize = MAX_DATA_BYTES as usize + 4096;

pub enum Procedure<'a> {
    /// Each program's NULL. Also an unmount, since no list of mounts is kept.
    Null,
    GetPort(mapping),
    Mount(&'a [u8]),
    ListMounts,
    ListExports,
    /// These two come with the first file handle of their arguments.
    Query(&'a [u8], Query<'a>),
    Change(&'a [u8], Change<'a>),
}

pub enum Query<'a> {
    GetAttributes,
    LookUp(&'a [u8]),
    Access(u32),
    ReadLink,
    Read { offset: u64, count: u32 },
    ReadDir { after: u64, reply_bytes: u32 },
    ReadDirPlus { after: u64, name_bytes: u32, reply_bytes: u32 },
    FsStat,
    FsInfo,
    PathConf,
}

pub enum Change<'a> {
    SetAttributes { wanted: sattr3, guard: Option<nfstime3> },
    Write { offset: u64, count: u32, stable: stable_how, bytes: &'a [u8] },
    Commit,
    Create(&'a [u8], New<'a>),
    Remove(&'a [u8]),
    RemoveDirectory(&'a [u8]),
    Rename(&'a [u8], Destination<'a>),
    Link(Destination<'a>),
}

pub enum New<'a> {
    File(createhow3),
    Directory(sattr3),
    Symlink(sattr3, &'a [u8]),
    Special(mknoddata3),
}

pub struct Destination<'a> {
    pub directory: &'a [u8],
    pub name: &'a [u8],
}

impl<'a> Procedure<'a> {
    pub fn decode(call: &'a Call) -> Result<Self, accept_stat_data> {
        let version = version_of(call.program).ok_or(PROG_UNAVAIL)?;
        if call.version != version {
            return Err(PROG_MISMATCH { low: version, high: version });
        }
        let (number, input) = (call.procedure, &mut Reader(call.arguments()));
        let decoded = match call.program {
            _ if number == 0 => Some(Self::Null),
            nfs3::PROGRAM => Self::of_nfs(number.try_into().or(Err(PROC_UNAVAIL))?, input),
            mount::PROGRAM => match number.try_into().or(Err(PROC_UNAVAIL))? {
                MOUNT_PROGRAM::MOUNTPROC3_MNT => input.opaque(MNTPATHLEN).map(Self::Mount),
                MOUNT_PROGRAM::MOUNTPROC3_DUMP => Some(Self::ListMounts),
                MOUNT_PROGRAM::MOUNTPROC3_EXPORT => Some(Self::ListExports),
                _ => Some(Self::Null),
            },
            _ if number == PMAP_PROG::PMAPPROC_GETPORT as u32 => input.fixed().map(Self::GetPort),
            _ => return Err(PROC_UNAVAIL),
        };
        decoded.ok_or(GARBAGE_ARGS)
    }

    fn of_nfs(procedure: NFS_PROGRAM, input: &mut Reader<'a>) -> Option<Self> {
        use NFS_PROGRAM::*;
        // A name that is too long has an error of its own, so only the message bounds it here.
        let bytes = |input: &mut Reader<'a>| input.opaque(MAX_CALL_BYTES);
        let destination = |input: &mut Reader<'a>| {
            Some(Destination { directory: input.opaque(NFS3_FHSIZE)?, name: bytes(input)? })
        };
        // Cookies stay valid when a directory changes, so their verifier is ignored.
        let cookie = |input: &mut Reader<'a>| Some((input.fixed()?, input.fixed::<u64>()?).0);
        let handle = input.opaque(NFS3_FHSIZE)?;
        let (query, change) = (|it| Self::Query(handle, it), |it| Self::Change(handle, it));
        Some(match procedure {
            NFSPROC3_NULL => Self::Null,
            NFSPROC3_GETATTR => query(Query::GetAttributes),
            NFSPROC3_LOOKUP => query(Query::LookUp(bytes(input)?)),
            NFSPROC3_ACCESS => query(Query::Access(input.fixed()?)),
            NFSPROC3_READLINK => query(Query::ReadLink),
            NFSPROC3_READ => query(Query::Read { offset: input.fixed()?, count: input.fixed()? }),
            NFSPROC3_READDIR => {
                query(Query::ReadDir { after: cookie(input)?, reply_bytes: input.fixed()? })
            }
            NFSPROC3_READDIRPLUS => query(Query::ReadDirPlus {
                after: cookie(input)?,
                name_bytes: input.fixed()?,
                reply_bytes: input.fixed()?,
            }),
            NFSPROC3_FSSTAT => query(Query::FsStat),
            NFSPROC3_FSINFO => query(Query::FsInfo),
            NFSPROC3_PATHCONF => query(Query::PathConf),
            NFSPROC3_SETATTR => change(Change::SetAttributes {
                wanted: input.fixed()?,
                guard: given(input.fixed()?),
            }),
            NFSPROC3_WRITE => change(Change::Write {
                offset: input.fixed()?,
                count: input.fixed()?,
                stable: input.fixed()?,
                bytes: bytes(input)?,
            }),
            // All that is unstable is committed, whatever the range.
            NFSPROC3_COMMIT => {
                let _range: (u64, u32) = (input.fixed()?, input.fixed()?);
                change(Change::Commit)
            }
            NFSPROC3_CREATE => change(Change::Create(bytes(input)?, New::File(input.fixed()?))),
            NFSPROC3_MKDIR => change(Change::Create(bytes(input)?, New::Directory(input.fixed()?))),
            NFSPROC3_SYMLINK => {
                change(Change::Create(bytes(input)?, New::Symlink(input.fixed()?, bytes(input)?)))
            }
            NFSPROC3_MKNOD => change(Change::Create(bytes(input)?, New::Special(input.fixed()?))),
            NFSPROC3_REMOVE => change(Change::Remove(bytes(input)?)),
            NFSPROC3_RMDIR => change(Change::RemoveDirectory(bytes(input)?)),
            NFSPROC3_RENAME => change(Change::Rename(bytes(input)?, destination(input)?)),
            NFSPROC3_LINK => change(Change::Link(destination(input)?)),
        })
    }
}

/// The version of a program that is served, if any is.
pub fn version_of(program: u32) -> Option<u32> {
    match program {
        nfs3::PROGRAM => Some(nfs3::VERSION),
        mount::PROGRAM => Some(mount::VERSION),
        portmap::PROGRAM => Some(portmap::VERSION),
        _ => None,
    }
}
