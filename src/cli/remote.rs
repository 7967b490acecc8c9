//! The options that the commands which call a server share.

use std::{fmt::Display, time::Duration};

use clap::{Args, ValueEnum};
use serde_json::Value;

use super::{Failure, Result};
use crate::{
    Client, Extent, Generation, Ledger, List, Named, Order, client,
    console::{Credentials, DEFAULT_ADDRESS, Format, duration},
    ledger::DEFAULT_LEDGER,
};

#[derive(Args)]
pub struct Remote {
    /// The server to call, or a cluster's members with commas between
    #[arg(long, value_name = "HOST:PORT", env = "TROVE_LEDGER_SERVER", default_value = DEFAULT_ADDRESS)]
    server: String,
    /// How long to wait for an answer, retries included
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_TIMEOUT", default_value = "10s", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    pub format: Format,
    #[command(flatten)]
    credentials: Credentials,
}

/// A server and one of its ledgers.
#[derive(Args)]
pub struct Target {
    /// The ledger to use
    #[arg(long, value_name = "NAME", env = "TROVE_LEDGER_NAME", default_value = DEFAULT_LEDGER)]
    pub ledger: String,
    #[command(flatten)]
    pub remote: Remote,
}

#[derive(Args)]
pub struct Retry {
    /// Repeating the command with the same id within 10 minutes gives the first answer
    #[arg(long, value_name = "ID")]
    request_id: Option<String>,
}

/// A change to handles, which may be made as an owner.
#[derive(Args)]
pub struct Acting {
    /// Act as this owner: new handles become its own, and others must be
    #[arg(long, value_name = "NAME", env = "TROVE_LEDGER_OWNER")]
    owner: Option<String>,
    /// The owner's running incarnation, if it has been started
    #[arg(long, value_name = "N", env = "TROVE_LEDGER_INCARNATION", requires = "owner")]
    incarnation: Option<u64>,
    #[command(flatten)]
    retry: Retry,
    #[command(flatten)]
    pub target: Target,
}

#[derive(Args)]
pub struct Live {
    /// Refuse unless this is the live generation
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    generation: Option<u64>,
}

impl Live {
    pub fn generation(&self) -> Option<Generation> {
        self.generation.and_then(Generation::new)
    }

    pub fn named(&self, extent: Extent) -> Named {
        Named { extent, generation: self.generation() }
    }
}

impl Acting {
    pub async fn change<T>(
        &self,
        change: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
    ) -> Result<T> {
        let as_owner = async |ledger: &Ledger| match &self.owner {
            Some(name) => {
                change(ledger.owner(name).with_incarnation(self.incarnation.unwrap_or(0)).ledger())
                    .await
            }
            None => change(ledger).await,
        };
        self.target.change(&self.retry, as_owner).await
    }
}

impl Remote {
    fn options(&self) -> Result<client::Options> {
        Ok(client::Options { timeout: self.timeout, ..self.credentials.options()? })
    }

    pub async fn connect(&self) -> Result<Client> {
        Ok(Client::connect_with(&self.server, self.options()?).await?)
    }

    pub async fn cluster_status(&self) -> Result<client::ClusterStatus> {
        Ok(client::ClusterStatus::of(&self.server, self.options()?).await?)
    }

    /// Makes one change, under an id that the user can repeat it with if no answer comes.
    pub async fn change<T>(
        &self,
        ledger: &str,
        retry: &Retry,
        change: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
    ) -> Result<T> {
        let given = retry.request_id.clone().filter(|id| !id.is_empty());
        let id = given.unwrap_or_else(client::new_request_id);
        let ledger = self.connect().await?.ledger(ledger).under_id(Some(&id));
        change(&ledger).await.map_err(|error| {
            if error.may_have_applied() { Failure::InDoubt(error, id) } else { error.into() }
        })
    }
}

impl Target {
    pub async fn connect(&self) -> Result<Ledger> {
        Ok(self.remote.connect().await?.ledger(&self.ledger))
    }

    pub async fn change<T>(
        &self,
        retry: &Retry,
        change: impl AsyncFnOnce(&Ledger) -> client::Result<T>,
    ) -> Result<T> {
        self.remote.change(&self.ledger, retry, change).await
    }

    pub fn print(&self, json: Value, text: impl Display) -> Result {
        self.remote.format.print(json, text)
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum OrderName {
    #[value(alias = "highest")]
    HighestFirst,
    #[value(alias = "lowest")]
    LowestFirst,
}

impl From<OrderName> for Order {
    fn from(name: OrderName) -> Self {
        match name {
            OrderName::HighestFirst => Self::HighestFirst,
            OrderName::LowestFirst => Self::LowestFirst,
        }
    }
}

#[derive(Clone, Copy, ValueEnum)]
pub enum ListName {
    Free,
    Allocated,
    #[value(alias = "recently_freed")]
    RecentlyFreed,
    Overflow,
}

impl From<ListName> for List {
    fn from(name: ListName) -> Self {
        match name {
            ListName::Free => Self::Free,
            ListName::Allocated => Self::Allocated,
            ListName::RecentlyFreed => Self::RecentlyFreed,
            ListName::Overflow => Self::Overflow,
        }
    }
}

/// How tokens are made. Either option asks for them.
#[derive(Args)]
pub struct Signing {
    /// Print tokens for this export
    #[arg(long, value_name = "NAME")]
    export: Option<String>,
    /// Print tokens that are signed with this key, rather than the newest
    #[arg(long, value_name = "ID", value_parser = clap::value_parser!(u8).range(1..))]
    key_id: Option<u8>,
}

impl Signing {
    pub fn is_given(&self) -> bool {
        self.export.is_some() || self.key_id.is_some()
    }

    pub fn of(&self, ledger: &Ledger) -> Ledger {
        let mut ledger = ledger.clone();
        if let Some(name) = &self.export {
            ledger = ledger.for_export(name);
        }
        if let Some(id) = self.key_id {
            ledger = ledger.with_key(id);
        }
        ledger
    }
}
