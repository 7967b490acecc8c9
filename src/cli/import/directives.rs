//! The syntax of an OrangeFS configuration: lines, comments, quotes, variables and included files.

use std::{
    env, fmt,
    path::{Path, PathBuf},
    rc::Rc,
};

use itertools::Itertools;

use crate::text::{self, Error, Parsed};

/// These also stop a file that includes itself.
const MAX_INCLUDE_DEPTH: usize = 16;
const MAX_FILES: usize = 1024;
const MAX_BYTES: usize = 64 << 20;
const MAX_WARNINGS: usize = 100;

#[derive(Clone, Debug)]
pub struct Place {
    file: Rc<Path>,
    line: usize,
    hidden_cause: Option<Rc<str>>,
}

impl Place {
    pub fn fault(&self, why: impl fmt::Display) -> Error {
        match &self.hidden_cause {
            Some(cause) => self.note(format_args!("{why}; {cause}")),
            None => self.note(why),
        }
    }

    /// The same, for what is no fault of the line's text.
    pub fn note(&self, what: impl fmt::Display) -> Error {
        text::in_file(&self.file)(format!("line {}: {what}", self.line))
    }

    /// How to name this place in a message about `other`.
    pub fn seen_from(&self, other: &Self) -> String {
        let file =
            if self.file == other.file { String::new() } else { format!(" of {:?}", self.file) };
        format!("line {}{file}", self.line)
    }
}

/// Lines that OrangeFS reads otherwise than they seem to be meant.
#[derive(Default)]
pub struct Warnings {
    pub first: Vec<Error>,
    pub more: u64,
}

impl Warnings {
    pub fn add(&mut self, place: &Place, orangefs: impl fmt::Display, we: impl fmt::Display) {
        if self.first.len() < MAX_WARNINGS {
            self.first.push(place.note(format_args!("OrangeFS {orangefs}; the import {we}")));
        } else {
            self.more += 1;
        }
    }
}

/// A keyword or a tag, and what follows it on its line.
pub struct Directive {
    pub place: Place,
    /// As it was written.
    pub keyword: String,
    rest: String,
}

impl Directive {
    pub fn is(&self, keyword: &str) -> bool {
        self.keyword.eq_ignore_ascii_case(keyword)
    }

    /// Read only when asked for, since a fault in an option that is skipped does not matter.
    pub fn values(&self) -> Result<Vec<String>, Error> {
        let values =
            split(&self.rest).and_then(|words| words.iter().map(|it| substitute(it)).collect());
        values.map_err(|why| self.place.fault(why))
    }

    /// Whether OrangeFS parts its words at the same places.
    pub fn has_plain_spaces(&self) -> bool {
        !self.rest.split('#').take(1).any(|it| it.contains(text::is_special_space))
    }

    pub fn value(&self) -> Result<String, Error> {
        let fault = |_| self.place.fault(format!("{} takes one value", self.keyword));
        self.values()?.into_iter().exactly_one().map_err(fault)
    }
}

fn split(text: &str) -> Parsed<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut characters = text.chars();
    while let Some(character) = characters.next() {
        match (character, quote) {
            ('\\', _) => word.get_or_insert_default().extend(characters.next()),
            (_, Some(open)) if character == open => quote = None,
            ('"' | '\'', None) => quote = Some(character),
            ('#', None) => break,
            (_, None) if character.is_whitespace() => words.extend(word.take()),
            _ => word.get_or_insert_default().push(character),
        }
    }
    words.extend(word);
    quote.map_or(Ok(words), |quote| Err(format!("a {quote} is not closed")))
}

/// Puts in `${NAME}` and `${NAME:-DEFAULT}`. OrangeFS takes an unset name for empty, but it may
/// well have been set for OrangeFS.
fn substitute(word: &str) -> Parsed<String> {
    let (mut done, mut rest) = (String::new(), word);
    while let Some((before, after)) = rest.split_once("${") {
        let (inside, after) = after.split_once('}').ok_or("a ${ is not closed")?;
        let (name, default) =
            inside.split_once(":-").map_or((inside, None), |(a, b)| (a, Some(b.into())));
        let value = env::var(name).ok().or(default);
        done += before;
        done += &value.ok_or_else(|| {
            format!("the variable {name:?} is not set; set it as it is for OrangeFS")
        })?;
        rest = after;
    }
    Ok(done + rest)
}

/// The directives of a file, with those of each file that it includes in their place.
pub fn read(path: &Path) -> Result<(Vec<Directive>, Warnings), Error> {
    let mut reader = Reader::default();
    reader.read(path, 0).map(|()| (reader.directives, reader.warnings))
}

#[derive(Default)]
struct Reader {
    directives: Vec<Directive>,
    warnings: Warnings,
    files: usize,
    bytes: usize,
}

impl Reader {
    fn read(&mut self, path: &Path, depth: usize) -> Result<(), Error> {
        let (text, file): (String, Rc<Path>) = (text::read(path)?, path.into());
        (self.files, self.bytes) = (self.files + 1, self.bytes + text.len());
        let mut lines = (1..).zip(text.lines());
        while let Some((line, start)) = lines.next() {
            let hidden_cause = text::hidden_cause(start.split('#').next().unwrap_or_default());
            let place =
                Place { file: file.clone(), line, hidden_cause: hidden_cause.map(Rc::from) };
            let whole = self.join_lines(start, &mut lines.by_ref().map(|it| it.1), &place)?;
            let (keyword, rest) = whole.split_at(
                whole.find(|c: char| c.is_whitespace() || c == '#').unwrap_or(whole.len()),
            );
            if !keyword.is_ascii() {
                return Err(place.fault(format!("{keyword:?} is not a keyword")));
            }
            let code = start.split('#').next().filter(|_| !keyword.is_empty()).unwrap_or_default();
            if let Some(space) = code.chars().find(|&it| text::is_special_space(it)) {
                let orangefs = format_args!("does not take U+{:04X} for a space", u32::from(space));
                self.warnings.add(&place, orangefs, "does; type a plain one");
            }
            let directive = Directive { place, keyword: keyword.into(), rest: rest.into() };
            if directive.is("Include") {
                self.include(&directive, depth + 1)?;
            } else if !keyword.is_empty() {
                self.directives.push(directive);
            }
        }
        Ok(())
    }

    /// A line, with those that it continues onto.
    fn join_lines<'a>(
        &mut self,
        start: &'a str,
        lines: &mut impl Iterator<Item = &'a str>,
        place: &Place,
    ) -> Result<String, Error> {
        let (mut whole, mut last, mut is_comment) = (start.trim().to_owned(), start, false);
        while whole.ends_with('\\') && !whole.ends_with("\\\\") {
            is_comment |= last.contains('#');
            if !last.ends_with('\\') {
                if is_comment {
                    break;
                }
                let orangefs = "ends the line here, since a space follows the \\";
                self.warnings.add(place, orangefs, "joins the next line to it");
            }
            whole.pop();
            last = lines.next().ok_or_else(|| place.fault("the file ends after a \\"))?;
            // OrangeFS lets the comment swallow the next line, which its author may not know.
            if is_comment && last.trim_start().starts_with(|first: char| first != '#') {
                return Err(place.fault(if whole.ends_with(char::REPLACEMENT_CHARACTER) {
                    "the comment is not UTF-8, and its last character ends in the byte of \\, as \
                     some of cp932 do; for OrangeFS that hides the next line, so save the file as UTF-8"
                } else {
                    "a comment ends in \\ and so hides the next line; remove the \\"
                }));
            }
            whole += last.trim_end();
        }
        Ok(whole)
    }

    fn include(&mut self, directive: &Directive, depth: usize) -> Result<(), Error> {
        let (pattern, place) = (directive.value()?, &directive.place);
        let matches = |folder: &Path| -> Vec<PathBuf> {
            let folder = glob::Pattern::escape(&folder.to_string_lossy());
            let found = glob::glob(&Path::new(&folder).join(&pattern).to_string_lossy());
            found.into_iter().flatten().flatten().take(MAX_FILES + 1).collect()
        };
        let (beside, here) =
            (matches(place.file.parent().unwrap_or(Path::new(""))), matches(Path::new("")));
        let real =
            |paths: &[PathBuf]| paths.iter().map(|path| path.canonicalize().ok()).collect_vec();
        if !beside.is_empty() && !here.is_empty() && real(&beside) != real(&here) {
            let why = "is both beside this file and in the current folder; move one away, or run the import from another folder";
            return Err(place.fault(format!("{pattern:?} {why}")));
        }
        let paths = if beside.is_empty() { here } else { beside };
        if paths.is_empty() {
            return Err(place.fault(format!("there is no file {pattern:?} to include")));
        }
        self.warnings.add(place, "2.10 rejects Include", format_args!("reads {pattern:?}"));
        for path in paths {
            if depth > MAX_INCLUDE_DEPTH || self.files >= MAX_FILES || self.bytes > MAX_BYTES {
                return Err(place.fault("too much is included; check that no file includes itself"));
            }
            self.read(&path, depth)?;
        }
        Ok(())
    }
}
