//! The access file: the callers, their roles and limits, and how each proves who it is.

use std::{collections::HashMap, sync::Arc};

use sha2::{Digest, Sha256};

use super::{Caller, Role};
use crate::{
    ledger::check_name,
    text::{Parsed, toml::Entry},
};

const MAX_CALLERS: usize = 65_536;
/// Nothing slows down guessing, so a short token would not last.
const BEARER_TOKEN_BYTES: std::ops::RangeInclusive<usize> = 16..=1024;
const KEYS: &str = "name, role, bearer-token, certificate, ledgers, owner and keys";

/// Tokens are looked up by this, so that the time a look-up takes tells nothing of them.
pub type BearerDigest = [u8; 32];

pub fn bearer_digest(token: &[u8]) -> BearerDigest {
    Sha256::digest(token).into()
}

#[derive(Default)]
pub struct Callers {
    pub by_bearer: HashMap<BearerDigest, Arc<Caller>>,
    /// By a DNS name in the certificate, in lower case.
    pub by_certificate: HashMap<String, Arc<Caller>>,
    pub by_name: HashMap<String, Arc<Caller>>,
}

impl Callers {
    pub fn read(entries: &[Entry], has_client_ca: bool) -> Parsed<Self> {
        let mut callers = Self::default();
        for entry in entries {
            if entry.key != "caller" {
                return Err(entry.unknown("in [[caller]] tables"));
            }
            for (line, table) in entry.tables()? {
                callers.add(*line, table, has_client_ca)?;
            }
        }
        match callers.by_name.len() {
            1..=MAX_CALLERS => Ok(callers),
            count => Err(format!("it has {count} [[caller]] tables; it needs 1 to {MAX_CALLERS}")),
        }
    }

    fn add(&mut self, line: usize, table: &[Entry], has_client_ca: bool) -> Parsed {
        let caller = Arc::new(read_caller(line, table)?);
        let name = caller.name.clone().unwrap_or_default();
        let mut proofs = 0;
        for entry in table.iter().filter(|it| it.key == "bearer-token" || it.key == "certificate") {
            for word in entry.words()? {
                let other = if entry.key == "bearer-token" {
                    if !BEARER_TOKEN_BYTES.contains(&word.len())
                        || !word.bytes().all(|it| it.is_ascii_graphic())
                    {
                        return Err(entry.fault(
                            "must be 16 to 1024 ASCII characters with no space; make one with `openssl rand -hex 32`",
                        ));
                    }
                    self.by_bearer.insert(bearer_digest(word.as_bytes()), caller.clone())
                } else if has_client_ca {
                    self.by_certificate.insert(word.to_ascii_lowercase(), caller.clone())
                } else {
                    return Err(entry.fault("cannot be checked without --tls-client-ca; give that"));
                };
                if let Some(other) = other.and_then(|other| other.name.clone()) {
                    return Err(entry.fault(&format!(
                        "is already that of caller {other:?}; give each its own"
                    )));
                }
                proofs += 1;
            }
        }
        if proofs == 0 {
            return Err(format!(
                "line {line}: caller {name:?} has no bearer-token or certificate; give it one"
            ));
        }
        match self.by_name.insert(name.clone(), caller).is_none() {
            true => Ok(()),
            false => {
                Err(format!("line {line}: there is another caller named {name:?}; rename one"))
            }
        }
    }
}

fn read_caller(line: usize, table: &[Entry]) -> Parsed<Caller> {
    let (mut caller, mut role) = (Caller { has_keys: false, ..Caller::anyone() }, None);
    for entry in table {
        let checked = |kind: &'static str, name: &str| {
            check_name(kind, name)
                .map(|()| name.to_owned())
                .map_err(|why| format!("line {}: {why}", entry.line))
        };
        match entry.key.as_str() {
            "name" => caller.name = Some(checked("caller", entry.word()?)?),
            "role" => {
                let word = entry.word()?;
                let mut roles = [Role::Reader, Role::Node, Role::Admin, Role::Member].into_iter();
                let found = roles.find(|role| role.to_string().eq_ignore_ascii_case(word));
                role = Some(
                    found.ok_or_else(|| entry.fault("must be reader, node, admin or member"))?,
                );
            }
            "ledgers" => {
                let names = entry.words()?.iter().map(|name| checked("ledger", name));
                caller.ledgers = Some(names.collect::<Parsed<_>>()?);
            }
            "owner" => caller.owner = Some(checked("owner", entry.word()?)?),
            "keys" => {
                caller.has_keys =
                    entry.word()?.parse().map_err(|_| entry.fault("must be true or false"))?
            }
            "bearer-token" | "certificate" => {}
            _ => return Err(entry.unknown(KEYS)),
        }
    }
    let role = role.filter(|_| caller.name.is_some());
    caller.role = role.ok_or_else(|| format!("line {line}: a caller needs a name and a role"))?;
    // A limit that is written down and not enforced is worse than none.
    let is_misplaced = |entry: &&Entry| match entry.key.as_str() {
        "ledgers" => matches!(caller.role, Role::Admin | Role::Member),
        "owner" | "keys" => caller.role != Role::Node,
        _ => false,
    };
    match table.iter().find(is_misplaced) {
        Some(entry) => {
            Err(entry.fault(&format!("does not apply to the {} role; remove it", caller.role)))
        }
        None => Ok(caller),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_doubtful_caller_is_refused_by_its_line_and_no_token_is_shown() {
        const FIRST: &str =
            "[[caller]]\nname = 'a'\nrole = 'Admin'\nbearer-token = 'hunter2-hunter2-1'\n";
        for (rest, cause) in [
            ("ledgers = ['x']", "line 5: ledgers does not apply to the admin role"),
            ("ledger = 'x'", "line 5: \"ledger\" is not a key here"),
            ("certificate = 'a.example'", "line 5: certificate cannot be checked"),
            ("[[Caller]]\nname = 'b'", "line 5: a caller needs a name and a role"),
            (
                "[[caller]]\nname = 'b'\nrole = 'root'",
                "line 7: role must be reader, node, admin or member",
            ),
            ("[[caller]]\nname = 'b'\nrole = 'node'", "line 5: caller \"b\" has no bearer-token"),
            ("[[caller]]\nname = 'b'\nrole = 'node'\nledgers = []", "line 8: ledgers is empty"),
            ("[[caller]]\nname = 'b'\nrole = 'reader'\nkeys = true", "line 8: keys does not apply"),
            (
                "[[caller]]\nname = 'b'\nrole = 'node'\nbearer-token = 'hunter2'",
                "line 8: bearer-token must be 16",
            ),
            (&FIRST.replace("'a'", "'b'"), "line 8: bearer-token is already that of caller \"a\""),
            (&FIRST.replace("-1", "-2"), "line 5: there is another caller named \"a\""),
        ] {
            let entries = crate::text::toml::parse(&format!("{FIRST}{rest}")).unwrap();
            let message = Callers::read(&entries, false).err().unwrap();
            assert!(message.starts_with(cause) && !message.contains("hunter2"), "{message}");
        }
        assert!(Callers::read(&[], false).err().unwrap().contains("it needs 1 to"));
    }
}
