//! Joining a volume to its ledger: start the owner, reconcile, and open the pool.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
    time::SystemTime,
};

use redb::ReadableTable;
use rustix::process::{getegid, geteuid};

use super::{
    Kind, Volume, about,
    keeper::{self, Keeper, from_ledger},
    lock,
    records::{self, Label, OBJECTS, Object, ROOT_KEY},
    refuse,
    store::{self, Store, Stored, Sync},
};
use crate::{
    Extent, Grant,
    client::{
        self, BindingUpdate, NewBinding, OwnerInfo, PoolOptions, Reconciled,
        blocking::{Client, Ledger, Owner},
    },
};

/// What an idle volume has in stock is at least half of this, and has to outlast an outage.
const MIN_BLOCK: u64 = 4096;
/// A block is at most this part of the ledger or the quota, so that a small one can be shared.
const BLOCKS_PER_LEDGER: u64 = 16;

/// `None` for one that the ledger has not heard of.
fn info(owner: &Owner) -> io::Result<Option<OwnerInfo>> {
    match owner.info() {
        Err(error) if error.kind() == client::ErrorKind::OwnerNotFound => Ok(None),
        info => info.map(Some).map_err(from_ledger),
    }
}

fn name_is_taken<T>(owner: &str) -> io::Result<T> {
    let why = format!(
        "owner {owner:?} has handles that are not this volume's; check the server, or give a new volume a name of its own"
    );
    refuse(ErrorKind::AlreadyExists, why)
}

fn require_all_held(reconciled: Reconciled) -> io::Result<Reconciled> {
    let Some(first) = reconciled.missing_extents.first() else { return Ok(reconciled) };
    let why = format!(
        "the ledger does not hold {} of this volume's handles for it, such as {first}. If it is the right \
         ledger, they were released or this is an old copy: copy the files to a new volume",
        reconciled.missing
    );
    refuse(ErrorKind::InvalidData, why)
}

impl Volume {
    /// Makes a volume in a new file, and attaches it. Its handles are held by `owner`, which nothing
    /// else may use, or by default under a random name.
    pub fn create(
        file: impl AsRef<Path>,
        ledger: &Ledger,
        owner: Option<&str>,
    ) -> io::Result<Self> {
        let (file, id): (&Path, [u8; 16]) = (file.as_ref(), rand::random());
        let owner = owner.map_or_else(|| format!("volume-{}", hex::encode(&id[..8])), Into::into);
        // The file comes first, so that no crash leaves handles that no volume knows of.
        Store::create(file, &Label { id, ledger: ledger.name().into(), owner })
            .map_err(about(file))?;
        let volume = Self::open(file)?;
        volume.attach_to(ledger).inspect_err(|error| {
            if volume.root().is_err()
                && !keeper::cause(error).is_some_and(|it| it.may_have_applied())
            {
                let _ = fs::remove_file(file);
            }
        })?;
        Ok(volume)
    }

    /// Starts the volume's owner and reconciles it, so that the ledger holds for it exactly the
    /// handles of its objects. Any older process with a copy of the volume is shut out.
    ///
    /// From then on new objects take their handles from a pool, and a thread frees those of deleted
    /// ones. A ledger that does not know the volume's handles is refused, with nothing changed. So
    /// is a second attachment: open the volume again for that.
    pub fn attach(&self, client: &Client) -> io::Result<Reconciled> {
        self.attach_to(&client.ledger(self.ledger()))
    }

    fn attach_to(&self, ledger: &Ledger) -> io::Result<Reconciled> {
        self.store().writer()?;
        let _turn = lock(&self.0.attaching);
        if self.keeper().is_ok() {
            return refuse(ErrorKind::InvalidInput, "the volume is already attached");
        }
        // A start and a reconciliation on the wrong ledger would free another volume's handles.
        let (is_bound, known) = (self.is_bound(ledger)?, info(&ledger.owner(self.owner()))?);
        if self.root().is_ok() {
            self.compare(ledger)?;
        } else if !is_bound && known.as_ref().is_some_and(|it| it.held.handles > 0) {
            return name_is_taken(self.owner());
        }

        let owner = ledger.owner(self.owner()).start(None).map_err(from_ledger)?;
        if self.root().is_err() {
            self.make_root(&owner.ledger())?;
        }
        keeper::free_deleted(self.store(), &owner.ledger())?;
        let total = ledger.stats().map_err(from_ledger)?.total;
        let most = known.and_then(|it| it.quota).unwrap_or(total).min(total) / BLOCKS_PER_LEDGER;
        let mut blocks = PoolOptions::default();
        blocks.max_block = most.clamp(1, blocks.max_block);
        blocks.min_block = blocks.max_block.min(MIN_BLOCK);
        let low_stock = blocks.min_block.div_ceil(2);
        let (pool, reconciled) = owner.open_pool(self.in_use()?, blocks).map_err(from_ledger)?;
        let reconciled = require_all_held(reconciled)?;
        if !self.is_bound(ledger)? {
            // The ledger was restored from before this volume was made.
            let root = self.snapshot()?.object(self.root()?)?.id();
            let binding = BindingUpdate::default().key(self.root_key()).value(self.0.label.id);
            owner.ledger().bind(root, binding).map_err(from_ledger)?;
        }
        // A ledger that is paused or exhausted is no reason not to serve.
        drop(pool.reserve(low_stock));
        let keeper = Keeper::start(&self.0.store, owner, pool, low_stock)?;
        self.0.keeper.get_or_init(|| keeper);
        Ok(reconciled)
    }

    /// The root is bound to this with the volume's id, which is what gives an owner to one volume.
    fn root_key(&self) -> String {
        format!("trove-node:{}", self.owner())
    }

    fn is_bound(&self, ledger: &Ledger) -> io::Result<bool> {
        match ledger.look_up(self.root_key()).map_err(from_ledger)? {
            Some(binding) if binding.value != self.0.label.id => name_is_taken(self.owner()),
            binding => Ok(binding.is_some()),
        }
    }

    /// What attaching would reconcile, with nothing changed.
    pub(super) fn compare(&self, ledger: &Ledger) -> io::Result<Reconciled> {
        self.is_bound(ledger)?;
        let owner = ledger.owner(self.owner());
        require_all_held(owner.reconcile_dry_run(self.in_use()?).map_err(from_ledger)?)
    }

    fn make_root(&self, ledger: &Ledger) -> io::Result<()> {
        let binding = NewBinding::new(self.root_key()).value(self.0.label.id);
        let id = ledger.get_or_allocate(binding).map_err(from_ledger)?.grant;
        // Another volume may have been made under this name at the same moment.
        self.is_bound(ledger)?;
        let user = [geteuid().as_raw(), getegid().as_raw()];
        let root = Object::new(id, Kind::Directory, user, SystemTime::now().into());
        self.store().write(Sync::Now, |write, _| {
            let (key, record) = (root.handle.get().to_be_bytes(), records::encode(&root));
            write.open_table(OBJECTS).stored()?.insert(&key[..], &*record).stored()?;
            store::set_head(write, ROOT_KEY, &root.handle)
        })?;
        self.0.root.get_or_init(|| root.handle);
        Ok(())
    }

    /// The handles of all objects, with neighbours joined.
    fn in_use(&self) -> io::Result<Vec<Grant>> {
        let mut grants: Vec<Grant> = Vec::new();
        for record in self.snapshot()?.objects.iter().stored()? {
            let id = records::decode::<Object>(record.stored()?.1.value())?.id();
            let handle = id.first().get();
            let run = grants.pop_if(|run| {
                run.generation() == id.generation() && run.extent().last().get() == handle - 1
            });
            let joined = run.and_then(|run| Extent::new(run.first().get(), handle).ok());
            grants.push(joined.map_or(id, |extent| Grant::new(extent, id.generation())));
        }
        Ok(grants)
    }

    /// Returns once the ledger has freed the handle of every object deleted so far. That also
    /// happens by itself, in the background.
    pub fn free_deleted(&self) -> io::Result<()> {
        keeper::free_deleted(self.store(), &self.keeper()?.owner.ledger())
    }

    pub(super) fn reserve_handles(&self, count: u64) -> io::Result<()> {
        self.store().writer()?;
        self.keeper()?.pool.reserve(count).map_err(from_ledger)
    }
}
