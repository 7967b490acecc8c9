//! The procedures that change nothing. Each reads one snapshot.

use std::io;

use nfs3_types::nfs3::{nfsstat3::NFS3ERR_ACCES, *};
use redb::ReadableTableMetadata;

use super::{
    handles::Mount,
    procedures::{MAX_DATA_BYTES, Query},
    request::Request,
    rpc::Reply,
    status::deny,
};
use crate::node::{
    Kind,
    fs::{
        contents::MAX_FILE_BYTES,
        edit::{MAX_LINKS, OBJECT_BYTES},
    },
    storage::{
        names::MAX_NAME_BYTES,
        records::{CHUNK_BYTES, Object},
        store::Stored,
        tables::Snapshot,
    },
};

/// How much of a directory clients are asked to read at a time.
const LISTING_BYTES: u32 = 64 << 10;

impl Request<'_> {
    pub fn query(&self, handle: &[u8], query: &Query<'_>) -> io::Result<Reply> {
        let (handle, tables) = (self.handle(handle)?, self.server.volume.snapshot()?);
        let (mount, object) = (&handle.mount, handle.object(&tables)?);
        let obj_attributes = self.after(&object);
        Ok(match *query {
            Query::GetAttributes => self.ok(self.attributes(&object)),
            Query::LookUp(name) => self.ok(self.look_up(mount, &tables, object, name)?),
            Query::Access(asked) => {
                let access = asked & self.user.access(&object, self.is_read_only(mount));
                self.ok(ACCESS3resok { obj_attributes, access })
            }
            Query::ReadLink => {
                let data = tables.target(&object)?.into();
                self.ok(READLINK3resok { symlink_attributes: obj_attributes, data })
            }
            Query::Read { offset, count } => self.ok(self.read(&tables, &object, offset, count)?),
            Query::ReadDir { after, reply_bytes } => {
                self.ok(self.listing(mount, &tables, &object)?.names(after, reply_bytes)?)
            }
            Query::ReadDirPlus { after, name_bytes, reply_bytes } => {
                let listing = self.listing(mount, &tables, &object)?;
                self.ok(listing.names_and_attributes(after, name_bytes, reply_bytes)?)
            }
            Query::FsStat => self.ok(self.space(&tables, obj_attributes)?),
            Query::FsInfo => self.ok(FSINFO3resok {
                obj_attributes,
                rtmax: MAX_DATA_BYTES,
                rtpref: MAX_DATA_BYTES,
                rtmult: CHUNK_BYTES as u32,
                wtmax: MAX_DATA_BYTES,
                wtpref: MAX_DATA_BYTES,
                wtmult: CHUNK_BYTES as u32,
                dtpref: LISTING_BYTES,
                maxfilesize: MAX_FILE_BYTES,
                time_delta: nfstime3 { seconds: 0, nseconds: 1 },
                properties: FSF3_LINK | FSF3_SYMLINK | FSF3_HOMOGENEOUS | FSF3_CANSETTIME,
            }),
            Query::PathConf => self.ok(PATHCONF3resok {
                obj_attributes,
                linkmax: MAX_LINKS,
                name_max: MAX_NAME_BYTES as u32,
                no_trunc: true,
                chown_restricted: true,
                case_insensitive: false,
                case_preserving: true,
            }),
        })
    }

    fn look_up(
        &self,
        mount: &Mount<'_>,
        tables: &Snapshot,
        directory: Object,
        name: &[u8],
    ) -> io::Result<LOOKUP3resok> {
        self.require_searching(&directory)?;
        let dir_attributes = self.after(&directory);
        let found = match name {
            b".." => mount.parent(tables, &directory)?.map_or_else(|| deny(NFS3ERR_ACCES), Ok)?,
            _ => tables.place(directory, name)?.found()?,
        };
        let (object, obj_attributes) = (mount.handle(found.id()), self.after(&found));
        Ok(LOOKUP3resok { object, obj_attributes, dir_attributes })
    }

    fn read(
        &self,
        tables: &Snapshot,
        file: &Object,
        offset: u64,
        count: u32,
    ) -> io::Result<READ3resok<'static>> {
        file.require(Kind::File)?;
        self.user.require_reading(file)?;
        let left = file.size.saturating_sub(offset);
        let count = left.min(count.min(MAX_DATA_BYTES).into());
        let mut bytes = vec![0; count as usize];
        tables.read(file, offset, &mut bytes)?;
        let (file_attributes, eof) = (self.after(file), count == left);
        Ok(READ3resok { file_attributes, count: count as u32, eof, data: bytes.into() })
    }

    /// The size is the disk's, since the volume grows within that.
    fn space(&self, tables: &Snapshot, obj_attributes: post_op_attr) -> io::Result<FSSTAT3resok> {
        let tbytes = tables.container.file.room()?.total_bytes;
        let free_bytes = tables.container.available_bytes()?.min(tbytes);
        let objects = tables.objects.len().stored()?;
        let most_objects = self.server.volume.keeper().map_or(0, |keeper| keeper.most_handles);
        let free_objects = most_objects.saturating_sub(objects).min(free_bytes / OBJECT_BYTES);
        Ok(FSSTAT3resok {
            obj_attributes,
            tbytes,
            fbytes: free_bytes,
            abytes: free_bytes,
            tfiles: objects.saturating_add(free_objects),
            ffiles: free_objects,
            afiles: free_objects,
            invarsec: 0,
        })
    }
}
