//! A node whose log is not read.

use super::{mount::Mount, *};
use crate::log::Piped;

#[test]
fn a_node_whose_log_is_never_read_goes_on_serving_and_stops() {
    let rig = Rig::new("");
    let mut node = Piped::spawn(rig.command("serve --listen 127.0.0.1:0 --volume v"));
    let address = node.address_after("listening on ");
    node.stall();
    // The node logs that it takes each new key, and so must get past one line to take the next.
    for key in [2, 3] {
        rig.cli("key rotate").ok();
        // After eight bytes, the token has its version and then its key's id.
        until("the new key to sign", || Mount::at(&address).root[9] == key);
    }
    node.terminate();
    assert_eq!(node.exit_code(), Some(0));
    rig.assert_agrees("v");
}

#[test]
fn a_node_that_cannot_start_exits_though_it_cannot_say_why() {
    let rig = Rig::new("");
    let command = rig.command("serve --listen 127.0.0.1:0 --volume v --ledger absent");
    assert_eq!(Piped::spawn_on_a_full_pipe(command).exit_code(), Some(1));
}
