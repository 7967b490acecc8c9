//! The file system: paths, open files, and the changes that can be made through them.

pub mod change;
pub mod contents;
mod copy;
pub mod edit;
pub mod file;
pub mod metadata;
pub mod open_files;
pub mod operations;
pub mod paths;
pub mod tree;
