//! Handles and ranges as people type them: `200`, `0xc8`, `3-99,200`.

use std::{num::IntErrorKind, str::FromStr};

use super::{Extent, Handle, InvalidExtent};

/// Why some text is not a handle, a range, a token or a keyring.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct ParseError(pub(crate) String);

impl From<InvalidExtent> for ParseError {
    fn from(error: InvalidExtent) -> Self {
        Self(error.to_string())
    }
}

pub fn parse_number(text: &str) -> Result<u64, ParseError> {
    let text = text.trim();
    let refuse = |why: &str| {
        let shown: String = text.chars().take(40).collect();
        ParseError(format!("{shown:?} {why}"))
    };
    let (digits, radix) = match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => (digits, 16),
        None => (text, 10),
    };
    match u64::from_str_radix(digits, radix) {
        // 010 is eight to C, and sixteen in a zero-padded listing of hex handles.
        Ok(_) if radix == 10 && digits.len() > 1 && digits.starts_with('0') => {
            Err(refuse("has a leading zero; drop it for decimal, or write 0x for hex"))
        }
        Ok(number) if !digits.starts_with('+') => Ok(number),
        Err(error) if *error.kind() == IntErrorKind::PosOverflow => {
            Err(refuse("is above the highest handle, 18446744073709551615"))
        }
        _ => Err(refuse("is not a number; write it like 200 or 0xc8")),
    }
}

impl FromStr for Handle {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        Self::new(parse_number(text)?).ok_or_else(|| ParseError("0 is never a handle".into()))
    }
}

impl FromStr for Extent {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        match text.split_once('-') {
            Some((first, last)) => Ok(Self::new(parse_number(first)?, parse_number(last)?)?),
            None => Ok(text.parse::<Handle>()?.into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn decimal_and_hex_ranges_are_read() {
        for (text, first, last) in [
            ("7", 7, 7),
            (" 3 - 99 ", 3, 99),
            ("0x00100000", 1 << 20, 1 << 20),
            ("0XfF-256", 255, 256),
            ("1-18446744073709551615", 1, u64::MAX),
        ] {
            assert_eq!(text.parse(), Ok(Extent { first, last }), "{text}");
        }
    }

    #[test]
    fn bad_text_is_refused_with_its_cause() {
        for (text, cause) in [
            ("", "not a number"),
            ("0", "never a handle"),
            ("0-5", "contains 0"),
            ("9-3", "9-3 is reversed"),
            ("-3", "not a number"),
            ("+3", "not a number"),
            ("0x+3", "not a number"),
            ("1-2-3", "\"2-3\" is not a number"),
            ("010", "leading zero"),
            ("18446744073709551616", "above the highest"),
            ("\x1b[2J", "\\u{1b}"),
        ] {
            let message = text.parse::<Extent>().unwrap_err().to_string();
            assert!(message.contains(cause), "{text:?}: {message}");
        }
    }
}
