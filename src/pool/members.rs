//! Who is in the pool.

pub mod answer;
pub mod commands;
pub mod drains;
pub mod predecessors;
pub mod reconcile;
