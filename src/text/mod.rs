//! Reading text files as people and their tools save them.
//!
//! A byte-order mark selects UTF-8 or UTF-16. Bytes that are not UTF-8 become U+FFFD, which does no
//! harm in a comment. Lines end with LF, CRLF or CR, and the last need not end at all.

#[cfg(feature = "server")]
pub mod address;
pub mod credentials;
#[cfg(all(any(test, fuzzing), feature = "server"))]
pub mod fuzz;
pub mod pem;
pub mod toml;

use std::{
    fs::File,
    io::{BufRead, BufReader, Read},
    path::Path,
    time::Duration,
};

use encoding_rs_io::DecodeReaderBytesBuilder;
use itertools::Itertools;

use crate::{ParseError, token::Keyring};

const MAX_LINE_BYTES: usize = 1 << 20;
/// For the files that are read whole.
const MAX_SMALL_FILE_BYTES: usize = 16 << 20;

/// What is wrong with a file, without its name.
pub type Parsed<T = ()> = Result<T, String>;

/// What is wrong with a file, with its name.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

pub fn in_file(path: &Path) -> impl Fn(String) -> Error {
    move |why| Error(format!("{path:?}: {why}"))
}

/// A space outside ASCII, which looks like a plain one but which few parsers take for one.
pub fn is_special_space(character: char) -> bool {
    character.is_whitespace() && !character.is_ascii()
}

/// Names a character of a refused line that an editor hides or disguises, as the likely cause.
pub fn hidden_cause(line: &str) -> Option<String> {
    if line.contains(char::REPLACEMENT_CHARACTER) {
        return Some("the line is not UTF-8; save the file as that".into());
    }
    line.chars().find_map(|character| {
        let (what, cure) = match character {
            '\u{a0}' | '\u{2007}' | '\u{202f}' => ("a no-break space", "type a plain space"),
            '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' => {
                ("a character that shows nothing", "remove it")
            }
            '\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}' => {
                ("a curly quote", "type a straight one")
            }
            '\u{2010}'..='\u{2014}' | '\u{2212}' => ("a dash", "type a plain hyphen"),
            _ if is_special_space(character) => ("a special space", "type a plain one"),
            _ => return None,
        };
        Some(format!("the line has {what} (U+{:04X}); {cure}", u32::from(character)))
    })
}

/// Passes each line, without its ending, to `take`. An error gets the line's number.
pub fn each_line(input: impl Read, mut take: impl FnMut(&str) -> Parsed) -> Parsed {
    let decoded = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(input);
    let (mut input, mut line) = (BufReader::with_capacity(1 << 16, decoded), Vec::new());
    let (mut number, mut follows_cr) = (1_u64, false);
    loop {
        let buffer = input.fill_buf().map_err(|error| error.to_string())?;
        let end = buffer.iter().position(|byte| matches!(byte, b'\n' | b'\r'));
        let (length, ending) = (end.unwrap_or(buffer.len()), end.map(|end| buffer[end]));
        line.extend_from_slice(&buffer[..length]);
        input.consume(length + usize::from(end.is_some()));
        if line.len() > MAX_LINE_BYTES {
            return Err(format!("line {number} is over 1 MiB long"));
        }
        match ending {
            None if length > 0 => continue,
            None if line.is_empty() => return Ok(()),
            Some(b'\n') if follows_cr && line.is_empty() => {}
            _ if line.contains(&0) => {
                return Err(format!(
                    "line {number} has a NUL byte; if the file is UTF-16, save it with a byte-order mark"
                ));
            }
            _ => {
                // Files that were joined end to end each bring their own mark.
                let text = String::from_utf8_lossy(&line);
                take(text.trim_start_matches('\u{feff}'))
                    .map_err(|why| format!("line {number}: {why}"))?;
                number += 1;
            }
        }
        follows_cr = ending == Some(b'\r');
        line.clear();
    }
}

/// A whole small file, with every line ended by LF.
pub fn read(path: &Path) -> Result<String, Error> {
    let mut text = String::new();
    let append = |line: &str| {
        text.extend([line, "\n"]);
        if text.len() > MAX_SMALL_FILE_BYTES {
            Err("the file is over 16 MiB long".into())
        } else {
            Ok(())
        }
    };
    let file = File::open(path).map_err(|error| error.to_string());
    file.and_then(|file| each_line(file, append)).map_err(in_file(path))?;
    Ok(text)
}

/// Reads a file that holds one bearer token.
pub fn bearer_token(path: &Path) -> Result<String, Error> {
    let text = read(path)?;
    let lines = (1..).zip(text.lines().map(str::trim));
    let why =
        match lines.filter(|(_, line)| !line.is_empty() && !line.starts_with("# ")).at_most_one() {
            Ok(Some((_, token))) if token.bytes().all(|byte| byte.is_ascii_graphic()) => {
                return Ok(token.into());
            }
            Ok(Some((line, _))) => {
                format!("line {line}: a bearer token has only ASCII characters, and no space")
            }
            Ok(None) => "it holds no bearer token".into(),
            Err(mut lines) => format!(
                "line {}: it holds more than the one token",
                lines.nth(1).map_or(0, |it| it.0)
            ),
        };
    Err(in_file(path)(why))
}

/// Reads the file that `key save` writes.
pub fn keyring(path: &Path) -> Result<Keyring, Error> {
    read(path)?.parse().map_err(|why: ParseError| in_file(path)(why.to_string()))
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could be minutes or months; write m or months");
    }
    humantime::parse_duration(&text.to_lowercase())
        .map_err(|_| "write a number and a unit, like 500ms, 90s or 5m")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Gives one byte at a time, so that every ending and character is cut between two reads.
    struct Trickle<'a>(&'a [u8]);

    impl Read for Trickle<'_> {
        fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
            (&mut self.0).take(1).read(buffer)
        }
    }

    fn lines(bytes: &[u8]) -> Parsed<Vec<String>> {
        let mut lines = Vec::new();
        each_line(Trickle(bytes), |line| {
            lines.push(line.to_owned());
            Ok(())
        })?;
        Ok(lines)
    }

    #[test]
    fn every_way_of_saving_a_file_gives_the_same_lines() {
        for ending in ["\n", "\r\n", "\r"] {
            for text in [["a", "", "é", ""].join(ending), ["a", "", "é"].join(ending)] {
                let marked = format!("\u{feff}{text}");
                let utf16 =
                    |bytes: fn(u16) -> [u8; 2]| marked.encode_utf16().flat_map(bytes).collect();
                for bytes in [
                    text.into(),
                    marked.clone().into(),
                    utf16(u16::to_le_bytes),
                    utf16(u16::to_be_bytes),
                ] {
                    let bytes: Vec<u8> = bytes;
                    assert_eq!(lines(&bytes).unwrap(), ["a", "", "é"], "{bytes:?}");
                }
            }
        }
        assert_eq!(lines(b"# caf\xe9").unwrap(), ["# caf\u{fffd}"]);
    }

    #[test]
    fn what_is_not_lines_of_text_is_refused_by_its_line() {
        assert!(lines(b"\r\n1\x002\x00").unwrap_err().starts_with("line 2 has a NUL byte"));
        let endless = each_line(std::io::repeat(b'1'), |_| Ok(()));
        assert_eq!(endless.unwrap_err(), "line 1 is over 1 MiB long");
    }
}
