//! The envelope of calls and replies: ONC RPC, as RFC 5531 has it.

use nfs3_types::{
    rpc::{
        RPC_VERSION_2, accept_stat_data, accepted_reply, auth_flavor, auth_stat, msg_body,
        msg_type, opaque_auth, rejected_reply, reply_body, rpc_msg,
    },
    xdr_codec::{Pack, Void},
};

use super::{permissions::User, xdr::Reader};

/// The top bit of the record mark before each fragment. The other bits are the fragment's length.
pub const LAST_FRAGMENT: u32 = 1 << 31;

const MAX_AUTH_BYTES: usize = 400;
const MAX_MACHINE_NAME_BYTES: usize = 255;
const MAX_GROUPS: u32 = 16;

/// A call's transaction id. A client keeps it when it sends the call again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Xid(u32);

/// An encoded reply with its record mark, ready to be sent.
pub type Reply = Vec<u8>;

/// A message whose header has been decoded.
pub struct Call {
    pub xid: Xid,
    pub program: u32,
    pub version: u32,
    pub procedure: u32,
    /// `None` for AUTH_NONE.
    pub user: Option<User>,
    message: Vec<u8>,
    header_bytes: usize,
}

pub enum Invalid {
    /// There is nothing to reply to, so the connection is ended.
    NotACall,
    Denied(Reply),
}

impl Call {
    pub fn decode(message: Vec<u8>) -> Result<Self, Invalid> {
        let mut input = Reader(&message);
        let mut word = || input.fixed::<u32>().ok_or(Invalid::NotACall);
        let xid = Xid(word()?);
        if word()? != msg_type::CALL as u32 {
            return Err(Invalid::NotACall);
        } else if word()? != RPC_VERSION_2 {
            return Err(xid.denied(rejected_reply::rpc_mismatch(RPC_VERSION_2, RPC_VERSION_2)));
        }
        let (program, version, procedure) = (word()?, word()?, word()?);
        let refused = |why| xid.denied(rejected_reply::auth_error(why));
        let user = credential(&mut input).ok_or_else(|| refused(auth_stat::AUTH_BADCRED))?;
        auth(&mut input).ok_or_else(|| refused(auth_stat::AUTH_BADVERF))?;
        let header_bytes = message.len() - input.0.len();
        Ok(Self { xid, program, version, procedure, user, message, header_bytes })
    }

    pub fn arguments(&self) -> &[u8] {
        &self.message[self.header_bytes..]
    }
}

/// A flavor and its body.
fn auth<'a>(input: &mut Reader<'a>) -> Option<(u32, Reader<'a>)> {
    Some((input.fixed()?, Reader(input.opaque(MAX_AUTH_BYTES)?)))
}

/// `None` if it is malformed or of another flavor, and `Some(None)` for AUTH_NONE.
fn credential(input: &mut Reader<'_>) -> Option<Option<User>> {
    let (flavor, mut body) = auth(input)?;
    if flavor == auth_flavor::AUTH_NULL as u32 {
        return Some(None);
    } else if flavor != auth_flavor::AUTH_UNIX as u32 {
        return None;
    }
    let (_stamp, _machine) = (body.fixed::<u32>()?, body.opaque(MAX_MACHINE_NAME_BYTES)?);
    let (uid, gid) = (body.fixed()?, body.fixed()?);
    let count = body.fixed::<u32>().filter(|&count| count <= MAX_GROUPS)?;
    let groups = (0..count).map(|_| body.fixed::<u32>()).collect::<Option<_>>()?;
    Some(Some(User { uid, gid, groups }))
}

impl Xid {
    pub fn success(self, result: &impl Pack) -> Reply {
        self.accepted(accept_stat_data::SUCCESS, result)
    }

    pub fn failure(self, why: accept_stat_data) -> Reply {
        self.accepted(why, &Void)
    }

    fn accepted(self, reply_data: accept_stat_data, result: &impl Pack) -> Reply {
        let accepted = accepted_reply { verf: opaque_auth::default(), reply_data };
        self.reply(reply_body::MSG_ACCEPTED(accepted), result)
    }

    fn denied(self, why: rejected_reply) -> Invalid {
        Invalid::Denied(self.reply(reply_body::MSG_DENIED(why), &Void))
    }

    fn reply(self, body: reply_body<'_>, result: &impl Pack) -> Reply {
        let header = rpc_msg { xid: self.0, body: msg_body::REPLY(body) };
        let length = header.packed_size() + result.packed_size();
        let mut reply = Vec::with_capacity(size_of::<u32>() + length);
        reply.extend((LAST_FRAGMENT | length as u32).to_be_bytes());
        let packed = header.pack(&mut reply).and_then(|_| result.pack(&mut reply));
        packed.expect("a reply is a few MiB at most");
        reply
    }
}
