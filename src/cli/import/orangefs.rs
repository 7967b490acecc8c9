//! What an OrangeFS configuration says of handles: its file systems, and each server's ranges.

use std::{collections::BTreeSet, path::Path, time::Duration};

use itertools::Itertools;

use super::directives::{self, Directive, Place, Warnings};
use crate::{
    Extent, Handle,
    extent::parse_number,
    ledger::check_delay,
    text::{Error, in_file},
};

const DEFAULT_DELAY: Duration = Duration::from_secs(360);

pub struct Config {
    pub aliases: BTreeSet<String>,
    pub file_systems: Vec<FileSystem>,
    pub warnings: Warnings,
}

pub struct FileSystem {
    pub name: String,
    pub named_at: Place,
    pub id: Option<i32>,
    pub root: Handle,
    pub delay: Duration,
    /// Lowest first, and none overlaps another.
    ranges: Vec<Range>,
}

struct Range {
    extent: Extent,
    alias: String,
    is_meta: bool,
    place: Place,
}

impl FileSystem {
    /// One server's meta and data ranges together, with neighbours joined.
    pub fn ranges_of(&self, alias: &str) -> Vec<Extent> {
        let ranges =
            self.ranges.iter().filter(|range| range.alias == alias).map(|range| range.extent);
        ranges.coalesce(|a, b| a.join(b).ok_or((a, b))).collect()
    }
}

/// A `<FileSystem>` block that has not been closed yet.
#[derive(Default)]
struct Draft {
    name: Option<(String, Place)>,
    id: Option<i32>,
    root: Option<(Handle, Place)>,
    delay: Option<(Duration, Place)>,
    /// A `<StorageHints>` that comes after the last line that gives the delay.
    later_hints: Option<Place>,
    ranges: Vec<Range>,
}

fn set_once<T: PartialEq>(
    field: &mut Option<(T, Place)>,
    value: T,
    directive: &Directive,
) -> Result<(), Error> {
    if field.as_ref().is_some_and(|(earlier, _)| *earlier != value) {
        return Err(directive
            .place
            .fault(format!("{} is given twice, and differently; keep one", directive.keyword)));
    }
    *field = Some((value, directive.place.clone()));
    Ok(())
}

/// As C's `%li` reads it. It only checks a listing, so one that cannot be read is no fault.
fn read_id(directive: &Directive, warnings: &mut Warnings) -> Option<i32> {
    let (text, place) = (directive.value().unwrap_or_default(), &directive.place);
    let octal = text.strip_prefix('0').filter(|it| it.starts_with(char::is_numeric));
    let id = match octal {
        Some(digits) => i64::from_str_radix(digits, 8).ok().map(|id| id as i32),
        None => text.parse().ok().or_else(|| parse_number(&text).ok().map(|id| id as i32)),
    };
    match id {
        Some(id) if octal.is_some() => {
            let orangefs = format_args!("reads {text:?} as octal, so the ID is {id}");
            warnings.add(place, orangefs, "does the same");
        }
        Some(_) => {}
        None => {
            let we = "cannot read it, and so does not check a listing's coll_id";
            warnings.add(place, "takes whatever number this ID starts with", we);
        }
    }
    id
}

fn read_root(directive: &Directive, warnings: &mut Warnings) -> Result<Handle, Error> {
    let (text, place) = (directive.value()?, &directive.place);
    let digits = text.trim_start_matches('0');
    let is_padded = digits.len() < text.len() && digits.starts_with(|it: char| it.is_ascii_digit());
    let root: Handle =
        if is_padded { digits } else { &text }.parse().map_err(|why| place.fault(why))?;
    if is_padded {
        let orangefs = format_args!("reads {text:?} as decimal {root}, and not as octal");
        warnings.add(place, orangefs, "does the same");
    } else if digits.starts_with(['x', 'X']) {
        let orangefs = format_args!("reads {text:?} as 0, since a RootHandle is decimal");
        warnings.add(place, orangefs, format_args!("reads {root}"));
    }
    Ok(root)
}

/// The alias and its extents.
fn read_range(
    directive: &Directive,
    warnings: &mut Warnings,
) -> Result<(String, Vec<Extent>), Error> {
    let (values, place) = (directive.values()?, &directive.place);
    let [alias, words @ ..] = &values[..] else { return Err(place.fault("Range has no alias")) };
    let list = words.join(" ");
    let items = list.trim_end().strip_suffix(',').unwrap_or(&list).split(',');
    let extents: Result<Vec<Extent>, _> = items.map(str::parse).collect();
    let extents =
        extents.map_err(|why| place.fault(format!("in the Range of {alias:?}, {why}")))?;
    let orangefs = match words {
        _ if !directive.has_plain_spaces() => None,
        [first, ..] if first.contains(['x', 'X']) => Some("refuses a Range in hex".into()),
        [first, _] => Some(format!("reads only {first:?}, and drops what follows the space")),
        [_, _, third, ..] => Some(format!("takes {third:?} for an alias, and does not start")),
        _ => None,
    };
    if let Some(orangefs) = orangefs {
        let we = format_args!("reads {}; write the list like that", extents.iter().join(","));
        warnings.add(place, orangefs, we);
    }
    Ok((alias.clone(), extents))
}

impl Draft {
    /// `section` is the tags that are open, in lower case.
    fn read(
        &mut self,
        directive: &Directive,
        section: &[&str],
        warnings: &mut Warnings,
    ) -> Result<(), Error> {
        let (keyword, place) = (directive.keyword.to_ascii_lowercase(), &directive.place);
        let misplaced = |proper: &str| {
            let inside = section.last().map(|tag| format!(", not in <{}>", tag.escape_debug()));
            Err(place.fault(format!(
                "{} belongs in {proper}{}",
                directive.keyword,
                inside.unwrap_or_default()
            )))
        };
        match (keyword.as_str(), section) {
            ("name", ["filesystem"]) => set_once(&mut self.name, directive.value()?, directive),
            ("id", ["filesystem"]) => {
                self.id = read_id(directive, warnings);
                Ok(())
            }
            ("roothandle", ["filesystem"]) => {
                set_once(&mut self.root, read_root(directive, warnings)?, directive)
            }
            ("handlerecycletimeoutsecs", ["filesystem", "storagehints"]) => {
                let seconds = parse_number(&directive.value()?).map_err(|why| place.fault(why))?;
                let delay = if seconds == 0 { DEFAULT_DELAY } else { Duration::from_secs(seconds) };
                check_delay(delay).map_err(|why| place.fault(why))?;
                self.later_hints = None;
                set_once(&mut self.delay, delay, directive)
            }
            ("range", ["filesystem", kind @ ("metahandleranges" | "datahandleranges")]) => {
                let (alias, extents) = read_range(directive, warnings)?;
                let is_meta = *kind == "metahandleranges";
                for extent in extents {
                    let (alias, place) = (alias.clone(), place.clone());
                    self.ranges.push(Range { extent, alias, is_meta, place });
                }
                Ok(())
            }
            ("roothandle", _) => misplaced("a <FileSystem>"),
            ("handlerecycletimeoutsecs", _) => misplaced("the <StorageHints> of a <FileSystem>"),
            ("range", _) => {
                misplaced("the <MetaHandleRanges> or <DataHandleRanges> of a <FileSystem>")
            }
            _ => Ok(()),
        }
    }

    /// `opened` is where its tag stands.
    fn finish(mut self, opened: &Place, warnings: &mut Warnings) -> Result<FileSystem, Error> {
        let lacks = |what: &str| opened.fault(format!("this <FileSystem> has no {what}"));
        let ((name, named_at), (root, root_place)) = (
            self.name.ok_or_else(|| lacks("Name"))?,
            self.root.ok_or_else(|| lacks("RootHandle"))?,
        );
        self.ranges.sort_by_key(|range| range.extent);
        if let Some((a, b)) =
            self.ranges.iter().tuple_windows().find(|(a, b)| a.extent.last >= b.extent.first)
        {
            return Err(b.place.fault(format!(
                "range {} of {:?} overlaps {} of {:?} on {}; each handle must have one server",
                b.extent,
                b.alias,
                a.extent,
                a.alias,
                a.place.seen_from(&b.place)
            )));
        }
        let has_root = |it: &Range| it.extent.contains(root);
        if !self.ranges.iter().any(|range| range.is_meta && has_root(range)) {
            let orangefs = format_args!("needs the root in a meta range, and {root} is in none");
            warnings.add(&root_place, orangefs, "claims it if it is in any range of this server");
        }
        let delay = self.delay.map_or(DEFAULT_DELAY, |(delay, _)| delay);
        if let Some(place) = self.later_hints.filter(|_| delay != DEFAULT_DELAY) {
            let orangefs = "sets the reuse delay back to 360 s at this second <StorageHints>";
            warnings.add(&place, orangefs, format_args!("keeps {} s", delay.as_secs()));
        }
        Ok(FileSystem { name, named_at, id: self.id, root, delay, ranges: self.ranges })
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let (directives, warnings) = directives::read(path)?;
        let mut config = Self { aliases: BTreeSet::new(), file_systems: Vec::new(), warnings };
        let (mut open, mut draft) = (Vec::<(String, Directive)>::new(), Draft::default());
        for directive in directives {
            let (keyword, place) =
                (directive.keyword.to_ascii_lowercase(), directive.place.clone());
            let section = open.iter().map(|(tag, _)| tag.as_str()).collect_vec();
            let Some(tag) = keyword.strip_prefix('<') else {
                if directive.is("Alias") && section == ["aliases"] {
                    config.aliases.extend(directive.values()?.into_iter().next());
                }
                draft.read(&directive, &section, &mut config.warnings)?;
                continue;
            };
            let tag =
                tag.strip_suffix('>').filter(|_| directive.values().is_ok_and(|it| it.is_empty()));
            let tag = tag.ok_or_else(|| {
                place.fault("a tag must stand alone on its line, like <FileSystem>")
            })?;
            match (
                tag.strip_prefix('/'),
                open.pop_if(|(name, _)| tag.strip_prefix('/') == Some(name)),
            ) {
                (Some("filesystem"), Some((_, opening))) => {
                    config.add(std::mem::take(&mut draft), &opening.place)?
                }
                (Some(_), Some(_)) => {}
                (None, _)
                    if tag != "filesystem" && open.len() < 16
                        || open.is_empty() && !tag.starts_with('/') =>
                {
                    if tag == "storagehints" {
                        draft.later_hints = Some(place);
                    }
                    open.push((tag.into(), directive));
                }
                _ => {
                    let inner = open
                        .last()
                        .map(|(_, it)| format!("{} on {}", it.keyword, it.place.seen_from(&place)));
                    let why = inner
                        .map_or("nothing is open".into(), |inner| format!("{inner} is not closed"));
                    return Err(place.fault(format!(
                        "{:?} cannot stand here: {}",
                        directive.keyword,
                        why.escape_debug()
                    )));
                }
            }
        }
        if let Some((_, opening)) = open.pop() {
            return Err(opening.place.fault(format!(
                "{:?} is never closed; the file may be cut short",
                opening.keyword
            )));
        }
        let mut ranges = config.file_systems.iter().flat_map(|it| &it.ranges);
        if let Some(range) = ranges.find(|range| !config.aliases.contains(&range.alias)) {
            return Err(range.place.fault(format!(
                "{:?} is not in <Aliases>; aliases keep their letter case",
                range.alias
            )));
        }
        if config.file_systems.is_empty() {
            return Err(in_file(path)(
                "it has no <FileSystem>; give an OrangeFS server's configuration".into(),
            ));
        }
        Ok(config)
    }

    fn add(&mut self, draft: Draft, opened: &Place) -> Result<(), Error> {
        let new = draft.finish(opened, &mut self.warnings)?;
        if self.file_systems.iter().any(|other| other.name == new.name) {
            return Err(opened.fault(format!("there is another file system named {:?}", new.name)));
        }
        self.file_systems.push(new);
        Ok(())
    }
}
