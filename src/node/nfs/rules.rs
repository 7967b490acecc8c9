//! The ledger's signing keys and exports. The volume keeps a copy, so that they apply while the
//! ledger is down.

use std::{io, net::IpAddr};

use ipnet::IpNet;

use crate::{
    Grant,
    client::{self, blocking::Client},
    node::{
        Volume, damaged,
        handles::errors::from_ledger,
        refuse,
        storage::{
            records::{self, EXPORTS_KEY, Export, RETIRED_KEYS_KEY, SIGNING_KEY, StoredSigning},
            store::{self, Sync},
        },
    },
    token::{Keyring, Scope},
};

pub struct Rules {
    pub keys: Keyring,
    /// The ids of keys that were retired, whose handles are stale rather than bad.
    pub retired_keys: Vec<u8>,
    pub ledger_number: u32,
    pub exports: Vec<Export>,
}

impl Export {
    fn of(export: client::Export) -> io::Result<Self> {
        let read =
            |text: &String| match text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
            {
                Ok(network) => Ok((network.addr(), network.prefix_len())),
                Err(_) => refuse(io::ErrorKind::InvalidInput, format!("{text:?} is not a network")),
            };
        Ok(Self {
            networks: export.networks.iter().map(read).collect::<io::Result<_>>()?,
            name: export.name,
            number: export.number,
            root: records::numbers(export.root),
            read_only: export.read_only,
            subtree_check: export.subtree_check,
        })
    }

    pub fn root(&self) -> Grant {
        records::grant(self.root[0].get(), self.root[1].get()).expect("neither is 0")
    }

    pub fn admits(&self, client: IpAddr) -> bool {
        let contains = |&(address, prefix): &(IpAddr, u8)| {
            IpNet::new(address, prefix).is_ok_and(|network| network.contains(&client))
        };
        self.networks.is_empty() || self.networks.iter().any(contains)
    }
}

impl Rules {
    /// What the volume was last served with.
    pub fn load(volume: &Volume) -> io::Result<Option<Self>> {
        let read = volume.store().read()?;
        let Some(StoredSigning { ledger_number, keys }) = store::head(&read, SIGNING_KEY)? else {
            return Ok(None);
        };
        let rules = Self {
            keys: keys.parse().map_err(|_| damaged("its keys cannot be read"))?,
            retired_keys: store::head(&read, RETIRED_KEYS_KEY)?.unwrap_or_default(),
            ledger_number,
            exports: store::head(&read, EXPORTS_KEY)?.unwrap_or_default(),
        };
        let numbers = rules.exports.iter().map(|export| Some(export.number));
        if numbers.chain([None]).any(|export| Scope::new(ledger_number, export).is_none()) {
            return Err(damaged("its exports cannot be read"));
        }
        Ok(Some(rules))
    }

    fn save(&self, volume: &Volume) -> io::Result<()> {
        let signing =
            StoredSigning { ledger_number: self.ledger_number, keys: self.keys.to_secret_text() };
        volume.store().write(Sync::Now, |write, _| {
            store::set_head(write, SIGNING_KEY, &signing)?;
            store::set_head(write, RETIRED_KEYS_KEY, &self.retired_keys)?;
            store::set_head(write, EXPORTS_KEY, &self.exports)
        })
    }

    /// Fetches and saves the rules of the ledger that the volume has just been attached to.
    pub fn fetch(volume: &Volume, client: &Client, old: Option<&Self>) -> io::Result<Self> {
        let keys = client.keys().map_err(from_ledger)?;
        let exports = exports(volume, client, old)?;
        let new = Self::replacing(old, keys, ledger_number(volume, client)?, exports);
        new.save(volume).map(|()| new)
    }

    /// Fetches and saves the ledger's rules if they differ from these.
    pub fn refresh(&self, volume: &Volume, client: &Client) -> io::Result<Option<Self>> {
        let exports = exports(volume, client, Some(self))?;
        let keys = match (self.newer_keys(client).map_err(from_ledger), exports != self.exports) {
            (Ok(Some(keys)), _) => keys,
            // New exports apply even if the node may no longer have the keys.
            (_, true) => self.keys.clone(),
            (unchanged, false) => return unchanged.map(|_| None),
        };
        if ledger_number(volume, client)? != self.ledger_number {
            return refuse(io::ErrorKind::NotConnected, "another ledger has taken this one's name");
        }
        let new = Self::replacing(Some(self), keys, self.ledger_number, exports);
        new.save(volume).map(|()| Some(new))
    }

    fn newer_keys(&self, client: &Client) -> client::Result<Option<Keyring>> {
        let are_same = self.keys.ids().eq(client.store_info()?.key_ids);
        if are_same { Ok(None) } else { client.keys().map(Some) }
    }

    fn replacing(
        old: Option<&Self>,
        keys: Keyring,
        ledger_number: u32,
        exports: Vec<Export>,
    ) -> Self {
        let known =
            old.iter().flat_map(|old| old.retired_keys.iter().copied().chain(old.keys.ids()));
        let retired_keys = known.filter(|&id| keys.ids().all(|live| live != id)).collect();
        Self { keys, retired_keys, ledger_number, exports }
    }
}

fn ledger_number(volume: &Volume, client: &Client) -> io::Result<u32> {
    client.ledger(volume.ledger()).token_scope().map(Scope::ledger).map_err(from_ledger)
}

/// The ledger's exports whose root is in this volume. One whose root has been deleted still counts,
/// or that delete could open the whole volume to everyone.
fn exports(volume: &Volume, client: &Client, old: Option<&Rules>) -> io::Result<Vec<Export>> {
    let all = client.ledger(volume.ledger()).exports().map_err(from_ledger)?;
    let (tables, mut own) = (volume.snapshot()?, Vec::new());
    for export in all {
        let is_known =
            old.is_some_and(|old| old.exports.iter().any(|it| it.number == export.number));
        let root = tables.find(export.root.first().get())?;
        if is_known || root.is_some_and(|it| it.id() == export.root) {
            own.push(Export::of(export)?);
        }
    }
    Ok(own)
}
