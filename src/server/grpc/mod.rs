//! The gRPC port's services, and the way from an accepted connection to one of their handlers.

pub mod accept;
pub mod call_context;
pub mod members;
pub mod pipeline;
pub mod router;
pub mod service;
pub mod workers;
