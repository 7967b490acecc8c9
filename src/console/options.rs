//! Options, and parsers of their values, that both commands use.

use clap::{Arg, ArgAction, Args, builder::BoolishValueParser};

pub(crate) use crate::{client::DEFAULT_ADDRESS, text::duration};

#[derive(Args, Clone, Copy)]
pub struct Format {
    /// Print JSON, with 64-bit numbers as strings
    #[arg(long, env = "TROVE_LEDGER_JSON", switch = true)]
    pub json: bool,
}

pub trait Switch {
    /// Makes it a flag that can also be given as `--flag=false`, to overrule a variable or a file.
    /// The argument is unused: it lets a field say `#[arg(switch = true)]`.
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
