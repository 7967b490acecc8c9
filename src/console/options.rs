//! Kinds of option.

use std::time::Duration;

use clap::{Arg, ArgAction, Args, builder::BoolishValueParser};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7734";

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON, with 64-bit numbers as strings
    #[arg(long, env = "TROVE_LEDGER_JSON", switch = true)]
    pub json: bool,
}

pub trait Switch {
    /// Makes it a flag that can also be given as `--flag=false`, to overrule a variable or a file.
    fn switch(self, _: bool) -> Self;
}

impl Switch for Arg {
    fn switch(self, _: bool) -> Self {
        let flag =
            self.action(ArgAction::Set).value_parser(BoolishValueParser::new()).value_name("BOOL");
        let flag = flag.num_args(0..=1).require_equals(true).required(false);
        flag.default_value("false")
            .default_missing_value("true")
            .hide_default_value(true)
            .hide_possible_values(true)
    }
}

pub fn duration(text: &str) -> Result<Duration, &'static str> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err("M could be minutes or months; write m or months");
    }
    humantime::parse_duration(&text.to_lowercase())
        .map_err(|_| "write a number and a unit, like 500ms, 90s or 5m")
}
