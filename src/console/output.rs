//! Printing: tables for people, JSON for programs, and progress on a terminal.

use std::{
    io::{self, Write},
    time::Duration,
};

use comfy_table::{CellAlignment, Table, presets};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use itertools::Itertools;
use serde_json::Value;

use super::log;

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

/// Shows on standard error if that is a terminal, until dropped. `counter` is an indicatif
/// template. A server shows none, since a stopped terminal would hold it up.
pub fn progress(doing: &'static str, counter: &str, total: Option<u64>) -> ProgressBar {
    if log::is_started() {
        return ProgressBar::hidden();
    }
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_reach_the_terminal_as_text() {
        assert_eq!(plain("a\x1b[2J\né"), "a\\u{1b}[2J\\né");
        assert_eq!(quoted(b"\"\x1b\xff\xc3\xa9\xe2\x80\xae"), r#""\"\u{1b}\xffé\u{202e}""#);
    }
}
