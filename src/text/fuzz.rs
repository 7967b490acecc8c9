//! A fuzz target for the short texts that users write: ranges, tokens, keys, addresses and TOML.

use std::{
    fmt::{Debug, Display},
    str::FromStr,
};

use super::{address::client_address, each_line, toml};
use crate::{
    Extent, Handle,
    fuzzing::Target,
    ledger::Network,
    token::{Keyring, Token},
};

/// Each input is tried as all of them.
pub const TEXT: Target = Target {
    name: "text",
    run: |input| {
        let mut text = String::new();
        let read = each_line(input, |line| {
            text.extend([line, "\n"]);
            Ok(())
        });
        read.inspect_err(assert_plain).is_ok() && is_anything(text.trim_end())
    },
    seeds: || {
        let (token, keys) = ("ab".repeat(32), format!("key 1 {} # new", "0f".repeat(32)));
        let callers = "[[caller]]\nname = \"a\"\nledgers = [\"b\", 'c']\nkeys = true\n[x]\ny = 1";
        ["0x10-0xff", "1-18446744073709551615", "10.0.0.0/8", "[::1]:9", &token, &keys, callers]
            .map(Vec::from)
            .into()
    },
};

/// A message must not carry a user's control characters to a terminal or a log.
pub fn assert_plain(message: &impl Display) {
    let message = message.to_string();
    assert!(!message.contains(char::is_control), "{message:?}");
}

fn means_what_it_prints<T>(text: &str) -> bool
where
    T: FromStr<Err: Display> + Display + Debug + PartialEq,
{
    let Ok(value) = text.parse::<T>().inspect_err(assert_plain) else { return false };
    assert_eq!(value.to_string().parse().ok(), Some(value));
    true
}

fn is_anything(text: &str) -> bool {
    means_what_it_prints::<Extent>(text)
        | means_what_it_prints::<Handle>(text)
        | means_what_it_prints::<Token>(text)
        | means_what_it_prints::<Network>(text)
        | text.parse::<Keyring>().inspect_err(assert_plain).is_ok()
        | toml::parse(text).inspect_err(assert_plain).is_ok()
        | client_address(text).is_ok()
        | super::duration(text).is_ok()
}
