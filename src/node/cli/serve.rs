//! `serve`: the node as a process.

use std::{
    convert::Infallible,
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener, ToSocketAddrs},
    pin::pin,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use clap::{Args, builder::RangedI64ValueParser};
use tokio::time::{sleep, timeout};

use super::options::{Identity, Remote, VolumeFile};
use crate::{
    client::blocking::Client,
    console::{Log, Switch, interrupted},
    node::{
        Volume,
        handles::{
            attach::Purpose,
            errors::{from_ledger, is_outage},
        },
        nfs::{self, FollowedRules, Rules, Squash},
        on_own_thread, refuse,
    },
};

/// How long a start waits for the ledger before it serves without it.
const START_LIMIT: Duration = Duration::from_secs(3);
const RETRY_EVERY: Duration = Duration::from_millis(500);
/// How long a stop waits for the changes that are under way.
const STOP_LIMIT: Duration = Duration::from_secs(3);
/// How long it then waits for a call to the ledger that is under way.
const CLOSE_LIMIT: Duration = Duration::from_secs(1);

const NOBODY: u32 = 65_534;

/// Parses a user or group id. The highest `u32` is -1, which stands for no id.
fn ids() -> RangedI64ValueParser<u32> {
    clap::value_parser!(u32).range(0..i64::from(u32::MAX))
}

#[derive(Args)]
pub struct Serve {
    #[command(flatten)]
    volume: VolumeFile,
    /// Where to serve both NFS and MOUNT
    #[arg(
        long,
        value_name = "HOST:PORT",
        env = "TROVE_NODE_LISTEN",
        default_value = "127.0.0.1:7736"
    )]
    listen: String,
    /// Listen beyond loopback, where a client can claim to be any user
    #[arg(long, env = "TROVE_NODE_INSECURE", switch = true)]
    insecure: bool,
    /// Treat a client's root as the anonymous user and group
    #[arg(long, env = "TROVE_NODE_ROOT_SQUASH", switch = true)]
    root_squash: bool,
    /// The user of calls that name none, and of a squashed root
    #[arg(long, value_name = "UID", env = "TROVE_NODE_ANON_UID", default_value_t = NOBODY, value_parser = ids())]
    anon_uid: u32,
    /// Their group
    #[arg(long, value_name = "GID", env = "TROVE_NODE_ANON_GID", default_value_t = NOBODY, value_parser = ids())]
    anon_gid: u32,
    /// Serve nothing while the volume has no export, instead of all of it
    #[arg(long, env = "TROVE_NODE_EXPORTS_ONLY", switch = true)]
    exports_only: bool,
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    log: Log,
}

/// Dropping a volume's last clone gives its pool back. A thread that is calling the ledger has a clone,
/// so this waits a little for that one to go.
fn close(volume: Volume) {
    let start = Instant::now();
    while Arc::strong_count(&volume.0) > 1 && start.elapsed() < CLOSE_LIMIT {
        thread::sleep(Duration::from_millis(1));
    }
    // If this fails, clients send their unstable writes again.
    drop(volume.store().sync());
}

impl Serve {
    pub fn run(self) -> io::Result<()> {
        self.log.start()?;
        let (runtime, mut opened) = (tokio::runtime::Runtime::new()?, None);
        let outcome = runtime.block_on(async {
            tokio::select! {
                () = interrupted()? => Ok(()),
                Err(failure) = Arc::new(self).serve(&mut opened) => Err(failure),
            }
        });
        runtime.shutdown_timeout(STOP_LIMIT);
        if let Some(volume) = opened {
            close(volume);
        }
        outcome.inspect(|()| tracing::info!("stopped"))
    }

    fn bind(&self) -> io::Result<TcpListener> {
        let failed = |error: io::Error| {
            io::Error::other(format!(
                "cannot listen on {:?}: {error}; choose another --listen",
                self.listen
            ))
        };
        let addresses: Vec<SocketAddr> = self.listen.to_socket_addrs().map_err(failed)?.collect();
        if let Some(address) = addresses.iter().find(|it| !it.ip().to_canonical().is_loopback()) {
            if !self.insecure {
                let why = format!(
                    "{address} is beyond loopback, and NFS takes a client's word for its user; pass --insecure if you trust the network"
                );
                return refuse(ErrorKind::InvalidInput, why);
            }
            tracing::warn!(%address, "insecure: other machines can reach this port");
        }
        let listener = TcpListener::bind(&addresses[..]).map_err(failed)?;
        listener.set_nonblocking(true).map(|()| listener)
    }

    async fn serve(self: Arc<Self>, opened: &mut Option<Volume>) -> io::Result<Infallible> {
        // First, so that a start that cannot serve makes nothing.
        let (listener, this) = (self.bind()?, self.clone());
        let volume = on_own_thread(move || this.open()).await?;
        *opened = Some(volume.clone());
        // The file holds the signing keys, or is about to.
        volume.store().file().make_private()?;
        let stored = Rules::load(&volume)?.map(Arc::new);
        let mut joining = pin!(self.join(&volume, stored.clone()));
        let (client, rules) = match &stored {
            None => (&mut joining).await.map(|(client, rules)| (Some(client), rules))?,
            Some(stored) => match timeout(START_LIMIT, &mut joining).await {
                Ok(joined) => joined.map(|(client, rules)| (Some(client), rules))?,
                Err(_) => (None, stored.clone()),
            },
        };

        let (address, exports) = (listener.local_addr()?, rules.exports.len());
        let (ledger, owner) = (volume.ledger(), volume.owner());
        if exports == 0 && !self.exports_only {
            tracing::info!(ledger, owner, "serving the volume as /");
        } else {
            tracing::info!(ledger, owner, exports, "serving the volume's exports");
        }
        tracing::info!("listening on {address}");
        let rules = Arc::new(FollowedRules::new(rules));
        let follow = async {
            let client = match client {
                Some(client) => client,
                None => {
                    let (client, fetched) = joining.await?;
                    rules.install(fetched);
                    client
                }
            };
            Ok(rules.follow(&volume, client).await)
        };
        let squash = Squash { root: self.root_squash, uid: self.anon_uid, gid: self.anon_gid };
        let options = nfs::Options { squash, needs_export: self.exports_only };
        tokio::select! {
            failure = nfs::serve(volume.clone(), listener.try_into()?, rules.clone(), options) => failure,
            failure = follow => failure,
        }
    }

    fn open(&self) -> io::Result<Volume> {
        tracing::info!(file = ?self.volume.path, "opening the volume");
        if let Some(volume) = self.identity.open(&self.volume)? {
            return Ok(volume);
        }
        let client = self.remote.connect()?;
        // Before anything is made, since the ledger gives its keys only to some callers.
        client.keys().map_err(from_ledger)?;
        let volume = self.identity.create(Purpose::Serving, &self.volume, &client)?;
        tracing::info!("made a new volume");
        Ok(volume)
    }

    /// Waits out an outage of the ledger, and fails if that refuses the volume.
    async fn join(
        self: &Arc<Self>,
        volume: &Volume,
        stored: Option<Arc<Rules>>,
    ) -> io::Result<(Client, Arc<Rules>)> {
        let mut has_warned = false;
        loop {
            match self.try_join(volume.clone(), stored.clone()).await {
                Err(error) if is_outage(&error) => {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            cause = error.to_string(),
                            "nothing can be created until the ledger answers"
                        );
                    }
                    sleep(RETRY_EVERY).await;
                }
                joined => return joined,
            }
        }
    }

    async fn try_join(
        self: &Arc<Self>,
        volume: Volume,
        stored: Option<Arc<Rules>>,
    ) -> io::Result<(Client, Arc<Rules>)> {
        let this = self.clone();
        let client = on_own_thread(move || this.remote.connect()).await?;
        let attach = move || {
            let is_attached = volume.keeper().is_ok();
            let freed = if is_attached { 0 } else { volume.attach(&client)?.freed };
            Rules::fetch(&volume, &client, stored.as_deref()).map(|rules| (client, rules, freed))
        };
        let (client, rules, freed) = on_own_thread(attach).await?;
        tracing::info!(freed, "reconciled with the ledger");
        Ok((client, Arc::new(rules)))
    }
}
