//! The state as it is stored: changes and images, and the checks on reading them back.

pub mod audit;
pub mod builder;
pub mod change;
pub mod image;
pub mod inconsistency;
pub mod restored;
pub mod stored;
pub mod version;
