//! What goes into the rules and comes out: requests, their cost, refusals and remembered replies.

pub mod cost;
pub mod refusal;
pub mod request;
