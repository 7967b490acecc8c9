//! How the commands print a result, and the ledger's own values within one.

use std::{
    fmt::Display,
    io::{self, Read, Write},
    path::Path,
    time::Duration,
};

use itertools::Itertools;
use serde_json::{Value, json};

use super::{Result, files::input};
use crate::{
    Extent, Generation, Grant,
    console::{Format, table},
    json::wide,
    text::{Parsed, in_file},
};

impl Format {
    pub(super) fn print(self, json: Value, text: impl Display) -> Result {
        self.print_to(io::stdout().lock(), json, text)
    }

    pub(super) fn print_to(self, mut out: impl Write, json: Value, text: impl Display) -> Result {
        Ok(if self.json { writeln!(out, "{json:#}") } else { writeln!(out, "{text}") }?)
    }
}

/// A [`table`] under a row of column names.
pub fn headed_table<const N: usize>(
    left: usize,
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    table(left, [heading.map(String::from)].into_iter().chain(rows))
}

pub fn extent_json(extent: Extent, generation: Option<Generation>) -> Value {
    let mut value = json!({ "first": wide(extent.first), "last": wide(extent.last) });
    if let Some(generation) = generation {
        value["generation"] = wide(generation);
    }
    value
}

pub fn extents_json(extents: &[Extent]) -> Value {
    extents.iter().map(|&extent| extent_json(extent, None)).collect()
}

pub fn object_json(grant: Grant) -> Value {
    json!({ "handle": wide(grant.first()), "generation": wide(grant.generation()) })
}

pub fn object_text(grant: Grant) -> String {
    format!("{}, generation {}", grant.first(), grant.generation())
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

/// Opens a file of any length for `read`, with a progress bar. `-` is standard input.
pub fn reading<T>(path: &Path, read: impl FnOnce(&mut dyn Read) -> Parsed<T>) -> Result<T> {
    let file = input::open(path).map_err(|error| in_file(path)(error.to_string()))?;
    let bar = input::progress_through("reading", &file);
    Ok(read(&mut bar.wrap_read(file)).map_err(in_file(path))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_of_time_are_cut_to_what_people_read() {
        let cases = [(0.0, "0s"), (0.0123, "12ms"), (359.7, "5m 59s"), (1e19, "over 1000 years")];
        for (seconds, text) in cases {
            assert_eq!(roughly(seconds), text);
        }
    }
}
