//! Joining a volume to its ledger: start the owner, reconcile, and open the pool.

use std::{
    fs,
    io::{self, ErrorKind},
    path::Path,
    time::Duration,
};

use redb::ReadableTable;

use super::{
    deleted,
    errors::{self, from_ledger},
    keeper::Keeper,
};
use crate::{
    Extent, Grant,
    client::{
        self, BindingUpdate, NewBinding, OwnerInfo, PoolOptions, Reconciled,
        blocking::{Client, Ledger, Owner},
    },
    node::{
        Volume, about, lock, refuse,
        storage::{
            records::{ATTACHMENTS_KEY, Label, Object},
            store::{self, Store, Stored, Sync},
        },
    },
};

/// The fewest handles that the pool takes at once. An idle volume keeps half as many for an outage.
const MIN_BLOCK: u64 = 4096;
/// A block is at most this part of the ledger or the quota, so that a small one can be shared.
const BLOCKS_PER_LEDGER: u64 = 16;

/// What a volume is attached for.
#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Serving,
    /// Takes no handles ahead of need, since all that it gave back would sit out the reuse delay.
    /// It also refuses a ledger that does not know the volume, as after a restore.
    OneCommand,
}

impl Purpose {
    /// The pool's options and the least that it is to hold, where the owner may have `most` handles.
    fn stock(self, most: u64) -> (PoolOptions, u64) {
        let mut blocks = PoolOptions::default();
        blocks.max_block = (most / BLOCKS_PER_LEDGER).clamp(1, blocks.max_block);
        blocks.min_block = blocks.max_block.min(MIN_BLOCK);
        let low_stock = blocks.min_block.div_ceil(2);
        if self == Self::OneCommand {
            (blocks.min_block, blocks.lasts) = (1, Duration::ZERO);
            return (blocks, 0);
        }
        (blocks, low_stock)
    }
}

/// `None` for an owner that the ledger has not heard of.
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
         ledger, they have been released: copy the files to a new volume",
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
        Self::create_for(Purpose::Serving, file.as_ref(), ledger, owner)
    }

    pub(in crate::node) fn create_for(
        purpose: Purpose,
        file: &Path,
        ledger: &Ledger,
        owner: Option<&str>,
    ) -> io::Result<Self> {
        let id: [u8; 16] = rand::random();
        let owner = owner.map_or_else(|| format!("volume-{}", hex::encode(&id[..8])), Into::into);
        info(&ledger.owner(&owner))?;
        // The file comes first, so that no crash or outage leaves handles that no volume knows of.
        Store::create(file, &Label { id, ledger: ledger.name().into(), owner })
            .map_err(about(file))?;
        let volume = Self::open(file)?;
        if let Err(error) = volume.attach_for(purpose, ledger) {
            let is_refused = errors::cause(&error).is_some() && !errors::is_outage(&error);
            if volume.root().is_err() && (is_refused || error.kind() == ErrorKind::AlreadyExists) {
                let _ = fs::remove_file(file);
            }
            return Err(error);
        }
        Ok(volume)
    }

    /// Starts the volume's owner and reconciles it, so that the ledger holds for it exactly the
    /// handles of its objects. Any older process with a copy of the volume is shut out.
    ///
    /// From then on new objects take their handles from a pool, and a thread frees those of deleted
    /// ones. A ledger that does not know the volume's handles, or knows a newer copy of it, is
    /// refused with nothing changed. So is a second attachment: open the volume again for that.
    pub fn attach(&self, client: &Client) -> io::Result<Reconciled> {
        self.attach_for(Purpose::Serving, &client.ledger(self.ledger()))
    }

    pub(in crate::node) fn attach_for(
        &self,
        purpose: Purpose,
        ledger: &Ledger,
    ) -> io::Result<Reconciled> {
        self.store().writer()?;
        let _turn = lock(&self.0.attaching);
        if self.keeper().is_ok() {
            return refuse(ErrorKind::InvalidInput, "the volume is already attached");
        }
        // A start and a reconciliation on the wrong ledger would free another volume's handles.
        let known = info(&ledger.owner(self.owner()))?;
        if self.root().is_ok() {
            self.compare(purpose, ledger)?;
        } else if !self.is_bound(ledger)? && known.as_ref().is_some_and(|it| it.held.handles > 0) {
            return name_is_taken(self.owner());
        }
        let attachments = self.attachments()?.saturating_add(1);
        self.store()
            .write(Sync::Now, |write, _| store::set_head(write, ATTACHMENTS_KEY, &attachments))?;
        let mark = [&self.0.label.id[..], &attachments.to_be_bytes()].concat();

        let owner = ledger.owner(self.owner()).start(None).map_err(from_ledger)?;
        if self.root().is_err() {
            self.make_root(&owner.ledger(), &mark)?;
        }
        deleted::free_all(|| Some(self.store()), &owner.ledger())?;
        let total = ledger.stats().map_err(from_ledger)?.total;
        let most = known.and_then(|it| it.quota).unwrap_or(total).min(total);
        let (blocks, low_stock) = purpose.stock(most);
        // Not the list that `compare` used: an object deleted since then has just been freed.
        let (pool, reconciled) = owner.open_pool(self.in_use()?, blocks).map_err(from_ledger)?;
        let reconciled = require_all_held(reconciled)?;
        let binding = BindingUpdate::default().key(self.root_key()).value(mark);
        owner.ledger().bind(self.root_id()?, binding).map_err(from_ledger)?;
        // A ledger that is paused or exhausted is no reason not to serve.
        drop(pool.reserve(low_stock));
        let keeper = Keeper::start(&self.0.store, owner, pool, low_stock, most)?;
        self.0.keeper.get_or_init(|| keeper);
        Ok(reconciled)
    }

    fn attachments(&self) -> io::Result<u64> {
        Ok(store::head(&*self.store().read()?, ATTACHMENTS_KEY)?.unwrap_or(0))
    }

    /// The key that the root is bound to. The binding's value is the volume's id and its count of
    /// attachments, which ties the owner to one volume, and to the newest copy of that.
    fn root_key(&self) -> String {
        format!("trove-node:{}", self.owner())
    }

    /// Whether the ledger has the root's binding. Fails if that is another volume's, or a newer copy's.
    fn is_bound(&self, ledger: &Ledger) -> io::Result<bool> {
        let Some(binding) = ledger.look_up(self.root_key()).map_err(from_ledger)? else {
            return Ok(false);
        };
        match binding.value.strip_prefix(&self.0.label.id).and_then(<[u8]>::first_chunk) {
            None => name_is_taken(self.owner()),
            Some(&count) if u64::from_be_bytes(count) > self.attachments()? => refuse(
                ErrorKind::InvalidData,
                "this is an old copy of a volume that has used the ledger since; copy its files to a new volume",
            ),
            Some(_) => Ok(true),
        }
    }

    /// What attaching would reconcile, with nothing changed.
    pub(in crate::node) fn compare(
        &self,
        purpose: Purpose,
        ledger: &Ledger,
    ) -> io::Result<Reconciled> {
        let (is_bound, owner) = (self.is_bound(ledger)?, ledger.owner(self.owner()));
        let reconciled =
            require_all_held(owner.reconcile_dry_run(self.in_use()?).map_err(from_ledger)?)?;
        if !is_bound && purpose == Purpose::OneCommand {
            let why = "the ledger does not know this volume; if it has been restored, serve the volume first";
            return refuse(ErrorKind::InvalidData, why);
        }
        Ok(reconciled)
    }

    fn make_root(&self, ledger: &Ledger, mark: &[u8]) -> io::Result<()> {
        let binding = NewBinding::new(self.root_key()).value(mark);
        let id = ledger.get_or_allocate(binding).map_err(from_ledger)?.grant;
        // Another volume may have been made under this name at the same moment.
        self.is_bound(ledger)?;
        self.store_root(id)
    }

    /// The handles of all objects, with neighbours joined.
    fn in_use(&self) -> io::Result<Vec<Grant>> {
        let mut grants: Vec<Grant> = Vec::new();
        for record in self.snapshot()?.objects.iter().stored()? {
            let id = Object::decode(record.stored()?.1.value())?.id();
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
        deleted::free_all(|| Some(self.store()), &self.keeper()?.owner.ledger())
    }

    pub(in crate::node) fn reserve_handles(&self, count: u64) -> io::Result<()> {
        self.store().writer()?;
        self.keeper()?.pool.reserve(count).map_err(from_ledger)
    }
}
