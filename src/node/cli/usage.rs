//! Usage errors. clap names only a flag, also when the value at fault came from that flag's variable.

use std::env;

use clap::{
    Command, Error,
    error::{ContextKind, ContextValue},
};

/// Adds a tip to the error if it is about the empty value of a flag whose variable is set and empty.
pub fn name_empty_variable(mut error: Error, command: &Command) -> Error {
    let shown = match [ContextKind::InvalidArg, ContextKind::InvalidValue].map(|it| error.get(it)) {
        [Some(ContextValue::String(shown)), Some(ContextValue::String(value))]
            if value.is_empty() =>
        {
            shown
        }
        _ => return error,
    };
    // It is shown as `--volume <FILE>` or `--insecure[=<BOOL>]`.
    let flag = shown.trim_start_matches('-').split([' ', '[']).next();
    let mut options = command.get_subcommands().flat_map(Command::get_arguments);
    if let Some(variable) = options.find(|it| it.get_long() == flag).and_then(|it| it.get_env())
        && env::var_os(variable).is_some_and(|value| value.is_empty())
    {
        let tip = format!("{} is set and empty; unset it, or give it a value", variable.display());
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error
}
