//! Calls that are sent again, sent all at once, or malformed.

use std::{
    io::{Read, Write},
    net::{Shutdown, TcpStream},
};

use rand::RngExt;

use super::{mount::*, *};

const NFS: u32 = 100_003;
const LOOKUP: u32 = 3;
const WRITE: u32 = 7;
const MKDIR: u32 = 9;
const REMOVE: u32 = 12;
/// AUTH_SYS for root, and no verifier.
const AS_ROOT: [u32; 9] = [1, 20, 0, 0, 0, 0, 0, 0, 0];
/// What follows the xid in a reply to a call that was accepted.
const ACCEPTED: [u32; 4] = [1, 0, 0, 0];

fn words(bytes: &[u8]) -> Vec<u32> {
    bytes.as_chunks().0.iter().map(|word| u32::from_be_bytes(*word)).collect()
}

fn bytes(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// Of a multiple of four bytes.
fn opaque(bytes: &[u8]) -> Vec<u32> {
    [vec![bytes.len() as u32], words(bytes)].concat()
}

fn call(xid: u32, procedure: u32, handle: &Fh, rest: &[u32]) -> Vec<u32> {
    [&[xid, 0, 2, NFS, 3, procedure][..], &AS_ROOT, &opaque(handle), rest].concat()
}

fn mkdir(xid: u32, directory: &Fh, name: &[u8; 4]) -> Vec<u32> {
    call(xid, MKDIR, directory, &[opaque(name), vec![0; 6]].concat())
}

struct Connection(TcpStream);

impl Connection {
    fn to(node: &Server) -> Self {
        let socket = TcpStream::connect(&node.address).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).and(socket.set_nodelay(true)).unwrap();
        Self(socket)
    }

    fn send(&mut self, message: &[u32]) {
        self.0
            .write_all(&bytes(&[&[1 << 31 | (4 * message.len() as u32)], message].concat()))
            .unwrap();
    }

    /// `None` if the node has closed it.
    fn receive(&mut self) -> Option<Vec<u32>> {
        let mut mark = [0; 4];
        if let Err(error) = self.0.read_exact(&mut mark) {
            assert_ne!(error.kind(), io::ErrorKind::WouldBlock, "no answer came");
            return None;
        }
        let mut reply = vec![0; words(&mark)[0] as usize & !(1 << 31)];
        self.0.read_exact(&mut reply).unwrap();
        Some(words(&reply))
    }

    fn ask(&mut self, message: &[u32]) -> Vec<u32> {
        self.send(message);
        self.receive().unwrap()
    }

    fn status(&mut self, message: &[u32]) -> u32 {
        self.ask(message)[6]
    }
}

#[test]
fn a_change_that_is_sent_again_gets_its_first_reply_and_is_not_run_again() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (mut mount, mut first) = (Mount::of(&node), Connection::to(&node));
    let root = mount.root.clone();
    let (file, _) = (mount.create(&root, "file").unwrap(), mount.create(&root, "gone").unwrap());
    let changes = [
        mkdir(1, &root, b"made"),
        call(2, REMOVE, &root, &opaque(b"gone")),
        call(3, WRITE, &file, &[vec![0, 0, 4, 2], opaque(b"old.")].concat()),
    ];
    let replies = changes.each_ref().map(|change| first.ask(change));
    assert!(replies.iter().all(|reply| reply[6] == 0), "{replies:?}");
    mount.write(&file, 0, b"new.").unwrap();
    mount.create(&root, "gone").unwrap();
    assert_eq!(changes.each_ref().map(|change| Connection::to(&node).ask(change)), replies);
    for _ in 0..20 {
        assert_eq!(first.ask(&changes[0]), replies[0]);
    }
    assert!(mount.read_all(&file).unwrap() == b"new." && mount.look_up(&root, "gone").is_ok());

    // Another call, and another program's call under the same xid.
    assert_eq!(first.status(&mkdir(4, &root, b"made")), NFS3ERR_EXIST as u32);
    assert_eq!(first.status(&mkdir(1, &root, b"more")), 0);
    mount.look_up(&root, "more").unwrap();
}

#[test]
fn a_change_that_is_sent_again_while_it_runs_is_answered_each_time() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (root, mut connection) = (Mount::of(&node).root, Connection::to(&node));
    for _ in 0..40 {
        connection.send(&mkdir(1, &root, b"once"));
    }
    connection.0.shutdown(Shutdown::Write).unwrap();
    let statuses = std::iter::from_fn(|| connection.receive()).map(|reply| reply[6]);
    assert_eq!(Vec::from_iter(statuses), [0; 40]);
}

#[test]
fn a_call_that_was_put_off_is_run_when_it_is_sent_again() {
    let mut rig = Rig::new("");
    rig.serve("--volume v").kill();
    rig.kill_ledger();
    let node = rig.serve("--volume v --timeout 100ms");
    let (call, mut connection) = (mkdir(1, &Mount::of(&node).root, b"late"), Connection::to(&node));
    assert_eq!(connection.status(&call), NFS3ERR_JUKEBOX as u32);
    rig.start_ledger();
    until("the call to be run", || connection.status(&call) == 0);
}

#[test]
fn a_malformed_call_is_refused_as_rpc_says_and_the_connection_goes_on() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let (root, mut connection) = (Mount::of(&node).root, Connection::to(&node));
    let head = |version, procedure| [&[7, 0, 2, NFS, version, procedure][..], &AS_ROOT].concat();
    let with_credential =
        |credential: &[u32]| [&[7, 0, 2, NFS, 3, 0], credential, &[0, 0]].concat();
    let accepted = |status: &[u32]| [&ACCEPTED, status].concat();
    let (garbage, bad_credential) = (accepted(&[4]), vec![1, 1, 1, 1]);
    for (message, reply) in [
        (with_credential(&[1, 20, 0, 0, 0, 0, u32::MAX]), &bad_credential),
        (with_credential(&[1, 20, 0, u32::MAX, 0, 0, 0]), &bad_credential),
        (with_credential(&[1, u32::MAX]), &bad_credential),
        (with_credential(&[6, 0]), &bad_credential),
        ([head(3, 1), vec![u32::MAX]].concat(), &garbage),
        ([head(3, 1), opaque(&[0; 68])].concat(), &garbage),
        (call(7, LOOKUP, &root, &[u32::MAX]), &garbage),
        (call(7, WRITE, &root, &[0, 0, 4, 2, u32::MAX - 3]), &garbage),
        (call(7, WRITE, &root, &[0, 0, 4, 3, 4, 0]), &garbage),
        ([&[7, 0, 2, 100_005, 3, 1][..], &AS_ROOT, &[u32::MAX]].concat(), &garbage),
        (head(3, 22), &accepted(&[3])),
        (head(4, 0), &accepted(&[2, 3, 3])),
        ([&[7, 0, 2, 100_227, 3, 0][..], &AS_ROOT].concat(), &accepted(&[1])),
        (vec![7, 0, 3], &vec![1, 1, 0, 2, 2]),
    ] {
        assert_eq!(&connection.ask(&message)[1..], reply, "{message:?}");
    }
    let port: u32 = node.address.rsplit(':').next().unwrap().parse().unwrap();
    assert_eq!(connection.status(&[7, 0, 2, 100_000, 2, 3, 0, 0, 0, 0, NFS, 3, 6, 0]), port);
}

#[test]
fn whatever_the_arguments_each_call_is_answered_and_the_volume_stays_sound() {
    let (rig, mut rng) = (Rig::new(""), StdRng::seed_from_u64(1));
    let node = rig.serve("--volume v");
    let (mut mount, mut connection) = (Mount::of(&node), Connection::to(&node));
    let root = mount.root.clone();
    let mut handles = vec![root.clone(), mount.create(&root, "file").unwrap()];
    let (mut successes, names) = (std::collections::BTreeSet::new(), [b"file", b"aaaa", b"bbbb"]);
    for xid in 0..rounds(6000) as u32 {
        let mut rest = Vec::new();
        for place in 0..12 {
            match rng.random_range(0..if place < 3 { 24 } else { 80 }) {
                0..6 if place < 3 => rest.extend(opaque(names[rng.random_range(0..3)])),
                6..9 if place < 3 => {
                    rest.extend(opaque(&handles[rng.random_range(0..handles.len())]))
                }
                9 => rest.push([u32::MAX, i32::MAX as u32, 4096][rng.random_range(0..3)]),
                10..14 => rest.push(rng.random_range(0..8)),
                _ => rest.push(0),
            }
        }
        let (procedure, handle) =
            (rng.random_range(0..22), &handles[rng.random_range(0..handles.len())]);
        let reply = connection.ask(&call(xid, procedure, handle, &rest));
        if reply[5..].starts_with(&[0, 0]) {
            successes.insert(procedure);
            // A new object's handle.
            if (8..=11).contains(&procedure) {
                handles.truncate(3);
                handles.push(bytes(&reply[9..19]));
            }
        }
    }
    assert!(successes.len() >= 15, "{successes:?}");
    node.kill();
    rig.node("check --volume v").ok();
}

#[test]
fn a_client_that_is_too_eager_is_served_in_turn_and_one_that_is_no_client_is_dropped() {
    let rig = Rig::new("");
    let node = rig.serve("--volume v");
    let mut mount = Mount::of(&node);
    let file = mount.create(&mount.root.clone(), "f").unwrap();
    for junk in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0x80, 0, 0, 1, 0], &[0x80, 0, 0, 4, 1, 2, 3, 4]]
    {
        let mut connection = Connection::to(&node);
        connection.0.write_all(junk).unwrap();
        assert_eq!(connection.receive(), None);
    }

    // Each writes four bytes to a place of its own.
    let (mut connection, numbers) = (Connection::to(&node), Vec::from_iter(0..600));
    for &n in &numbers {
        connection.send(&call(n, WRITE, &file, &[0, 4 * n, 4, 0, 4, n]));
    }
    until("all the writes", || mount.read_all(&file).unwrap() == bytes(&numbers));

    let mut crowd: Vec<Connection> = (0..256).map(|_| Connection::to(&node)).collect();
    assert_eq!(crowd.last_mut().unwrap().receive(), None, "it is over the limit");
    mount.attributes(&file).unwrap();
}
