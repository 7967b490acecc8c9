//! `adopt`: tells a restored ledger which handles are in use, from a file of any length.

use std::path::PathBuf;

use clap::Args;
use itertools::Itertools;
use serde_json::json;

use crate::{
    ErrorKind, Extent, MAX_EXTENTS, Order,
    cli::{Failure, Result, files::listing, remote::Target},
    console::{counted, progress},
    extent::count_handles,
    json::wide,
};

#[derive(Args)]
pub struct Adopt {
    /// A file with one handle or range on each line; # starts a comment
    file: PathBuf,
    #[command(flatten)]
    target: Target,
}

impl Adopt {
    /// Takes many calls, which is safe because adopting a handle again changes nothing.
    pub async fn run(self) -> Result {
        let handles = listing::read(&self.file)?;
        let ledger = self.target.connect().await?;
        // Checked first, so that a list meant for another ledger changes nothing.
        let mut outside = handles.clone();
        let (_, ranges) = ledger.describe().await?;
        for range in ranges {
            outside.remove(range);
        }
        if let Some(run) = outside.iter().next() {
            let (file, extent, name) = (&self.file, run.extent, ledger.name());
            let message = format!(
                "{file:?} names {extent}, which ledger {name:?} does not cover; add the range, or mend the list"
            );
            return Err(Failure::Other(message));
        }

        let bar = progress("adopting", "{wide_bar} {percent}%", Some(handles.handles()));
        for chunk in &handles.untagged().chunks(MAX_EXTENTS) {
            let mut pending = vec![chunk.collect_vec()];
            while let Some(extents) = pending.pop() {
                match ledger.adopt(&extents).await {
                    Ok(_) => bar.inc(count_handles(extents)),
                    // The handles have too many different generations for one reply.
                    Err(error) if error.kind() == ErrorKind::LimitReached => {
                        pending.extend(halves(extents).ok_or(error)?)
                    }
                    Err(error) => return Err(error.into()),
                }
            }
        }
        drop(bar);
        let count = handles.handles();
        self.target.print(
            json!({ "adopted": wide(count) }),
            format!("adopted {}", counted(count, "handle")),
        )
    }
}

/// `None` for a single handle.
fn halves(mut extents: Vec<Extent>) -> Option<[Vec<Extent>; 2]> {
    if let [only] = extents[..] {
        let (low, high) = only.split(only.count() / 2, Order::LowestFirst);
        return Some([vec![low?], vec![high?]]);
    }
    Some([extents.split_off(extents.len() / 2), extents])
}
