//! What an OrangeFS configuration says of handles: its file systems, and each server's ranges.

use std::{collections::BTreeSet, path::Path, time::Duration};

use itertools::Itertools;

use super::directives::{self, Directive, Place};
use crate::{
    Extent, Handle,
    extent::parse_number,
    ledger::{check_delay, check_name},
    text::{Error, in_file},
};

const DEFAULT_DELAY: Duration = Duration::from_secs(360);

pub struct Config {
    pub aliases: BTreeSet<String>,
    pub file_systems: Vec<FileSystem>,
}

pub struct FileSystem {
    pub name: String,
    pub root: Handle,
    pub delay: Duration,
    /// Lowest first, and none overlaps another.
    ranges: Vec<Range>,
}

struct Range {
    extent: Extent,
    alias: String,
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
    name: Option<String>,
    root: Option<Handle>,
    delay: Option<Duration>,
    ranges: Vec<Range>,
}

fn set_once<T: PartialEq>(
    field: &mut Option<T>,
    value: T,
    directive: &Directive,
) -> Result<(), Error> {
    if field.as_ref().is_some_and(|earlier| *earlier != value) {
        return Err(directive
            .place
            .fault(format!("{} is given twice, and differently; keep one", directive.keyword)));
    }
    *field = Some(value);
    Ok(())
}

impl Draft {
    /// `section` is the tags that are open, in lower case.
    fn read(&mut self, directive: &Directive, section: &[&str]) -> Result<(), Error> {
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
            ("name", ["filesystem"]) => {
                let name = directive.value()?;
                check_name("ledger", &name).map_err(|why| place.fault(why))?;
                set_once(&mut self.name, name, directive)
            }
            ("roothandle", ["filesystem"]) => set_once(
                &mut self.root,
                directive.value()?.parse().map_err(|why| place.fault(why))?,
                directive,
            ),
            ("handlerecycletimeoutsecs", ["filesystem", "storagehints"]) => {
                let seconds = parse_number(&directive.value()?).map_err(|why| place.fault(why))?;
                let delay = if seconds == 0 { DEFAULT_DELAY } else { Duration::from_secs(seconds) };
                check_delay(delay).map_err(|why| place.fault(why))?;
                set_once(&mut self.delay, delay, directive)
            }
            ("range", ["filesystem", "metahandleranges" | "datahandleranges"]) => {
                let values = directive.values()?;
                let [alias, items @ ..] = &values[..] else {
                    return Err(place.fault("Range has no alias"));
                };
                for item in items.join(" ").split(',') {
                    let extent = item
                        .parse()
                        .map_err(|why| place.fault(format!("in the Range of {alias:?}, {why}")))?;
                    self.ranges.push(Range { extent, alias: alias.clone(), place: place.clone() });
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
    fn finish(mut self, opened: &Place) -> Result<FileSystem, Error> {
        let lacks = |what: &str| opened.fault(format!("this <FileSystem> has no {what}"));
        let (name, root) = (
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
        Ok(FileSystem {
            name,
            root,
            delay: self.delay.unwrap_or(DEFAULT_DELAY),
            ranges: self.ranges,
        })
    }
}

impl Config {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let mut config = Self { aliases: BTreeSet::new(), file_systems: Vec::new() };
        let (mut open, mut draft) = (Vec::<(String, Directive)>::new(), Draft::default());
        for directive in directives::read(path)? {
            let (keyword, place) =
                (directive.keyword.to_ascii_lowercase(), directive.place.clone());
            let section = open.iter().map(|(tag, _)| tag.as_str()).collect_vec();
            let Some(tag) = keyword.strip_prefix('<') else {
                if directive.is("Alias") && section == ["aliases"] {
                    config.aliases.extend(directive.values()?.into_iter().next());
                }
                draft.read(&directive, &section)?;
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
        let new = draft.finish(opened)?;
        if self.file_systems.iter().any(|other| other.name == new.name) {
            return Err(opened.fault(format!("there is another file system named {:?}", new.name)));
        }
        self.file_systems.push(new);
        Ok(())
    }
}
