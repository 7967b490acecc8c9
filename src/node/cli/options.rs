//! The options that the commands share: which volume, and which ledger.

use std::{
    io::{self, ErrorKind},
    path::PathBuf,
    time::Duration,
};

use clap::Args;

use crate::{
    client::blocking::Client,
    console::{Credentials, DEFAULT_ADDRESS, duration, progress},
    node::{
        Volume,
        handles::{attach::Purpose, errors::from_ledger},
        refuse,
    },
};

#[derive(Args)]
pub struct VolumeFile {
    /// The file that holds the volume
    #[arg(id = "volume", long, value_name = "FILE", env = "TROVE_NODE_VOLUME")]
    pub path: PathBuf,
}

impl VolumeFile {
    pub fn open(&self) -> io::Result<Volume> {
        let _bar = progress("opening the volume", "", None);
        Volume::open(&self.path)
    }

    pub fn open_read_only(&self) -> io::Result<Volume> {
        let _bar = progress("opening the volume", "", None);
        Volume::open_read_only(&self.path)
    }
}

#[derive(Args)]
pub struct Remote {
    /// The ledger's server, or a cluster's members with commas between [default: 127.0.0.1:7734]
    #[arg(long, value_name = "HOST:PORT", env = "TROVE_LEDGER_SERVER")]
    pub server: Option<String>,
    /// How long to wait for the ledger's answer, retries included
    #[arg(long, value_name = "DURATION", env = "TROVE_LEDGER_TIMEOUT", default_value = "5s", value_parser = duration)]
    timeout: Duration,
    #[command(flatten)]
    credentials: Credentials,
}

impl Remote {
    pub fn connect(&self) -> io::Result<Client> {
        let mut options = self.credentials.options().map_err(io::Error::other)?;
        options.timeout = self.timeout;
        Client::connect_with(self.server.as_deref().unwrap_or(DEFAULT_ADDRESS), options)
            .map_err(from_ledger)
    }

    pub fn attach_for_one_command(&self, volume: &Volume) -> io::Result<()> {
        volume.attach_for(Purpose::OneCommand, &self.connect()?.ledger(volume.ledger())).map(drop)
    }
}

/// For the commands that make the volume if it is absent.
#[derive(Args)]
pub struct Identity {
    /// The ledger of a new volume's handles [default: default]
    #[arg(long, value_name = "NAME", env = "TROVE_LEDGER_NAME")]
    ledger: Option<String>,
    /// The owner of a new volume's handles, which nothing else may use [default: a random name]
    #[arg(long, value_name = "NAME", env = "TROVE_NODE_OWNER")]
    owner: Option<String>,
}

impl Identity {
    /// Opens the volume, or gives `None` if it is absent. It refuses a ledger or owner that is not the
    /// volume's own.
    pub fn open(&self, file: &VolumeFile) -> io::Result<Option<Volume>> {
        let volume = match file.open() {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        for (flag, given, own) in
            [("ledger", &self.ledger, volume.ledger()), ("owner", &self.owner, volume.owner())]
        {
            if let Some(given) = given.as_deref().filter(|&given| given != own) {
                let why =
                    format!("this volume's {flag} is {own:?}, not {given:?}; leave out --{flag}");
                return refuse(ErrorKind::InvalidInput, why);
            }
        }
        Ok(Some(volume))
    }

    pub fn create(
        &self,
        purpose: Purpose,
        file: &VolumeFile,
        client: &Client,
    ) -> io::Result<Volume> {
        let ledger =
            self.ledger.as_ref().map_or_else(|| client.default_ledger(), |it| client.ledger(it));
        Volume::create_for(purpose, &file.path, &ledger, self.owner.as_deref())
    }
}
