//! The promises under faults. `FAULT_ROUNDS=n` makes a longer run of a test that has rounds.

mod calls;
mod clock;
pub mod crowd;
mod damage;
mod failed_sync;
mod full_disk;
mod kill;
mod node;
mod operator;
mod overload;
mod power_cut;
mod shortage;
pub mod volume;
pub mod workload;
