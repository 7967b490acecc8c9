//! The files that commands read and write for their user.

pub mod input;
pub mod listing;
pub mod new_file;
