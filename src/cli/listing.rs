//! A file of handles: one handle or range on each line.

use std::{io::Read, path::Path};

use super::{
    Result,
    text::{self, Parsed},
};
use crate::{ParseError, extent::ExtentList};

/// Reads the whole file before anything is done with it. A handle may be named more than once.
pub fn read(path: &Path) -> Result<ExtentList> {
    text::stream(path, parse)
}

fn parse(input: &mut dyn Read) -> Parsed<ExtentList> {
    let mut handles = ExtentList::default();
    text::each_line(input, |line| {
        let item = line.split('#').next().unwrap_or_default().trim();
        if !item.is_empty() {
            handles.insert(item.parse().map_err(|error: ParseError| error.to_string())?);
        }
        Ok(())
    })?;
    if handles.is_empty() { Err("it names no handles".into()) } else { Ok(handles) }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    fn read(mut bytes: &[u8]) -> Parsed<String> {
        parse(&mut bytes).map(|handles| handles.untagged().join(","))
    }

    #[test]
    fn comments_blank_lines_and_repeats_change_nothing() {
        assert_eq!(read(b"0x10 # caf\xe9\r\n\r\n  3-9\r\n17\r\n4").unwrap(), "3-9,16-17");
    }

    #[test]
    fn a_doubtful_line_is_refused_by_its_number() {
        for (bytes, cause) in [
            (&b"5\r\n\r\n1,234\r\n"[..], "line 3: \"1,234\" is not a number"),
            (b"1.2E+15", "line 1"),
            (b"# nothing\n", "no handles"),
        ] {
            assert!(read(bytes).unwrap_err().contains(cause), "{:?}", read(bytes));
        }
    }
}
