//! From a data folder to a store that can be served.

use super::Options;
use crate::{
    cluster::{self, Member},
    ledger::{FormatVersion, RELEASE, State},
    store::{self, Access, Checkpointer, Folder, Progress, Recovered, Store},
};

pub enum Opened {
    Single(Box<(Store, Checkpointer, State)>),
    Member(Box<Member>),
}

impl Opened {
    pub fn new(
        options: &Options,
        fresh: &State,
        progress: &Progress,
    ) -> Result<Self, store::Error> {
        let path = &options.data_dir;
        let folder = if options.must_exist { Folder::lock(path) } else { Folder::make(path) }?;
        if !options.must_exist && !folder.has_store()? {
            let raft_state =
                options.node_id.map(|_| cluster::blank_hard_state()).unwrap_or_default();
            let id = folder.create(fresh, raft_state)?;
            tracing::info!(store = %id, folder = ?path, "created a new store");
        }
        let recovered = Recovered::read_showing(folder.disk(Access::Write)?, progress)?;
        if let Err(error) = folder.make_private() {
            tracing::warn!("other users may be able to read the signing keys: {error}");
        }
        let (store, commits, state) = (recovered.id, recovered.commits(), &recovered.state);
        if options.node_id.is_none() && recovered.member.is_some() {
            let why = "it is a cluster member's; start it with its --node-id and --peers, or make a \
                       single server's store of it with `trove-ledger restore --from-store`";
            return Err(store::Error::Membership(why.into()));
        }
        let (ledgers, format) = (state.ledger_count(), recovered.format());
        tracing::info!(%store, commits, ledgers, %format, release = RELEASE, "opened the store");
        if options.node_id.is_none() && format < FormatVersion::NEWEST {
            cluster::log_available(format);
        } else if options.node_id.is_none() && options.new_format() < format {
            cluster::log_unused_option(options.new_format(), format);
        }
        options.warn_if_unused(state);
        for ledger in state.ledgers().filter(|ledger| ledger.stats(state.now()).paused) {
            tracing::warn!(ledger = ledger.name(), "paused: it allocates nothing until resumed");
        }
        Ok(match options.node_id {
            Some(node) => {
                Self::Member(Box::new(Member::open(recovered, node, options.new_format())?))
            }
            None => Self::Single(Box::new(Store::resume(recovered)?)),
        })
    }
}
