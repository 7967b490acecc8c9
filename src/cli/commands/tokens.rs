//! `token ...`: issuing and verifying tokens.

use std::{net::IpAddr, path::PathBuf};

use clap::{Args, Subcommand};
use itertools::Itertools;
use serde_json::{Value, json};

use crate::{
    Extent, Grant,
    cli::{
        Failure, Result,
        output::{headed_table, object_json},
        remote::{Live, Remote, Signing, Target},
    },
    client::{Presented, Verification},
    console::counted,
    json::wide,
    text::{self, address::client_address},
    token::{Denial, Rejection, Token, Verdict},
};

#[derive(Subcommand)]
pub enum TokenCommand {
    /// Print the tokens of allocated handles
    Issue {
        /// A handle, or a range with one generation
        handles: Extent,
        #[command(flatten)]
        live: Live,
        #[command(flatten)]
        signing: Signing,
        #[command(flatten)]
        target: Target,
    },
    /// Give a verdict on tokens; exits with 1 unless all are valid
    Verify(Verify),
}

pub fn tokens_json(tokens: &[(Grant, Token)]) -> Value {
    let item = |&(grant, token): &(Grant, Token)| {
        let mut json = object_json(grant);
        json["token"] = token.to_string().into();
        json
    };
    tokens.iter().map(item).collect()
}

pub fn tokens_text(tokens: &[(Grant, Token)]) -> String {
    let row = |(grant, token): &(Grant, Token)| {
        [token.to_string(), grant.first().to_string(), grant.generation().to_string()]
    };
    let heading = ["TOKEN", "HANDLE", "GENERATION"];
    headed_table(1, heading, tokens.iter().map(row))
}

impl TokenCommand {
    pub async fn run(self) -> Result {
        match self {
            Self::Issue { handles, live, signing, target } => {
                let ledger = signing.of(&target.connect().await?);
                let first = ledger.binding(live.named(handles.first().into())).await?;
                let grant = Grant::new(handles, first.grant.generation());
                let issued = ledger.issue_tokens(&[grant]).await?;
                let tokens = grant.singles().zip(issued).collect_vec();
                target.print(json!({ "tokens": tokens_json(&tokens) }), tokens_text(&tokens))
            }
            Self::Verify(command) => command.run().await,
        }
    }
}

#[derive(Clone)]
struct HexBytes(Vec<u8>);

fn hex_bytes(text: &str) -> std::result::Result<HexBytes, &'static str> {
    hex::decode(text)
        .map(HexBytes)
        .map_err(|_| "write a token in hex, with two digits for each byte")
}

fn address(text: &str) -> std::result::Result<IpAddr, String> {
    client_address(text).map_err(|why| format!("it {why}"))
}

#[derive(Args)]
pub struct Verify {
    /// The tokens, in hex
    #[arg(required = true, value_parser = hex_bytes)]
    tokens: Vec<HexBytes>,
    /// The address of the client that presented them. A port or an IPv6 zone is ignored
    #[arg(long, value_name = "IP", value_parser = address)]
    client: Option<IpAddr>,
    /// They were presented for a write
    #[arg(long)]
    write: bool,
    /// Call no server: check only that they are authentic, with a file from `key save`
    #[arg(long, value_name = "FILE", conflicts_with_all = ["client", "write"])]
    keys: Option<PathBuf>,
    #[command(flatten)]
    remote: Remote,
}

/// One line of the answer.
#[derive(Default)]
struct Line {
    verdict: &'static str,
    cause: Option<&'static str>,
    grant: Option<Grant>,
    ledger: Option<String>,
    export: Option<String>,
}

impl From<Verification> for Line {
    fn from(Verification { verdict, grant, ledger, export }: Verification) -> Self {
        let (verdict, cause) = match verdict {
            Verdict::Valid => ("valid", None),
            Verdict::Stale => ("stale", None),
            Verdict::Forged => ("forged", None),
            Verdict::Denied(Denial::ExportDeleted) => ("denied", Some("export_deleted")),
            Verdict::Denied(Denial::ClientAddress) => ("denied", Some("client_address")),
            Verdict::Denied(Denial::ReadOnly) => ("denied", Some("read_only")),
            Verdict::Denied(Denial::OutsideSubtree) => ("denied", Some("outside_subtree")),
            Verdict::Denied(Denial::OtherLedger) => ("denied", Some("other_ledger")),
            Verdict::Denied(Denial::Other) => ("denied", None),
        };
        Self { verdict, cause, grant, ledger, export }
    }
}

impl Verify {
    async fn lines(&self) -> Result<Vec<Line>> {
        if let Some(path) = &self.keys {
            let keys = text::keyring(path)?;
            let check = |HexBytes(token): &HexBytes| match keys.verify(token) {
                Ok(claims) => {
                    Line { verdict: "authentic", grant: Some(claims.grant()), ..Line::default() }
                }
                Err(why) => {
                    let cause = (why == Rejection::UnknownKey).then_some("unknown_key");
                    Line { verdict: "forged", cause, ..Line::default() }
                }
            };
            return Ok(self.tokens.iter().map(check).collect());
        }
        let presented = |HexBytes(token): &HexBytes| {
            let mut presented = Presented::new(token);
            if let Some(client) = self.client {
                presented = presented.by(client);
            }
            if self.write { presented.to_write() } else { presented }
        };
        let verdicts =
            self.remote.connect().await?.verify_tokens(self.tokens.iter().map(presented)).await?;
        Ok(verdicts.into_iter().map(Line::from).collect())
    }

    async fn run(self) -> Result {
        let lines = self.lines().await?;
        let item = |line: &Line| {
            json!({
                "verdict": line.verdict,
                "cause": line.cause,
                "ledger": line.ledger,
                "export": line.export,
                "handle": line.grant.map(|grant| wide(grant.first())),
                "generation": line.grant.map(|grant| wide(grant.generation())),
            })
        };
        let row = |line: &Line| {
            let cause =
                line.cause.map(|it| format!(" ({})", it.replace('_', " "))).unwrap_or_default();
            [
                Some(format!("{}{cause}", line.verdict)),
                line.ledger.clone(),
                line.export.clone(),
                line.grant.map(|grant| grant.first().to_string()),
                line.grant.map(|grant| grant.generation().to_string()),
            ]
            .map(|cell| cell.unwrap_or("-".into()))
        };
        let heading = ["VERDICT", "LEDGER", "EXPORT", "HANDLE", "GENERATION"];
        self.remote.format.print(
            json!({ "verdicts": lines.iter().map(item).collect::<Value>() }),
            headed_table(3, heading, lines.iter().map(row)),
        )?;
        match lines.iter().filter(|line| !["valid", "authentic"].contains(&line.verdict)).count() {
            0 => Ok(()),
            count => {
                Err(Failure::Other(format!("{} must not be used", counted(count as u64, "token"))))
            }
        }
    }
}
