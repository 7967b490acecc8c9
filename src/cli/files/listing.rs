//! A file of handles: the output of `pvfs2-showcoll`, or one handle or range on each line.

use std::{io::Read, path::Path};

use crate::{
    Extent, Handle, ParseError,
    cli::{Result, output::reading},
    extent::ExtentList,
    text::{self, Parsed},
};

const NO_HANDLES: &str = "it names no handles";
/// What `pvfs2-showcoll` has on the line of each object.
const OBJECT_MARK: &str = "(dspace_getattr";
/// With `-k`, it starts lines with this around each object's keys. The last ends in `count=0`.
const KEYS_MARK: &str = "print_dspace_keyvals:";
/// Parts of the lines in which it reports a failure, in lower case.
const ERROR_MARKS: [&str; 3] = [": error: ", "error from trove_", "trove_open_context failed"];

/// The file system that a listing must be of, if it says which.
#[derive(Clone, Copy)]
pub struct Collection<'a> {
    pub name: &'a str,
    pub id: Option<i32>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Showcoll,
    Plain,
}

/// Reads the whole file before anything is done with it. A handle may be named more than once.
pub fn read(path: &Path) -> Result<ExtentList> {
    let mut handles = ExtentList::default();
    let insert = |extent: Extent| {
        handles.insert(extent);
        Ok(())
    };
    reading(path, |input| scan(input, None, insert))?;
    if handles.is_empty() {
        Err(text::in_file(path)(NO_HANDLES.into()).into())
    } else {
        Ok(handles)
    }
}

/// Passes each handle or range to `take`, in bounded memory. They count only if this succeeds.
pub fn scan(
    input: &mut dyn Read,
    collection: Option<Collection<'_>>,
    mut take: impl FnMut(Extent) -> Parsed,
) -> Parsed<Form> {
    let mut scanner = Scanner { collection, ..Scanner::default() };
    let mut number = 0_u64;
    text::each_line(input, |line| {
        number += 1;
        scanner.read(line, number)?.map_or(Ok(()), &mut take)
    })?;
    match scanner {
        Scanner { is_in_keys: true, .. } => {
            Err(format!("line {number}: it ends within an object's keys, so it is cut short"))
        }
        Scanner { is_showcoll: true, .. } => Ok(Form::Showcoll),
        Scanner { doubt: Some((line, why)), .. } => Err(format!("line {line}: {why}")),
        Scanner { is_plain, .. } => is_plain.then_some(Form::Plain).ok_or(NO_HANDLES.into()),
    }
}

#[derive(Default)]
struct Scanner<'a> {
    collection: Option<Collection<'a>>,
    is_showcoll: bool,
    has_keys: bool,
    /// After an object's line, and before the end of its keys.
    is_in_keys: bool,
    is_plain: bool,
    /// The first line that is an error in a plain list, while it could still be a header.
    doubt: Option<(u64, String)>,
}

fn strip_prefix<'a>(text: &'a str, prefix: &str) -> Option<&'a str> {
    text.split_at_checked(prefix.len())
        .filter(|it| it.0.eq_ignore_ascii_case(prefix))
        .map(|it| it.1)
}

impl Scanner<'_> {
    fn read(&mut self, line: &str, number: u64) -> Parsed<Option<Extent>> {
        const MIXED: &str =
            "a plain list and pvfs2-showcoll's output are mixed; give one or the other";
        let item = line.split('#').next().unwrap_or_default().trim();
        if self.is_of_keys(line, item) {
            return Ok(None);
        }
        let is_object = strip_prefix(item, "0x").is_some()
            && (self.is_showcoll || item.contains('(') && marks(item) > 0);
        let header = strip_prefix(item, "Storage space ")
            .filter(|it| it.to_lowercase().contains("(coll_id"));
        if is_object || header.is_some() {
            (self.is_showcoll, self.is_in_keys) = (true, is_object && self.has_keys);
            if self.is_plain {
                return Err(MIXED.into());
            }
            return header.map_or_else(
                || object(item).map(Some),
                |header| self.check(header).map(|()| None),
            );
        }
        if item.is_empty() {
            return Ok(None);
        }
        if marks(item) > 0 {
            return Err(
                "something stands before the handle; list them again, with nothing mixed in".into(),
            );
        }
        let lower = item.to_lowercase();
        if ERROR_MARKS.iter().any(|mark| lower.contains(mark)) {
            return Err(
                "pvfs2-showcoll reported an error, so the listing is not whole; stop the server, \
                 and run it with -s DATA_SPACE -m METADATA_SPACE -c NAME and absolute paths"
                    .into(),
            );
        }
        let explained = |error: ParseError| match text::hidden_cause(item) {
            Some(cause) => format!("{error}; {cause}"),
            None => error.to_string(),
        };
        match item.strip_suffix(',').unwrap_or(item).parse::<Extent>().map_err(explained) {
            _ if self.is_showcoll
                && item.starts_with(|first: char| first.is_ascii_digit())
                && !item.contains(':') =>
            {
                Err(MIXED.into())
            }
            Ok(extent) => {
                self.is_plain = true;
                Ok(Some(extent))
            }
            Err(error) if self.is_plain && self.doubt.is_none() => Err(error),
            Err(error) => {
                self.doubt.get_or_insert((number, error));
                Ok(None)
            }
        }
    }

    /// Keys are printed after two tabs and as they are, so one may go on over several lines.
    fn is_of_keys(&mut self, line: &str, item: &str) -> bool {
        if let Some(rest) = strip_prefix(item, KEYS_MARK).filter(|_| self.is_showcoll) {
            (self.has_keys, self.is_in_keys) = (true, !rest.trim().eq_ignore_ascii_case("count=0"));
            return true;
        }
        let (is_indented, is_marked) = (line.starts_with("\t\t"), marks(item) > 0);
        match self.is_in_keys {
            true => is_indented || !is_marked,
            false => self.is_showcoll && is_indented && !is_marked,
        }
    }

    /// `header` is like `/data, collection fs (coll_id = 1, root_handle = 0x00100000):`.
    fn check(&self, header: &str) -> Parsed {
        let lower = header.to_lowercase();
        let Some((wanted, (front, back))) = self.collection.zip(lower.rsplit_once(" (coll_id"))
        else {
            return Ok(());
        };
        if let Some((_, listed)) = front.rsplit_once(", collection ")
            && wanted.name.to_lowercase() != listed
        {
            return Err(format!(
                "it lists collection {listed:?}, not {:?}; give that file system's listing",
                wanted.name
            ));
        }
        let id = back.trim_start_matches([' ', '=']).split([',', ')']).next();
        match wanted.id.zip(id.and_then(|it| it.trim().parse::<i32>().ok())) {
            Some((wanted, listed)) if wanted != listed => Err(format!(
                "its coll_id is {listed}, and the configuration's ID is {wanted}; give the listing \
                 and the configuration of one file system"
            )),
            _ => Ok(()),
        }
    }
}

fn marks(item: &str) -> usize {
    item.match_indices('(')
        .filter(|&(at, _)| strip_prefix(&item[at..], OBJECT_MARK).is_some())
        .count()
}

/// `item` is like `0x00100000/1048576 (dspace_getattr output: ...)`. Older versions print only hex.
fn object(item: &str) -> Parsed<Extent> {
    let parts =
        item.split_once('(').filter(|(_, details)| details.ends_with(')') && marks(item) == 1);
    let (numbers, _) =
        parts.ok_or("the line is cut short, runs into the next, or is not from pvfs2-showcoll")?;
    let (hex, decimal) =
        numbers.split_once('/').map_or((numbers, None), |(a, b)| (a, Some(b.trim())));
    let handle: Handle = hex.parse().map_err(|error: ParseError| error.to_string())?;
    // The decimal may be printed as a signed number.
    let is_same = |decimal: &str| {
        decimal.parse() == Ok(handle.get()) || decimal.parse() == Ok(handle.get().cast_signed())
    };
    match decimal.is_none_or(is_same) {
        true => Ok(handle.into()),
        false => Err(format!(
            "the hex number is {handle}, and the decimal one is not; the listing is damaged"
        )),
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;

    use super::*;

    const HEADER: &str =
        "Storage space /d and /m, collection fs (coll_id = 9, root_handle = 0x00000010):\n";
    const OBJECT: &str = "\t0x00000010/16 (dspace_getattr output: type = directory, b_size = 0)\n";

    fn read(text: &str) -> Parsed<String> {
        let mut extents = Vec::new();
        let push = |extent| {
            extents.push(extent);
            Ok(())
        };
        let collection = Collection { name: "fs", id: Some(9) };
        scan(&mut text.as_bytes(), Some(collection), push).map(|_| extents.iter().join(","))
    }

    #[test]
    fn a_plain_list_may_have_comments_blank_lines_and_indents() {
        assert_eq!(read("0x10 # café\r\n\r\n  3-9,\r\n\t0X11").unwrap(), "16,3-9,17");
    }

    #[test]
    fn showcoll_output_gives_its_objects_and_nothing_that_stands_between_them() {
        let others =
            "\t\t'de' (3): '' (8) as a handle = 0x00000099\n\t\t(77)\n12:00 some warning\n";
        let later = "\t0x00000011 (dspace_getattr output: type = x)\n\t0xffffffffffffffff/-1 (dspace_getattr)\n";
        let text = format!("started\n{HEADER}{OBJECT}{others}{later}");
        for text in
            [text.to_uppercase(), text.replace('\t', "    "), text.replace("\n", "\n\t"), text]
        {
            assert_eq!(read(&text).unwrap(), "16,17,18446744073709551615");
        }
        assert_eq!(read(HEADER).unwrap(), "", "a server may hold no objects");
    }

    #[test]
    fn nothing_in_an_objects_keys_is_taken_for_an_object() {
        let keys = "print_dspace_keyvals: count=2\n\t\t'dh' (3): '\n7\r0x5' (8) as handles = \n\
                    \t\t\t\t0x00000063(99)\n\t\t'a\nb: error: c' (13): <data> (8)\n\
                    print_dspace_keyvals: count=0\n";
        let text = format!("{HEADER}{OBJECT}{keys}{}{keys}", OBJECT.replace("10/16", "11/17"));
        assert_eq!(read(&text).unwrap(), "16,17");
        assert!(read(&format!("{text}77")).unwrap_err().contains("mixed"));
        let second = text.rfind("\t0x00000011").unwrap();
        for end in second + 2..text.len() - 1 {
            assert!(read(&text[..end]).is_err(), "{:?}", &text[second..end]);
        }
    }

    #[test]
    fn a_doubtful_line_is_refused_by_its_number() {
        for (text, cause) in [
            ("5\r\n\r\n1,234\r\n", "line 3: \"1,234\" is not a number"),
            ("handles\n5\nmore", "line 1: \"handles\" is not a number"),
            ("1.2E+15", "line 1"),
            ("010", "line 1: \"010\" has a leading zero"),
            ("# nothing\n", "it names no handles"),
            ("Storage space /d collections:\n\tfs (coll_id = 9)\n", "line 1"),
            (&format!("{HEADER}{OBJECT}\t0x000"), "line 3: the line is cut short"),
            (&format!("{HEADER}{}", &OBJECT[..30]), "line 2: the line is cut short"),
            (&OBJECT.replace("/16", "/17"), "line 1: the hex number is 16"),
            (&format!("{OBJECT}17"), "line 2: a plain list and"),
            (&format!("{OBJECT}   17 (log)"), "line 2: a plain list and"),
            (&(OBJECT.trim_end().to_owned() + OBJECT), "line 1: the line is cut short, runs into"),
            (&format!("{HEADER}warning{OBJECT}"), "line 2: something stands before"),
            ("0x10 (root)\n17", "line 1: \"0x10 (root)\" is not a number"),
            (&format!("17\n{OBJECT}"), "line 2: a plain list and"),
            (
                &format!("{OBJECT}pvfs2-showcoll: error: no; aborting!"),
                "line 2: pvfs2-showcoll reported",
            ),
            ("Error from trove_initialize is -1073742082.", "line 1: pvfs2-showcoll reported"),
            (
                &HEADER.replace("= 9", "= 8"),
                "line 1: its coll_id is 8, and the configuration's ID is 9",
            ),
            (&HEADER.replace(" fs ", " other "), "line 1: it lists collection \"other\""),
        ] {
            assert!(read(text).unwrap_err().starts_with(cause), "{text:?}: {:?}", read(text));
        }
    }
}
