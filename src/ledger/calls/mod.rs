//! What goes into the rules and comes out: requests, their cost, outcomes and refusals.

pub mod cost;
pub mod refusal;
pub mod request;
