//! What to import into one ledger, worked out and checked from the files alone.

use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::{
    Import, ledger_name,
    orangefs::FileSystem,
    spool::{Spool, spool_failed},
    warn,
};
use crate::{
    Extent, MAX_EXTENTS,
    cli::{
        Result,
        files::listing::{self, Collection, Form},
        output::reading,
    },
    console::counted,
    ledger::{DEFAULT_LEDGER, Refusal, check_visible},
    text::in_file,
};

/// The position at which OrangeFS takes a scan to have ended, although it is also a handle.
const END_OF_SCAN: u64 = 2_147_483_645;

/// One ledger to make.
pub struct Plan {
    pub ledger: String,
    pub hold: bool,
    pub file_system: FileSystem,
    /// Lowest first.
    pub ranges: Vec<Extent>,
    /// The file system's root, if it lies in the ranges.
    pub root: Option<Extent>,
    /// How many handles the listing names, counting repeats. `None` if there is no listing.
    pub listed: Option<u64>,
    pub in_use: Spool,
    /// Empty for none.
    pub owner: String,
    /// The ledger stores this, to tell a repeat from another import. So every release must compute
    /// it in the same way.
    pub fingerprint: u64,
}

impl Plan {
    pub fn new(import: &Import, file_system: FileSystem) -> Result<Self> {
        let (alias, name) = (&import.alias, &file_system.name);
        let ledger =
            import.ledger.clone().map_or_else(|| ledger_name(name), Ok).map_err(|why| {
                file_system.named_at.fault(format_args!("{why}; give it another with --as NAME"))
            })?;
        let ranges = file_system.ranges_of(alias);
        if ranges.len() > MAX_EXTENTS {
            let why = format!("{name:?} has over {MAX_EXTENTS} separate ranges for {alias:?}");
            return Err(in_file(&import.orangefs_config)(why).into());
        }
        let root = Some(Extent::from(file_system.root)).filter(|&root| covers(&ranges, root));
        let mut in_use = Spool::new().map_err(spool_failed)?;
        if let Some(root) = root {
            in_use.push(root).map_err(spool_failed)?;
        }

        // Each part is rotated differently, so that no handle can stand in for a range.
        let sum = |extents: &[Extent]| {
            extents.iter().copied().map(fingerprint).fold(0, u64::wrapping_add)
        };
        let mut plan = Self {
            fingerprint: sum(&ranges).rotate_left(21) ^ sum(root.as_slice()).rotate_left(42),
            ledger,
            hold: import.hold,
            file_system,
            ranges,
            root,
            listed: None,
            in_use,
            owner: import.owner.clone().unwrap_or_default(),
        };
        if let Some(path) = &import.used {
            plan.add_listing(path, alias)?;
        }
        plan.fingerprint ^= xxh3_64(plan.owner.as_bytes());
        plan.in_use.rewind().map_err(spool_failed)?;
        Ok(plan)
    }

    /// Spools the handles of a listing, and checks that it is this server's and seems whole.
    fn add_listing(&mut self, path: &Path, alias: &str) -> Result {
        let name = &self.file_system.name;
        let (mut listed, mut lowest, mut has_root) = (0_u64, u64::MAX, false);
        let take = |extent: Extent| {
            if !covers(&self.ranges, extent) {
                return Err(format!(
                    "{extent} is not in the ranges of {alias:?} in {name:?}; give that server's listing"
                ));
            }
            self.fingerprint = self.fingerprint.wrapping_add(fingerprint(extent));
            listed = listed.saturating_add(extent.count());
            lowest = lowest.min(extent.first);
            has_root |= extent.contains(self.file_system.root);
            self.in_use.push(extent).map_err(|error| spool_failed(error).to_string())
        };
        let collection = Collection { name, id: self.file_system.id };
        let form = reading(path, |input| listing::scan(input, Some(collection), take))?;
        if let Some(root) = self.root.filter(|_| !has_root) {
            lacks_root(path, form, root, listed)?;
        } else if form == Form::Showcoll
            && listed > 0
            && lowest > END_OF_SCAN
            && covers(&self.ranges, Extent { first: END_OF_SCAN, last: END_OF_SCAN })
        {
            warn(in_file(path)(format!(
                "it ends above handle {END_OF_SCAN}, where pvfs2-showcoll can stop early; \
                 check that the server has {listed} objects"
            )));
        }
        self.listed = Some(listed);
        Ok(())
    }

    /// For a dry run. Otherwise the server checks the names, since it knows whether they are new.
    pub fn check_new_names(&self) -> std::result::Result<(), Refusal> {
        if self.ledger == DEFAULT_LEDGER {
            warn("every new store has a ledger named \"default\"; delete that, or use --as NAME");
        }
        check_visible("ledger", &self.ledger)?;
        check_visible("owner", &self.owner)
    }
}

/// Whether one of `ranges`, which ascend, holds all of `extent`.
fn covers(ranges: &[Extent], extent: Extent) -> bool {
    let range = ranges.get(ranges.partition_point(|range| range.last < extent.first));
    range.is_some_and(|range| range.first <= extent.first && extent.last <= range.last)
}

/// The sum of these is the same for the same handles, in any order and however they are cut into
/// extents, since the terms of neighbours cancel.
fn fingerprint(extent: Extent) -> u64 {
    xxh3_64(&extent.last.to_le_bytes()).wrapping_sub(xxh3_64(&(extent.first - 1).to_le_bytes()))
}

/// Refuses the output of `pvfs2-showcoll`, which can stop half way and report success. A plain list
/// gets only a warning, since its author may have left the root to the import.
fn lacks_root(path: &Path, form: Form, root: Extent, listed: u64) -> Result {
    let lacks = match listed {
        0 => "it lists no object, not even the root, which is this server's".into(),
        _ => format!(
            "it lists {} but not the root, {root}, which is this server's",
            counted(listed, "object")
        ),
    };
    if form == Form::Showcoll {
        let why = format!("{lacks}, so pvfs2-showcoll stopped early; see docs/orangefs.md");
        return Err(in_file(path)(why).into());
    }
    warn(in_file(path)(format!(
        "{lacks}; the root is claimed all the same, but check that the list is whole"
    )));
    Ok(())
}
