//! Connecting as the command line does: by names and values, variables and the configuration file.

use std::{
    collections::BTreeMap,
    env,
    ffi::OsString,
    fmt,
    path::{Path, PathBuf},
    time::Duration,
};

use itertools::Itertools;

use super::{DEFAULT_ADDRESS, Error, Options, Result};
use crate::{
    text::{self, Parsed, credentials::Credentials, toml::Entry},
    token::Keyring,
};

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Text,
    Path,
    Switch,
    Duration,
}

/// The last place in which a setting is looked for.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Reach {
    Program,
    Variable,
    File,
}

/// The command line reads the `[client]` table by its own options, so those that reach the file
/// must match them.
const KEYS: [(&str, Kind, Reach); 14] = [
    ("server", Kind::Text, Reach::File),
    ("timeout", Kind::Duration, Reach::File),
    ("bearer-token-file", Kind::Path, Reach::File),
    ("tls", Kind::Switch, Reach::File),
    ("tls-ca", Kind::Path, Reach::File),
    ("tls-client-cert", Kind::Path, Reach::File),
    ("tls-client-key", Kind::Path, Reach::File),
    ("tls-server-name", Kind::Text, Reach::File),
    ("bearer-token", Kind::Text, Reach::Variable),
    ("config", Kind::Path, Reach::Variable),
    ("environment", Kind::Switch, Reach::Program),
    ("wait-for-server", Kind::Switch, Reach::Program),
    ("expected-store", Kind::Text, Reach::Program),
    ("busy-poll", Kind::Duration, Reach::Program),
];
/// Once either of these is set, neither is taken from a later source.
const BEARER_KEYS: [&str; 2] = ["bearer-token", "bearer-token-file"];

#[derive(Clone)]
enum Value {
    Text(String),
    Path(PathBuf),
    Switch(bool),
    Duration(Duration),
}

/// Where and how to connect, by the names of the command line's options.
///
/// What the program sets comes first, then the `TROVE_LEDGER_` variables, and then the `[client]`
/// table of the configuration file. Its `Debug` shows no value.
///
/// | name | value |
/// |---|---|
/// | `server`, `timeout`, `bearer-token`, `bearer-token-file`, `config` | as on the command line |
/// | `tls`, `tls-ca`, `tls-client-cert`, `tls-client-key`, `tls-server-name` | likewise |
/// | `wait-for-server`, `expected-store`, `busy-poll` | as in [`Options`]; they have no variable |
/// | `environment` | `false` to read no variable |
///
/// ```
/// use trove_ledger::client::Settings;
///
/// let mut settings = Settings::default();
/// settings.set("environment", "false")?;
/// settings.set("timeout", "5s")?;
/// let (address, options) = settings.resolve()?;
/// assert_eq!((address.as_str(), options.timeout.as_secs()), ("127.0.0.1:7734", 5));
/// # Ok::<(), trove_ledger::Error>(())
/// ```
#[derive(Clone, Default)]
pub struct Settings(BTreeMap<&'static str, Value>);

impl Settings {
    /// Sets one setting, or refuses its name or value. An empty value unsets it.
    pub fn set(&mut self, name: &str, value: impl Into<OsString>) -> Result<()> {
        let key = name.to_lowercase().replace('_', "-");
        let Some((key, kind, _)) = KEYS.into_iter().find(|known| known.0 == key) else {
            let known = names(Reach::Program);
            return Err(Error::invalid(format!("{name:?} is not a setting; they are {known}")));
        };
        self.insert(key, kind, value.into()).map_err(|why| Error::invalid(format!("{key} {why}")))
    }

    /// Reads the variables and files as they are now. Returns the arguments of
    /// [`Client::connect_with`](super::Client::connect_with).
    pub fn resolve(&self) -> Result<(String, Options)> {
        self.resolve_in(|name| env::var_os(name))
    }

    fn resolve_in(&self, variable: impl Fn(&str) -> Option<OsString>) -> Result<(String, Options)> {
        let mut all = self.clone();
        if self.switch("environment") != Some(false) {
            all.fall_back_on(Self::of_variables(variable).map_err(Error::invalid)?);
        }
        if let Some(path) = all.path("config") {
            let folder = path.parent().unwrap_or(Path::new(""));
            let file = text::toml::read(path, |entries| Self::of_file(entries, folder));
            all.fall_back_on(file?);
        }
        let credentials = Credentials {
            bearer_token_file: all.path("bearer-token-file").filter(|_| !all.has("bearer-token")),
            bearer_token: all.text("bearer-token"),
            tls: all.switch("tls") == Some(true),
            tls_ca: all.path("tls-ca"),
            tls_client_cert: all.path("tls-client-cert"),
            tls_client_key: all.path("tls-client-key"),
            tls_server_name: all.text("tls-server-name"),
        };
        let base = credentials.options()?;
        let options = Options {
            timeout: all.duration("timeout").unwrap_or(base.timeout),
            busy_poll: all.duration("busy-poll").unwrap_or(base.busy_poll),
            wait_for_server: all.switch("wait-for-server") == Some(true),
            expected_store: all.text("expected-store").map(Into::into),
            ..base
        };
        Ok((all.text("server").unwrap_or(DEFAULT_ADDRESS).into(), options))
    }

    fn of_variables(variable: impl Fn(&str) -> Option<OsString>) -> Parsed<Self> {
        let mut settings = Self::default();
        for (key, kind, _) in KEYS.into_iter().filter(|known| known.2 >= Reach::Variable) {
            let name = format!("TROVE_LEDGER_{}", key.to_uppercase().replace('-', "_"));
            let value = variable(&name).unwrap_or_default();
            settings.insert(key, kind, value).map_err(|why| format!("{name} {why}"))?;
        }
        Ok(settings)
    }

    /// The keys outside the `[client]` table are the server's.
    fn of_file(entries: &[Entry], folder: &Path) -> Parsed<Self> {
        let mut settings = Self::default();
        let tables = entries.iter().filter(|entry| entry.key == "client").map(Entry::tables);
        for table in tables.flatten_ok() {
            // `json` is for the commands alone.
            for entry in table?.1.iter().filter(|entry| entry.key != "json") {
                let known = KEYS.into_iter().find(|it| it.0 == entry.key && it.2 == Reach::File);
                let (key, kind, _) = known.ok_or_else(|| entry.unknown(&names(Reach::File)))?;
                let value = match kind {
                    Kind::Path => folder.join(entry.word()?).into(),
                    _ => entry.word()?.into(),
                };
                settings.insert(key, kind, value).map_err(|why| entry.fault(&why))?;
            }
        }
        Ok(settings)
    }

    /// No error quotes the value, since it may be a secret.
    fn insert(&mut self, key: &'static str, kind: Kind, value: OsString) -> Parsed {
        let value = match (kind, value.to_str()) {
            (_, Some("")) => {
                self.0.remove(key);
                return Ok(());
            }
            (Kind::Path, _) => Value::Path(value.into()),
            (_, None) => return Err("is not UTF-8".into()),
            (Kind::Text, Some(text)) => Value::Text(text.into()),
            (Kind::Duration, Some(text)) => Value::Duration(
                text::duration(text).map_err(|why| format!("is not a duration: {why}"))?,
            ),
            (Kind::Switch, Some(text)) => Value::Switch(match text.to_lowercase().as_str() {
                "true" | "t" | "yes" | "y" | "on" | "1" => true,
                "false" | "f" | "no" | "n" | "off" | "0" => false,
                _ => return Err("is neither true nor false".into()),
            }),
        };
        self.0.insert(key, value);
        Ok(())
    }

    fn fall_back_on(&mut self, later: Self) {
        let has_bearer = BEARER_KEYS.iter().any(|key| self.has(key));
        for (key, value) in later.0 {
            if !(has_bearer && BEARER_KEYS.contains(&key)) {
                self.0.entry(key).or_insert(value);
            }
        }
    }

    fn has(&self, key: &str) -> bool {
        self.0.contains_key(key)
    }

    fn text(&self, key: &str) -> Option<&str> {
        if let Value::Text(text) = self.0.get(key)? { Some(text) } else { None }
    }

    fn path(&self, key: &str) -> Option<&Path> {
        if let Value::Path(path) = self.0.get(key)? { Some(path) } else { None }
    }

    fn switch(&self, key: &str) -> Option<bool> {
        if let Value::Switch(is_on) = self.0.get(key)? { Some(*is_on) } else { None }
    }

    fn duration(&self, key: &str) -> Option<Duration> {
        if let Value::Duration(time) = self.0.get(key)? { Some(*time) } else { None }
    }
}

impl Keyring {
    /// Reads the file that `trove-ledger key save` writes, however an editor has saved it since.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        Ok(text::keyring(path.as_ref())?)
    }
}

impl From<text::Error> for Error {
    fn from(error: text::Error) -> Self {
        Self::invalid(error.to_string())
    }
}

fn names(reach: Reach) -> String {
    KEYS.iter().filter(|known| known.2 >= reach).map(|known| known.0).join(", ")
}

impl fmt::Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Settings").field(&self.0.keys()).finish()
    }
}

#[cfg(all(test, feature = "server"))]
mod tests {
    use std::fs;

    use super::*;

    fn resolved(file: &str, variables: &str, set: &str) -> Result<(String, Options)> {
        let pairs = |text: &str| -> BTreeMap<String, String> {
            let pairs = text.split_whitespace().filter_map(|it| it.split_once('='));
            pairs.map(|(name, value)| (name.into(), value.into())).collect()
        };
        let (folder, mut settings) = (tempfile::tempdir().unwrap(), Settings::default());
        fs::write(folder.path().join("config"), file).unwrap();
        fs::write(folder.path().join("token"), "from-the-file\r\n").unwrap();
        settings.set("config", folder.path().join("config"))?;
        pairs(set).into_iter().try_for_each(|(name, value)| settings.set(&name, value))?;
        settings.resolve_in(|name| {
            pairs(variables).remove(name.strip_prefix("TROVE_LEDGER_")?).map(Into::into)
        })
    }

    #[test]
    fn the_program_comes_before_a_variable_and_a_variable_before_the_file() {
        let file = "listen = 'x'\n[Client]\nServer = 'file:1'\ntimeout = '1s'\njson = true\n\
                    bearer_token_file = 'token'\ntls = true";
        let variables = "SERVER=variable:1 BEARER_TOKEN=from-a-variable TLS=off TIMEOUT=";
        let summary = |variables, set| {
            let (address, Options { timeout, bearer_token, tls, .. }) =
                resolved(file, variables, set).unwrap();
            format!("{address} {timeout:?} {} {}", bearer_token.unwrap(), tls.is_some())
        };
        assert_eq!(summary("", ""), "file:1 1s from-the-file true");
        assert_eq!(summary(variables, ""), "variable:1 1s from-a-variable false");
        assert_eq!(
            summary(variables, "server=set:1 timeout=2m"),
            "set:1 120s from-a-variable false"
        );
        assert_eq!(summary(variables, "environment=no"), summary("", ""));
    }

    #[test]
    fn a_fault_is_named_by_where_it_is() {
        for (file, variables, set, naming) in [
            ("", "", "sever=a", "\"sever\" is not a setting"),
            ("", "", "timeout=5", "timeout is not a duration"),
            ("", "TLS=maybe", "", "TROVE_LEDGER_TLS is neither"),
            ("[client]\n\ntimeout = 5", "", "", "line 3: timeout is not a duration"),
            ("[client]\nbearer-token = 'a'", "", "", "line 2: \"bearer-token\" is not a key"),
            ("[client]\ntls-ca = 'none'", "", "", "/none\": No such file"),
            ("client = 1", "", "", "line 1: client must be a table"),
        ] {
            let message = resolved(file, variables, set).unwrap_err().to_string();
            assert!(message.contains(naming), "{message}");
        }
    }
}
