//! A fuzz target for what a client sends: record marks, RPC headers, credentials and arguments.

use futures_util::FutureExt;

use super::{procedures::Procedure, rpc::Call, transport::read_message};
use crate::fuzzing::Target;

/// The bytes of one connection.
pub const NFS_CALL: Target = Target {
    name: "nfs_call",
    run: |mut stream| {
        let mut is_accepted = false;
        while let Some(Ok(message)) = read_message(&mut stream).now_or_never() {
            is_accepted |= Call::decode(message).is_ok_and(|call| Procedure::decode(&call).is_ok());
        }
        is_accepted
    },
    seeds: || {
        let calls = [(nfs3_types::nfs3::PROGRAM, 0..=21), (nfs3_types::mount::PROGRAM, 0..=5)];
        calls.into_iter().flat_map(|(program, all)| all.map(move |it| call(program, it))).collect()
    },
};

/// From an AUTH_UNIX user. Zeros are valid arguments of every procedure but MKNOD, which needs a
/// kind of file.
fn call(program: u32, procedure: u32) -> Vec<u8> {
    let mut words = vec![7, 0, 2, program, 3, procedure, 1, 20, 0, 0, 1000, 1000, 0, 0, 0];
    words.extend([0, 0, if procedure == 11 { 7 } else { 0 }]);
    words.extend([0; 12]);
    words.insert(0, 1 << 31 | (4 * words.len() as u32));
    words.into_iter().flat_map(u32::to_be_bytes).collect()
}
