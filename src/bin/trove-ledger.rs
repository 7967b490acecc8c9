//! The `trove-ledger` command.

fn main() -> std::process::ExitCode {
    trove_ledger::cli::main()
}
