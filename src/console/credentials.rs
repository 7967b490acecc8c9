//! The TLS and bearer-token options of a command that calls a server.

use std::path::PathBuf;

use clap::{ArgMatches, Args, Command, FromArgMatches};

use super::Switch;
use crate::{client::Options, text};

#[derive(Args)]
struct BearerOptions {
    /// A file that holds the bearer token to call with
    #[arg(
        long,
        value_name = "FILE",
        env = "TROVE_LEDGER_BEARER_TOKEN_FILE",
        help_heading = "Access"
    )]
    bearer_token_file: Option<PathBuf>,
    /// The bearer token itself. Prefer the variable: other users can see a flag
    #[arg(
        long,
        value_name = "TOKEN",
        env = "TROVE_LEDGER_BEARER_TOKEN",
        help_heading = "Access",
        hide_env_values = true
    )]
    bearer_token: Option<String>,
}

/// Keeps whichever of the token and its file has the stronger source: a flag, then a variable, then
/// the configuration file.
struct Bearer(BearerOptions);

impl FromArgMatches for Bearer {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let mut options = BearerOptions::from_arg_matches(matches)?;
        if matches.value_source("bearer_token_file") > matches.value_source("bearer_token") {
            options.bearer_token = None;
        } else {
            options.bearer_token_file = None;
        }
        Ok(Self(options))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|new| *self = new)
    }
}

impl Args for Bearer {
    fn augment_args(command: Command) -> Command {
        BearerOptions::augment_args(command)
    }

    fn augment_args_for_update(command: Command) -> Command {
        BearerOptions::augment_args_for_update(command)
    }
}

#[derive(Args)]
pub struct Credentials {
    #[command(flatten)]
    bearer: Bearer,
    /// Use TLS, trusting the system's authorities. Each other TLS option implies this
    #[arg(long, env = "TROVE_LEDGER_TLS", help_heading = "Access", switch = true)]
    tls: bool,
    /// Trust the authorities in this PEM file instead
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_TLS_CA", help_heading = "Access")]
    tls_ca: Option<PathBuf>,
    /// The certificate to show the server, in PEM
    #[arg(
        long,
        value_name = "FILE",
        env = "TROVE_LEDGER_TLS_CLIENT_CERT",
        help_heading = "Access"
    )]
    tls_client_cert: Option<PathBuf>,
    /// That certificate's private key, in PEM
    #[arg(long, value_name = "FILE", env = "TROVE_LEDGER_TLS_CLIENT_KEY", help_heading = "Access")]
    tls_client_key: Option<PathBuf>,
    /// The name that the server's certificate must have, if not the host of --server
    #[arg(
        long,
        value_name = "NAME",
        env = "TROVE_LEDGER_TLS_SERVER_NAME",
        help_heading = "Access"
    )]
    tls_server_name: Option<String>,
}

impl Credentials {
    pub fn options(&self) -> Result<Options, text::Error> {
        let credentials = text::credentials::Credentials {
            bearer_token_file: self.bearer.0.bearer_token_file.as_deref(),
            bearer_token: self.bearer.0.bearer_token.as_deref(),
            tls: self.tls,
            tls_ca: self.tls_ca.as_deref(),
            tls_client_cert: self.tls_client_cert.as_deref(),
            tls_client_key: self.tls_client_key.as_deref(),
            tls_server_name: self.tls_server_name.as_deref(),
        };
        credentials.options()
    }
}
