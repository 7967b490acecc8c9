//! The volume's file: its records, the database that holds them, and checking them.

pub mod check;
pub mod disk;
pub mod names;
pub mod records;
pub mod store;
pub mod tables;
