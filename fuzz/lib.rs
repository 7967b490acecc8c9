//! Hands the targets of `src/fuzzing` to libFuzzer.

/// Makes a program of the target of this name, which starts from that target's seeds.
#[macro_export]
macro_rules! target {
    ($name:ident) => {
        use trove_ledger::fuzzing::$name as TARGET;

        libfuzzer_sys::fuzz_target!(
            init: TARGET.write_seeds(concat!(env!("CARGO_MANIFEST_DIR"), "/corpus").as_ref()),
            |input: &[u8]| {
                (TARGET.run)(input);
            }
        );
    };
}
