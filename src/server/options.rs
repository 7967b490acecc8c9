//! How a server is set up.

use std::{net::SocketAddr, num::NonZero, path::PathBuf, thread, time::Duration};

use itertools::Itertools;

use super::Error;
use crate::{
    cluster::{DEFAULT_ELECTION_TIMEOUT, ELECTION_TIMEOUTS, MAX_MEMBERS, check_member},
    extent::{Extent, ExtentList, MAX_EXTENTS, Order},
    ledger::{Action, DEFAULT_LEDGER, FormatVersion, Request, Settings, State},
    token::Secret,
};

/// Below 2^63, so that every handle also fits a signed 64-bit column.
const DEFAULT_RANGE: Extent = Extent { first: 1, last: i64::MAX as u64 };

/// More than this would mostly wait for the writer.
const MAX_DEFAULT_THREADS: usize = 8;

/// It leaves a processor for the writer.
fn default_threads() -> usize {
    let processors = thread::available_parallelism().map_or(1, NonZero::get);
    (processors - 1).clamp(1, MAX_DEFAULT_THREADS)
}

/// Where a server keeps its store, and what a new store starts with.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The folder that holds the store.
    pub data_dir: PathBuf,
    /// Refuses to create a store, so that an unmounted volume is not taken for a first start.
    pub must_exist: bool,
    /// The handles of a new store's `default` ledger. Empty for 1 to 2^63 - 1.
    pub ranges: Vec<Extent>,
    /// The reuse delay of a new store's `default` ledger. `None` for 360 s.
    pub reuse_delay: Option<Duration>,
    /// The order of a new store's `default` ledger. `None` for highest first.
    pub order: Option<Order>,
    /// The format of a new store, so that an older release can open it. `None` for the newest.
    pub format_version: Option<u32>,
    /// Connections beyond this many are closed at once. The limit on open files may lower it.
    pub max_connections: usize,
    /// How many threads serve connections, from 1 to 64. By default 1 with up to two processors, and
    /// otherwise one fewer than there are, up to 8.
    pub threads: usize,
    /// While calls follow close on replies, how long to poll for the next before sleeping. This
    /// spends processor time to save a wake-up. At most 10 ms. Zero turns it off, as having one
    /// processor does.
    pub busy_poll: Duration,
    /// The server's certificate chain in PEM. With it, both ports speak only TLS.
    pub tls_cert: Option<PathBuf>,
    /// That certificate's private key in PEM.
    pub tls_key: Option<PathBuf>,
    /// The authorities, in PEM, whose client certificates the access file may name.
    pub tls_client_ca: Option<PathBuf>,
    /// The callers and their roles, in TOML. Without it, anyone may do anything.
    pub access_file: Option<PathBuf>,
    /// Allows listening beyond loopback without both TLS and an access file.
    pub insecure: bool,
    /// Makes this server the member of a cluster that has this number, which is not 0.
    pub node_id: Option<u64>,
    /// The members' node ids and their addresses as `HOST:PORT`, this one's included.
    pub peers: Vec<(u64, String)>,
    /// Holds the bearer token that this member shows the others. Without it, a member shows its
    /// certificate if there is a `tls_client_ca`.
    pub peer_bearer_token_file: Option<PathBuf>,
    /// The authorities, in PEM, of the other members' certificates. `None` for `tls_client_ca`, or
    /// else the system's.
    pub peer_tls_ca: Option<PathBuf>,
    /// How long a leader may be silent before another is elected, beyond what round trips take.
    /// From 150 ms to 60 s, and 450 ms by default.
    pub election_timeout: Duration,
    /// The folder for scheduled backups. `None` for none.
    pub backup_dir: Option<PathBuf>,
    /// The time between them, from 1 s to a year. An hour by default.
    pub backup_every: Duration,
    /// How many of them to keep. 24 by default.
    pub backup_keep: usize,
}

impl Options {
    pub(crate) const DEFAULT_MAX_CONNECTIONS: usize = 16_384;
    pub(crate) const MAX_THREADS: usize = 64;

    /// The defaults, with the store in `data_dir`.
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            must_exist: false,
            ranges: Vec::new(),
            reuse_delay: None,
            order: None,
            format_version: None,
            max_connections: Self::DEFAULT_MAX_CONNECTIONS,
            threads: default_threads(),
            busy_poll: Duration::from_micros(250),
            tls_cert: None,
            tls_key: None,
            tls_client_ca: None,
            access_file: None,
            insecure: false,
            node_id: None,
            peers: Vec::new(),
            peer_bearer_token_file: None,
            peer_tls_ca: None,
            election_timeout: DEFAULT_ELECTION_TIMEOUT,
            backup_dir: None,
            backup_every: Duration::from_secs(3600),
            backup_keep: 24,
        }
    }

    /// The protection that a port on this address would lack. `None` if it is safe.
    pub(crate) fn lacking(&self, address: SocketAddr) -> Option<&'static str> {
        match (&self.tls_cert, &self.access_file) {
            _ if address.ip().to_canonical().is_loopback() => None,
            (Some(_), Some(_)) => None,
            (None, Some(_)) => Some("TLS (--tls-cert, --tls-key)"),
            (Some(_), None) => Some("authentication (--access-file)"),
            (None, None) => Some("TLS (--tls-cert, --tls-key) and authentication (--access-file)"),
        }
    }

    pub(crate) fn check_address(&self, address: SocketAddr) -> Result<(), Error> {
        self.lacking(address).filter(|_| !self.insecure).map_or(Ok(()), |lacking| {
            Err(Error(format!(
                "{} can be reached from other machines, so it needs {lacking}; set that up, or pass --insecure",
                address.ip()
            )))
        })
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if !(1..=Self::MAX_THREADS).contains(&self.threads) {
            let (most, given) = (Self::MAX_THREADS, self.threads);
            return Err(Error(format!("--threads must be from 1 to {most}, not {given}")));
        }
        self.check_peers()
    }

    fn check_peers(&self) -> Result<(), Error> {
        let fault = |why: String| Err(Error(why));
        let Some(own) = self.node_id else {
            let is_single = self.peers.is_empty()
                && self.peer_bearer_token_file.is_none()
                && self.peer_tls_ca.is_none();
            return if is_single {
                Ok(())
            } else {
                fault("the options for peers need a --node-id; give this member's".into())
            };
        };
        for (id, address) in &self.peers {
            check_member(*id, address).map_err(|why| Error(format!("--peers: {why}")))?;
        }
        if !ELECTION_TIMEOUTS.contains(&self.election_timeout) {
            let (least, most) = ELECTION_TIMEOUTS.into_inner();
            let given = self.election_timeout;
            fault(format!("--election-timeout must be from {least:?} to {most:?}, not {given:?}"))
        } else if let Some(id) = self.peers.iter().map(|peer| peer.0).duplicates().next() {
            fault(format!("--peers names member {id} twice; give each its own node id"))
        } else if let Some(address) = self.peers.iter().map(|peer| &peer.1).duplicates().next() {
            fault(format!("--peers names {address} twice; give each member its own address"))
        } else if self.peers.len() > MAX_MEMBERS {
            fault(format!(
                "--peers names {} members, and the most is {MAX_MEMBERS}",
                self.peers.len()
            ))
        } else if self.peers.iter().all(|peer| peer.0 != own) {
            fault(format!("--peers must name every member, this one too; add {own}=HOST:PORT"))
        } else {
            Ok(())
        }
    }

    pub(super) fn new_format(&self) -> FormatVersion {
        self.format_version.map_or(FormatVersion::NEWEST, FormatVersion)
    }

    pub(super) fn fresh_state(&self) -> Result<State, Error> {
        let refused = |why: String| Error(format!("cannot set up the default ledger: {why}"));
        if self.ranges.len() > MAX_EXTENTS {
            let count = self.ranges.len();
            return Err(refused(format!(
                "{count} ranges is over the limit of {MAX_EXTENTS}; give fewer"
            )));
        }
        let (defaults, format) = (Settings::default(), self.new_format());
        if !format.is_known() {
            let newest = FormatVersion::NEWEST;
            return Err(Error(format!("there is no format version {format}; use 1 to {newest}")));
        }
        let action = Action::Create {
            ranges: if self.ranges.is_empty() { vec![DEFAULT_RANGE] } else { self.ranges.clone() },
            reserved: Vec::new(),
            settings: Settings {
                delay: self.reuse_delay.unwrap_or(defaults.delay),
                order: self.order.unwrap_or(defaults.order),
                ..defaults
            },
            paused: false,
        };
        // A member may be about to join older ones. Whoever founds a cluster raises its format.
        let mut state = State::empty(self.node_id.map_or(format, |_| FormatVersion::FIRST));
        for action in [action, Action::RotateKey(Secret(rand::random()))] {
            let made = state.execute(&Request::plain(DEFAULT_LEDGER, action), &mut Vec::new());
            made.map_err(|refusal| refused(refusal.to_string()))?;
        }
        Ok(state)
    }

    /// An operator who edits these options on an existing store must learn that nothing changed.
    pub(super) fn warn_if_unused(&self, state: &State) {
        let Ok(ledger) = state.ledger(DEFAULT_LEDGER) else { return };
        let settings = ledger.stats(state.now()).settings;
        let mut ranges = ExtentList::default();
        for &range in &self.ranges {
            ranges.insert(range);
        }
        if self.reuse_delay.is_some_and(|delay| delay != settings.delay)
            || self.order.is_some_and(|order| order != settings.order)
            || !ranges.is_empty() && !ranges.iter().map(|run| run.extent).eq(ledger.ranges())
        {
            tracing::warn!(
                "the ranges, delay and order given only set up a new store, and the default ledger \
                 keeps its own; change them with `trove-ledger ledger`"
            );
        }
    }
}
