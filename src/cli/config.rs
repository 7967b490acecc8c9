//! The configuration file. Its keys are the names of options, and its values become their
//! defaults, so that a flag comes before a variable and a variable before the file.
//!
//! Programs read the same `[client]` table through `client::Settings`, which cannot use clap. A
//! test here checks that it knows every key.

use std::path::{Path, PathBuf};

use clap::{Arg, Args, Command};
use itertools::Itertools;

use super::{Result, remote::Remote, serve::Serve};
use crate::text::{self, Parsed, toml::Entry};

/// The id of an option, and its values.
type Defaults = Vec<(clap::Id, Vec<String>)>;

/// The file that the command line or the environment names, whatever else is wrong with them.
pub fn path(command: &Command) -> Option<PathBuf> {
    let matches = command.clone().ignore_errors(true).try_get_matches().ok()?;
    matches.try_get_one::<PathBuf>("config").ok()?.cloned()
}

/// Makes the values of the file the defaults of `serve` and of the commands that call a server.
pub fn apply(path: &Path, command: Command) -> Result<Command> {
    let folder = path.parent().unwrap_or(Path::new(""));
    let (serving, calling) = text::toml::read(path, |entries| {
        let (tables, top): (Vec<&Entry>, _) =
            entries.iter().partition(|entry| entry.key == "client");
        let tables: Vec<_> = tables.into_iter().map(Entry::tables).flatten_ok().try_collect()?;
        let client = tables.into_iter().flat_map(|(_, table)| table).collect();
        Ok((
            read::<Serve>(top, folder, ", and a [client] table")?,
            read::<Remote>(client, folder, "")?,
        ))
    })?;
    Ok(with_defaults(command, &calling)
        .mut_subcommand("serve", |serve| with_defaults(serve, &serving)))
}

/// Checks each value with its option's own parser, so that a fault is named by its line.
fn read<T: Args>(entries: Vec<&Entry>, folder: &Path, also_known: &str) -> Parsed<Defaults> {
    let options =
        T::augment_args(Command::new("").no_binary_name(true)).mut_args(|it| it.env(None));
    // A secret does not belong in a file that `--help` shows the values of.
    let known = || options.get_arguments().filter(|it| it.get_id() != "bearer_token");
    let read = |entry: &Entry| {
        let Some(option) = known().find(|it| it.get_long() == Some(&entry.key)) else {
            return Err(entry.unknown(&(known().filter_map(Arg::get_long).join(", ") + also_known)));
        };
        let mut values = match option.get_value_delimiter() {
            Some(_) => entry.words()?.to_vec(),
            None => vec![entry.word()?.into()],
        };
        let is_path =
            option.get_value_names().is_some_and(|names| names == ["FILE"] || names == ["DIR"]);
        for value in &mut values {
            if let Err(error) =
                options.clone().try_get_matches_from([format!("--{}={value}", entry.key)])
            {
                let message = error.to_string();
                let why =
                    message.trim_start_matches("error: ").split("\n\n").next().unwrap_or_default();
                return Err(format!("line {}: {}", entry.line, why.split_whitespace().join(" ")));
            }
            if is_path {
                *value = folder.join(&value).to_string_lossy().into();
            }
        }
        Ok((option.get_id().clone(), values))
    };
    entries.into_iter().map(read).collect()
}

fn with_defaults(command: Command, defaults: &Defaults) -> Command {
    let with_default = |option: Arg| match defaults.iter().find(|(id, _)| id == option.get_id()) {
        Some((_, values)) => option.default_values(values),
        None => option,
    };
    command.mut_args(with_default).mut_subcommands(|inner| with_defaults(inner, defaults))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::client::Settings;

    #[test]
    fn a_program_knows_every_key_that_the_commands_take_in_the_client_table() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("config");
        let mut settings = Settings::default();
        settings.set("environment", "false").unwrap();
        settings.set("config", &path).unwrap();
        let options = Remote::augment_args(Command::new(""));
        for key in options.get_arguments().filter_map(Arg::get_long) {
            std::fs::write(&path, format!("[client]\n{key} = 'x'")).unwrap();
            let is_unknown =
                settings.resolve().is_err_and(|error| error.to_string().contains("is not a key"));
            assert_eq!(is_unknown, key == "bearer-token", "{key}");
        }
    }
}
