//! The exports of one ledger: named rules for the use of the tokens that are issued for them.

use std::{fmt, net::IpAddr, str::FromStr, sync::Arc};

use imbl::OrdMap;
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::ledger::Link;

/// The most exports in a ledger, and networks in an export.
pub const MAX_EXPORTS: usize = 1024;
pub const MAX_NETWORKS: usize = 64;

/// An address and the length of its prefix. It has no bits set beyond that.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "(IpAddr, u8)", into = "(IpAddr, u8)")]
pub struct Network(IpNet);

impl Network {
    /// An IPv4 client is the same one when a dual-stack socket reports it as `::ffff:a.b.c.d`.
    pub fn contains(self, client: IpAddr) -> bool {
        self.0.contains(&client.to_canonical())
    }
}

impl From<Network> for (IpAddr, u8) {
    fn from(network: Network) -> Self {
        (network.0.addr(), network.0.prefix_len())
    }
}

impl TryFrom<(IpAddr, u8)> for Network {
    type Error = String;

    fn try_from((address, prefix): (IpAddr, u8)) -> Result<Self, String> {
        match IpNet::new(address, prefix) {
            Err(_) => {
                Err(format!("has a prefix of {prefix} bits, which is longer than its address"))
            }
            Ok(_) if address.to_canonical() != address => {
                Err(format!("would match no client; write {} instead", address.to_canonical()))
            }
            // 10.0.0.5/8 may mean the one host or the whole network.
            Ok(net) if net != net.trunc() => {
                Err(format!("has bits set beyond its prefix; write {} or {address}", net.trunc()))
            }
            Ok(net) => Ok(Self(net)),
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (address, prefix) = text.split_once('/').map_or((text, None), |(a, b)| (a, Some(b)));
        let parts = address.trim().parse::<IpAddr>().ok().and_then(|address| {
            let whole = IpNet::from(address).prefix_len();
            Some((address, prefix.map_or(Ok(whole), |it| it.trim().parse()).ok()?))
        });
        parts.ok_or("is not a network; write it like 10.0.0.0/8, fd00::/8 or 192.0.2.7")?.try_into()
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Export {
    /// Stands for it in tokens. Never 0, and never used twice in a ledger.
    pub number: u32,
    pub name: String,
    pub root: Link,
    /// Empty for any client.
    pub networks: Vec<Network>,
    pub read_only: bool,
    pub subtree_check: bool,
}

/// `clone` is O(1).
#[derive(Clone, Default)]
pub struct Exports {
    pub(in crate::ledger) last_number: u32,
    by_name: OrdMap<String, Arc<Export>>,
    by_number: OrdMap<u32, Arc<Export>>,
}

impl Exports {
    pub fn count(&self) -> usize {
        self.by_name.len()
    }

    /// In the order of their names.
    pub fn iter(&self) -> impl Iterator<Item = &Export> {
        self.by_name.values().map(Arc::as_ref)
    }

    pub fn named(&self, name: &str) -> Option<&Export> {
        self.by_name.get(name).map(Arc::as_ref)
    }

    pub fn numbered(&self, number: u32) -> Option<&Export> {
        self.by_number.get(&number).map(Arc::as_ref)
    }

    /// Replaces any export that has its name or its number.
    pub(in crate::ledger) fn put(&mut self, export: Export) {
        if let Some(old) = self.named(&export.name) {
            self.remove(old.number);
        }
        self.remove(export.number);
        self.last_number = self.last_number.max(export.number);
        let export = Arc::new(export);
        self.by_name.insert(export.name.clone(), export.clone());
        self.by_number.insert(export.number, export);
    }

    pub(in crate::ledger) fn remove(&mut self, number: u32) {
        if let Some(export) = self.by_number.remove(&number) {
            self.by_name.remove(&export.name);
        }
    }
}
