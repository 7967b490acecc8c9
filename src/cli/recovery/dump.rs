//! `dump`: a stopped store or a backup as JSON, with no secret in it.

use std::io::{self, BufWriter, Write};

use clap::Args;
use serde_json::{Value, json};

use super::contents::Source;
use crate::{
    Extent, Generation, List,
    cli::{
        Result,
        commands::{bindings::binding_json, exports::export_json},
        output::extent_json,
    },
    client::{Binding, Export, OwnerInfo},
    console::JsonArray,
    json::{self, list_key, wide},
    ledger::{Ledger, LedgerTime},
    server::messages::replies,
};

#[derive(Args)]
pub struct Dump {
    #[command(flatten)]
    source: Source,
}

impl Dump {
    pub fn run(self) -> Result {
        let contents = self.source.read()?;
        let state = &contents.state;
        let mut head = contents.summary().0;
        head["ledger_time_seconds"] = state.now().since(LedgerTime::START).as_secs_f64().into();
        head["remembered_replies"] = wide(state.remembered_replies());
        head["sessions"] = wide(state.sessions());

        let mut out = BufWriter::new(io::stdout().lock());
        open_object(&mut out, &head)?;
        write!(out, ",\n\"ledgers\": ")?;
        let mut ledgers = JsonArray::default();
        for ledger in state.ledgers() {
            ledgers.next(&mut out)?;
            dump_ledger(&mut out, ledger, state.now())?;
        }
        ledgers.end(&mut out)?;
        writeln!(out, "}}")?;
        Ok(out.flush()?)
    }
}

/// Writes an object without its closing brace, so that long arrays can follow.
fn open_object(out: &mut impl Write, object: &Value) -> io::Result<()> {
    write!(out, "{}", format!("{object:#}").trim_end_matches('}').trim_end())
}

fn dump_ledger(out: &mut impl Write, ledger: &Ledger, now: LedgerTime) -> io::Result<()> {
    let stats = ledger.stats(now);
    let head = json!({
        "ledger": ledger.name(),
        "number": ledger.number(),
        "paused": stats.paused,
        "order": stats.settings.order.to_string(),
        "reuse_delay_seconds": stats.settings.delay.as_secs_f64(),
        "cutoff": wide(stats.settings.cutoff),
        "generation": wide(stats.generation),
        "rotations": wide(stats.counters.rotations),
        "next_rotation_in_seconds": stats.next_rotation_in.map(|wait| wait.as_secs_f64()),
    });
    open_object(out, &head)?;
    let mut field = |key: &str, items: &mut dyn Iterator<Item = Value>| {
        write!(out, ",\n\"{key}\": ")?;
        let mut array = JsonArray::default();
        for item in items {
            array.push(out, &item)?;
        }
        array.end(out)
    };
    field("ranges", &mut ledger.ranges().map(|range| extent_json(range, None)))?;
    field("reserved_ranges", &mut ledger.reserved().untagged().map(|it| extent_json(it, None)))?;
    field("reserved", &mut ledger.unclaimed().untagged().map(|it| extent_json(it, None)))?;
    for list in List::ALL {
        let runs = ledger.listing(list, Extent::ALL);
        field(
            &list_key(list),
            &mut runs.map(|run| extent_json(run.extent, Generation::new(run.tag))),
        )?;
    }
    // Through the server's messages, so that each has the form that the other commands print.
    let owners = ledger.owners();
    field(
        "owners",
        &mut owners.after("").map(|it| json::owner(&OwnerInfo::read(replies::owner(it, now)))),
    )?;
    let with_owner = |extent: Extent| {
        let mut json = extent_json(extent, None);
        json["owner"] = replies::owner_of(ledger, extent.first).into();
        json
    };
    field("owned", &mut owners.owned().untagged().map(with_owner))?;
    let bindings = ledger.bindings().within(Extent::ALL).map(|it| replies::binding(ledger, it.0));
    field("bindings", &mut bindings.flat_map(Binding::read).map(|it| binding_json(&it)))?;
    let exports = ledger.exports().iter().map(replies::export);
    field("exports", &mut exports.flat_map(Export::read).map(|it| export_json(&it)))?;
    write!(out, "}}")
}
