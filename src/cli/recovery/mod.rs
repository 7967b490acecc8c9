//! The commands that back a store up, inspect it offline and bring it back.

pub mod adopt;
pub mod backup;
pub mod check;
mod contents;
pub mod dump;
pub mod restore;
