//! The `trove-node` command.

fn main() -> std::process::ExitCode {
    trove_ledger::node::cli::main()
}
