//! A file of handles: one handle or range on each line, as people and their tools save it.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
};

use encoding_rs_io::DecodeReaderBytesBuilder;

use super::{Failure, Result, output::progress};
use crate::extent::ExtentList;

const MAX_LINE_BYTES: u64 = 1 << 20;

/// Reads the whole file before anything is done with it. A handle may be named more than once.
pub fn read(path: &Path) -> Result<ExtentList> {
    let failed = |why: String| Failure::Other(format!("{path:?}: {why}"));
    let file = File::open(path).map_err(|error| failed(error.to_string()))?;
    let size = file.metadata().ok().map(|metadata| metadata.len());
    let bar = progress("reading", "{wide_bar} {bytes}/{total_bytes}", size);
    parse(bar.wrap_read(file)).map_err(failed)
}

fn parse(input: impl Read) -> std::result::Result<ExtentList, String> {
    // A byte-order mark selects UTF-8 or UTF-16. Other bytes pass, and matter only in a number.
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    let (mut input, mut bytes) = (BufReader::new(decoded), Vec::new());
    let (mut handles, mut number) = (ExtentList::default(), 0_u64);
    loop {
        bytes.clear();
        match input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut bytes) {
            Ok(0) if handles.is_empty() => return Err("it names no handles".into()),
            Ok(0) => return Ok(handles),
            Ok(count) if (count as u64) < MAX_LINE_BYTES => {}
            Ok(_) => return Err(format!("line {} is over 1 MiB long", number + 1)),
            Err(error) => return Err(error.to_string()),
        }
        for line in String::from_utf8_lossy(&bytes).trim_end_matches(['\r', '\n']).split('\r') {
            number += 1;
            let item = line.split('#').next().unwrap_or_default().trim();
            if !item.is_empty() {
                handles.insert(item.parse().map_err(|error| format!("line {number}: {error}"))?);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    fn read(bytes: &[u8]) -> std::result::Result<String, String> {
        parse(bytes).map(|handles| handles.iter().map(|run| run.extent).join(","))
    }

    #[test]
    fn every_way_of_saving_a_list_gives_the_same_handles() {
        let text = "\u{feff}0x10 # café\r\n\r\n  3-9\r\n17\r\n4";
        let utf16 = |bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect_vec();
        for bytes in [
            text.as_bytes(),
            &utf16(u16::to_le_bytes),
            &utf16(u16::to_be_bytes),
            b"# caf\xe9\n16-17\n3-9\n",
            b"# old Mac\r16-17\r3-9\r",
        ] {
            assert_eq!(read(bytes).unwrap(), "3-9,16-17");
        }
    }

    #[test]
    fn a_doubtful_line_is_refused_by_its_number() {
        for (bytes, cause) in [
            (&b"5\r\n\r\n1,234\r\n"[..], "line 3: \"1,234\" is not a number"),
            (b"1\x002\x00\n\x00", "line 1: \"1\\02\\0\" is not a number"),
            (b"1.2E+15", "line 1"),
            (b"# nothing\n", "no handles"),
            (&[b'1'; 1 << 21], "over 1 MiB"),
        ] {
            assert!(read(bytes).unwrap_err().contains(cause), "{:?}", read(bytes));
        }
    }
}
