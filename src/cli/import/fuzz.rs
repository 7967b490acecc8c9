//! A fuzz target for the two files of an import: OrangeFS's configuration, and a listing of handles.

use std::io::Write;

use super::orangefs::Config;
use crate::{
    cli::files::listing::{self, Collection},
    fuzzing::Target,
    text::fuzz::assert_plain,
};

/// Each input is tried as both.
pub const ORANGEFS_FILE: Target = Target {
    name: "orangefs_file",
    run: |input| is_listing(input) | is_configuration(input),
    seeds: || [CONFIGURATION, SHOWCOLL, "3-9,\n0x20 # one\n"].map(Vec::from).into(),
};

const CONFIGURATION: &str = r#"<Aliases>
    Alias a tcp://a:3334
    Alias b tcp://b:3334
</Aliases>
<FileSystem>
    Name "home" # a comment
    ID 017
    RootHandle 1048576
    <MetaHandleRanges>
        Range a 3-2000000
    </MetaHandleRanges>
    <DataHandleRanges>
        Range a 4000001-5000000,7000000,\
            0x800000-0x8000ff
        Range b 6000000-${UNSET_FOR_FUZZING:-6999999}
    </DataHandleRanges>
    <StorageHints>
        HandleRecycleTimeoutSecs 45
    </StorageHints>
</FileSystem>
"#;

const SHOWCOLL: &str = "Storage space /d, collection home (coll_id = 15, root_handle = 0x00100000):
\t0x00100000/1048576 (dspace_getattr output: type = directory, b_size = 0)
print_dspace_keyvals: start
\t\tkey
print_dspace_keyvals: count=0
";

fn is_listing(mut input: &[u8]) -> bool {
    let collection = Some(Collection { name: "home", id: Some(15) });
    let take = |extent: crate::Extent| {
        assert!((1..=extent.last).contains(&extent.first));
        Ok(())
    };
    listing::scan(&mut input, collection, take).inspect_err(assert_plain).is_ok()
}

fn is_configuration(input: &[u8]) -> bool {
    // An `Include` would read files that are not the fuzzer's.
    let letters = input.iter().filter(|it| it.is_ascii_alphabetic()).map(u8::to_ascii_lowercase);
    if Vec::from_iter(letters).windows(7).any(|word| word == b"include") {
        return false;
    }
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(input).unwrap();
    let Ok(config) = Config::read(file.path()).inspect_err(assert_plain) else { return false };
    for warning in &config.warnings.first {
        assert_plain(warning);
    }
    for system in &config.file_systems {
        let mut all = Vec::from_iter(config.aliases.iter().flat_map(|it| system.ranges_of(it)));
        all.sort();
        assert!(all.is_sorted_by(|a, b| a.last < b.first), "two servers share a handle");
    }
    true
}
