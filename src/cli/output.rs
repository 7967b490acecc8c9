//! Printing: tables for people, JSON for programs, and progress on a terminal.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read, Write},
    path::Path,
    time::Duration,
};

use clap::Args;
use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use itertools::Itertools;
use serde_json::{Value, json};

use super::{Result, remote::Switch};
use crate::{
    Extent, Generation,
    json::wide,
    text::{Parsed, in_file},
};

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON, with 64-bit numbers as strings
    #[arg(long, env = "TROVE_LEDGER_JSON", switch = true)]
    pub json: bool,
}

impl Format {
    pub fn print(self, json: Value, text: impl Display) -> Result {
        let mut out = io::stdout().lock();
        Ok(if self.json { writeln!(out, "{json:#}") } else { writeln!(out, "{text}") }?)
    }
}

/// Text from a server or a file, made safe for a terminal.
pub fn plain(text: &str) -> String {
    let safe =
        |c: char| if c.is_control() { c.escape_default().collect() } else { String::from(c) };
    text.chars().map(safe).collect()
}

/// Any bytes between quotes, with all but printable text escaped.
pub fn quoted(bytes: &[u8]) -> String {
    let escape = |chunk: std::str::Utf8Chunk<'_>| {
        let text = format!("{:?}", chunk.valid());
        format!("{}{}", &text[1..text.len() - 1], chunk.invalid().escape_ascii())
    };
    format!("\"{}\"", bytes.utf8_chunks().map(escape).join(""))
}

/// The first `left` columns are aligned left, and the others right.
pub fn table<const N: usize>(left: usize, rows: impl IntoIterator<Item = [String; N]>) -> String {
    let mut table = Table::new();
    table
        .load_style(presets::NOTHING)
        .add_rows(rows.into_iter().map(|row| row.map(|cell| plain(&cell))));
    for (index, column) in table.column_iter_mut().enumerate() {
        column.set_padding((0, 2));
        if index >= left {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// One line for each name and value.
pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, String)>) -> String {
    table(2, facts.into_iter().map(|(name, value)| [name.into(), value]))
}

pub fn extent_json(extent: Extent, generation: Option<Generation>) -> Value {
    let mut value = json!({ "first": wide(extent.first), "last": wide(extent.last) });
    if let Some(generation) = generation {
        value["generation"] = wide(generation);
    }
    value
}

/// Writes a JSON array an item at a time, for lists too long to hold.
#[derive(Default)]
pub struct JsonArray {
    started: bool,
}

impl JsonArray {
    /// Starts the next item, which the caller then writes.
    pub fn next(&mut self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(if std::mem::replace(&mut self.started, true) { b",\n" } else { b"[\n" })
    }

    pub fn push(&mut self, out: &mut impl Write, item: &Value) -> io::Result<()> {
        self.next(out)?;
        write!(out, "  {item}")
    }

    pub fn end(self, out: &mut impl Write) -> io::Result<()> {
        out.write_all(if self.started { b"\n]" } else { b"[]" })
    }
}

pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

pub fn exact(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

/// A length of time in its two largest units.
pub fn roughly(seconds: f64) -> String {
    const THOUSAND_YEARS: f64 = 1000.0 * 365.25 * 86_400.0;
    match Duration::try_from_secs_f64(seconds) {
        Ok(duration) if seconds < THOUSAND_YEARS => {
            let units = if seconds < 1.0 { 1 } else { 2 };
            exact(duration).split(' ').take(units).join(" ")
        }
        _ => "over 1000 years".into(),
    }
}

/// Shows on standard error if that is a terminal, until dropped. `counter` is an indicatif
/// template.
pub fn progress(doing: &'static str, counter: &str, total: Option<u64>) -> ProgressBar {
    let style =
        ProgressStyle::with_template(&format!("{{spinner}} {{msg}} {counter} [{{elapsed}}]"));
    let bar = total.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style.unwrap_or_else(|_| ProgressStyle::default_spinner()));
    let bar = bar.with_message(doing).with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

/// Opens a file of any length for `read`, with a progress bar.
pub fn reading<T>(path: &Path, read: impl FnOnce(&mut dyn Read) -> Parsed<T>) -> Result<T> {
    let file = File::open(path).map_err(|error| error.to_string()).map_err(in_file(path))?;
    let bar = match file.metadata().ok().filter(|metadata| metadata.is_file()) {
        Some(metadata) => {
            progress("reading", "{wide_bar} {bytes}/{total_bytes}", Some(metadata.len()))
        }
        None => progress("reading", "{bytes}", None),
    };
    Ok(read(&mut bar.wrap_read(file)).map_err(in_file(path))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_reach_the_terminal_as_text() {
        assert_eq!(plain("a\x1b[2J\né"), "a\\u{1b}[2J\\né");
        assert_eq!(quoted(b"\"\x1b\xff\xc3\xa9\xe2\x80\xae"), r#""\"\u{1b}\xffé\u{202e}""#);
    }

    #[test]
    fn lengths_of_time_are_cut_to_what_people_read() {
        let cases = [(0.0, "0s"), (0.0123, "12ms"), (359.7, "5m 59s"), (1e19, "over 1000 years")];
        for (seconds, text) in cases {
            assert_eq!(roughly(seconds), text);
        }
    }
}
