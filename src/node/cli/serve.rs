//! `serve`: the node as a process.

use std::{
    convert::Infallible,
    io::{self, ErrorKind},
    net::{SocketAddr, TcpListener, ToSocketAddrs},
    pin::pin,
    sync::Arc,
    time::Duration,
};

use clap::Args;
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::options::{Identity, Remote, VolumeFile};
use crate::{
    client::blocking::Client,
    console::{Log, Switch, interrupted},
    node::{
        Volume,
        handles::{
            attach::Purpose,
            keeper::{from_ledger, is_outage},
        },
        nfs::{self, Signing},
        refuse,
    },
};

/// How long a start waits for the ledger before it serves without it.
const START_LIMIT: Duration = Duration::from_secs(3);
const RETRY_EVERY: Duration = Duration::from_millis(500);
const KEYS_EVERY: Duration = Duration::from_secs(5);
/// For the changes that are under way at a stop.
const STOP_LIMIT: Duration = Duration::from_secs(3);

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
    /// Listen beyond loopback, where anyone who reaches the port can read and change every file
    #[arg(long, env = "TROVE_NODE_INSECURE", switch = true)]
    insecure: bool,
    #[command(flatten)]
    identity: Identity,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    log: Log,
}

/// On a thread that a stop does not wait for.
async fn apart<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    let (done, outcome) = oneshot::channel();
    std::thread::Builder::new().spawn(move || drop(done.send(work())))?;
    outcome.await.map_err(io::Error::other)?
}

/// Takes the ledger's keys if they are not those in use.
fn refresh_keys(volume: &Volume, client: &Client) -> io::Result<()> {
    let ids = client.store_info().map_err(from_ledger)?.key_ids;
    if Signing::installed().is_none_or(|signing| signing.keys.ids().ne(ids)) {
        fetch_keys(volume, client)?;
        tracing::info!("took the ledger's new signing keys");
    }
    Ok(())
}

fn fetch_keys(volume: &Volume, client: &Client) -> io::Result<()> {
    let scope = client.ledger(volume.ledger()).token_scope().map_err(from_ledger)?;
    let signing = Signing { keys: client.keys().map_err(from_ledger)?, scope };
    signing.save(volume).map(|()| signing.install())
}

impl Serve {
    pub fn run(self) -> io::Result<()> {
        self.log.start()?;
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(async {
            tokio::select! {
                () = interrupted()? => Ok(()),
                Err(failure) = Arc::new(self).serve() => Err(failure),
            }
        });
        // This drops the volume, which gives the pool back.
        runtime.shutdown_timeout(STOP_LIMIT);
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
                    "{address} is beyond loopback, and NFS here has no authentication; pass --insecure if you trust the network"
                );
                return refuse(ErrorKind::InvalidInput, why);
            }
            tracing::warn!(%address, "insecure: other machines can reach this port");
        }
        let listener = TcpListener::bind(&addresses[..]).map_err(failed)?;
        listener.set_nonblocking(true).map(|()| listener)
    }

    async fn serve(self: Arc<Self>) -> io::Result<Infallible> {
        // First, so that a start that cannot serve makes nothing.
        let (listener, this) = (self.bind()?, self.clone());
        let volume = apart(move || this.open()).await?;
        // It has the keys, or is about to.
        volume.store().file.make_private()?;
        let has_keys = Signing::load(&volume)?.map(Signing::install).is_some();
        let mut joining = pin!(self.join(&volume));
        let joined = match has_keys {
            true => timeout(START_LIMIT, &mut joining).await.ok().transpose()?,
            false => Some((&mut joining).await?),
        };

        let (address, owner) = (listener.local_addr()?, volume.owner());
        tracing::info!(ledger = volume.ledger(), owner, "serving the volume as /");
        tracing::info!("listening on {address}");
        let follow = async {
            let client = match joined {
                Some(client) => client,
                None => joining.await?,
            };
            Ok(follow_keys(&volume, client).await)
        };
        tokio::select! {
            failure = nfs::serve(volume.clone(), listener.try_into()?) => Err(failure),
            failure = follow => failure,
        }
    }

    fn open(&self) -> io::Result<Volume> {
        tracing::info!(file = ?self.volume.path, "opening the volume");
        self.identity.open(&self.volume)?.map_or_else(
            || {
                let client = self.remote.connect()?;
                // Before anything is made, since only some callers may have them.
                client.keys().map_err(from_ledger)?;
                self.identity
                    .create(Purpose::Serving, &self.volume, &client)
                    .inspect(|_| tracing::info!("made a new volume"))
            },
            Ok,
        )
    }

    /// Waits out an outage of the ledger, and fails if that refuses the volume.
    async fn join(self: &Arc<Self>, volume: &Volume) -> io::Result<Client> {
        let mut has_warned = false;
        loop {
            match self.try_join(volume.clone()).await {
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

    async fn try_join(self: &Arc<Self>, volume: Volume) -> io::Result<Client> {
        let this = self.clone();
        let client = apart(move || this.remote.connect()).await?;
        let attach = move || {
            let is_attached = volume.keeper().is_ok();
            let freed = if is_attached { 0 } else { volume.attach(&client)?.freed };
            fetch_keys(&volume, &client).map(|()| (client, freed))
        };
        let (client, freed) = apart(attach).await?;
        tracing::info!(freed, "reconciled with the ledger");
        Ok(client)
    }
}

/// So that a rotation or a retirement takes effect here too.
async fn follow_keys(volume: &Volume, client: Client) -> Infallible {
    let mut was_refused = false;
    loop {
        sleep(KEYS_EVERY).await;
        let (volume, client) = (volume.clone(), client.clone());
        let refusal =
            apart(move || refresh_keys(&volume, &client)).await.err().filter(|it| !is_outage(it));
        if !std::mem::replace(&mut was_refused, refusal.is_some())
            && let Some(error) = refusal
        {
            tracing::warn!(cause = error.to_string(), "cannot follow the ledger's signing keys");
        }
    }
}
