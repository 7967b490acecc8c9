//! What a client sends to trove-node: record marks, RPC headers, credentials and arguments.

#![no_main]

libfuzzer_sys::fuzz_target!(|stream: &[u8]| trove_ledger::node::decode_for_fuzzing(stream));
