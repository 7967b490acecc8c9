//! The volume's file. It holds an index, which is a redb database of [`records`], and beside that
//! the blocks of files' bytes, which the index points to.

mod check;
pub mod container;
pub mod disk;
mod free_space;
mod index_backend;
mod layout;
mod migrate;
pub mod names;
pub mod records;
pub mod store;
pub mod tables;
pub mod writer;
