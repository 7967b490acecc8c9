#![no_main]

trove_ledger_fuzz::target!(IMAGE);
