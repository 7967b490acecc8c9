//! Reading TOML into entries that know their line numbers. In keys, letter case does not matter,
//! and `_` is the same as `-`.

use std::path::Path;

use toml::de::{DeTable, DeValue};

use super::{Error, Parsed, hidden_cause};

pub struct Entry {
    pub line: usize,
    /// In lower case, with hyphens.
    pub key: String,
    value: Value,
}

enum Value {
    /// A string, number or boolean, or an array of them.
    Words(Vec<String>),
    /// A table or an array of tables, each with its line.
    Tables(Vec<(usize, Vec<Entry>)>),
}

/// No error quotes a value, since it may be a secret.
impl Entry {
    pub fn fault(&self, why: &str) -> String {
        format!("line {}: {} {why}", self.line, self.key)
    }

    pub fn words(&self) -> Parsed<&[String]> {
        match &self.value {
            Value::Words(words) if words.is_empty() => {
                Err(self.fault("is empty; fill it or remove it"))
            }
            Value::Words(words) => Ok(words),
            Value::Tables(_) => Err(self.fault("is a table; write it as a key and a value")),
        }
    }

    pub fn word(&self) -> Parsed<&str> {
        match self.words()? {
            [word] => Ok(word),
            _ => Err(self.fault("takes one value, not a list")),
        }
    }

    pub fn tables(&self) -> Parsed<&[(usize, Vec<Entry>)]> {
        match &self.value {
            Value::Tables(tables) => Ok(tables),
            Value::Words(_) => Err(self.fault("must be a table")),
        }
    }

    pub fn unknown(&self, known: &str) -> String {
        let key: String = self.key.chars().take(24).collect();
        format!("line {}: {key:?} is not a key here; the keys are {known}", self.line)
    }
}

/// Reads a file, and passes its entries to `take` in the order of their lines.
pub fn read<T>(path: &Path, take: impl FnOnce(&[Entry]) -> Parsed<T>) -> Result<T, Error> {
    parse(&super::read(path)?).and_then(|entries| take(&entries)).map_err(super::in_file(path))
}

pub fn parse(text: &str) -> Parsed<Vec<Entry>> {
    let text: String = text.split_inclusive('\n').map(with_plain_booleans).collect();
    let lines = Lines(text.match_indices('\n').map(|(offset, _)| offset).collect());
    let table = DeTable::parse(&text).map_err(|error| {
        let line = lines.at(error.span().map_or(0, |span| span.start));
        let cause = text.lines().nth(line - 1).and_then(|it| hidden_cause(&syntax_of(it)));
        format!("line {line}: this is not TOML: {}", cause.as_deref().unwrap_or(error.message()))
    })?;
    lines.entries(table.get_ref())
}

/// A line without its comment and its strings, where any character is allowed. Only bytes that were
/// not UTF-8 are kept from strings.
fn syntax_of(line: &str) -> String {
    let (mut kept, mut quote) = (String::new(), None);
    for character in line.chars() {
        match (character, quote) {
            ('#', None) => break,
            ('"' | '\'', None) => quote = Some(character),
            (_, Some(open)) if character == open => quote = None,
            (char::REPLACEMENT_CHARACTER, _) | (_, None) => kept.push(character),
            _ => {}
        }
    }
    kept
}

/// TOML has only `true` and `false`, and `True` can mean nothing else.
fn with_plain_booleans(line: &str) -> String {
    let value = line.split('#').next().and_then(|code| Some(code.split_once('=')?.1.trim()));
    match value.filter(|it| it.eq_ignore_ascii_case("true") || it.eq_ignore_ascii_case("false")) {
        Some(_) => line.to_ascii_lowercase(),
        None => line.into(),
    }
}

/// The offset of each line's end.
struct Lines(Vec<usize>);

impl Lines {
    fn at(&self, offset: usize) -> usize {
        self.0.partition_point(|&end| end < offset) + 1
    }

    fn entries(&self, table: &DeTable<'_>) -> Parsed<Vec<Entry>> {
        let mut entries = Vec::new();
        for (key, value) in table {
            let (line, key) =
                (self.at(key.span().start), key.get_ref().to_lowercase().replace('_', "-"));
            let items =
                value.get_ref().as_array().map_or(std::slice::from_ref(value), |array| &array[..]);
            let (mut words, mut tables) = (Vec::new(), Vec::new());
            for item in items {
                match item.get_ref() {
                    // Such a path would silently be another one.
                    DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
                        return Err(format!(
                            "line {line}: the value is not UTF-8; save the file as that"
                        ));
                    }
                    DeValue::String(text) => words.push(text.to_string()),
                    DeValue::Integer(number) => words.push(number.to_string()),
                    DeValue::Float(number) => words.push(number.to_string()),
                    DeValue::Boolean(flag) => words.push(flag.to_string()),
                    DeValue::Table(table) => {
                        tables.push((self.at(item.span().start), self.entries(table)?))
                    }
                    _ => {
                        return Err(format!(
                            "line {line}: the value is a date or a nested list; quote it"
                        ));
                    }
                }
            }
            let value = match (words.is_empty(), tables.is_empty()) {
                (_, true) => Value::Words(words),
                (true, false) => Value::Tables(tables),
                (false, false) => {
                    return Err(format!(
                        "line {line}: the list mixes tables and values; keep only one kind"
                    ));
                }
            };
            entries.push(Entry { line, key, value });
        }
        entries.sort_by_key(|entry| entry.line);
        let mut seen = std::collections::HashSet::new();
        let mut values = entries.iter().filter(|entry| matches!(entry.value, Value::Words(_)));
        let repeated =
            values.find(|entry| !seen.insert(&entry.key)).map(|it| it.fault("is given twice"));
        repeated.map_or(Ok(entries), Err)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_and_booleans_are_read_in_any_case_and_values_are_left_alone() {
        let entries =
            parse("# a\n\nData_Dir = \"/A#b\"\nMUST-EXIST = True # c\nn = [1, 0x10]").unwrap();
        let read = |it: &Entry| format!("{} {} {}", it.line, it.key, it.words().unwrap().join(","));
        assert!(entries.iter().map(read).eq([
            "3 data-dir /A#b",
            "4 must-exist true",
            "5 n 1,0x10"
        ]));
    }

    #[test]
    fn a_character_in_a_string_or_a_comment_is_not_blamed_for_another_fault() {
        let message = parse("a = \"C:\\Users\\Bob\u{2019}s\" #\u{a0}").err().unwrap();
        assert!(!message.contains("the line has"), "{message}");
    }

    #[test]
    fn a_fault_is_named_by_its_line_and_never_quoted() {
        for (text, cause) in [
            ("a = 1\nb = hunter2", "line 2: this is not TOML"),
            ("a = 1\n\nb = \"hunter2", "line 3: this is not TOML"),
            ("a-b = 1\nA_b = \"hunter2\"", "line 2: a-b is given twice"),
            ("a = 'caf\u{fffd}'", "line 1: the value is not UTF-8"),
            (
                "a = 1\nb\u{a0}= 'hunter2'",
                "line 2: this is not TOML: the line has a no-break space",
            ),
            ("a =\u{3000}1", "line 1: this is not TOML: the line has a special space (U+3000)"),
            ("a = \u{201c}hunter2\u{201d}", "line 1: this is not TOML: the line has a curly quote"),
            // The second byte of many characters of cp932 is a backslash.
            ("a = \"\u{fffd}\\\"", "line 1: this is not TOML: the line is not UTF-8"),
            ("a = \"b#c\"\u{a0}", "line 1: this is not TOML: the line has a no-break space"),
            ("a = 2026-01-01", "line 1: the value is a date"),
            (&format!("a = {}", "[".repeat(100_000)), "line 1: this is not TOML"),
        ] {
            let message = parse(text).err().unwrap();
            assert!(message.starts_with(cause) && !message.contains("hunter2"), "{message}");
        }
    }
}
