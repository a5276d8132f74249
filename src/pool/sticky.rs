//! Sticky routes.

pub mod merge;
pub mod outbox;
pub mod renew;
pub mod stamp;
pub mod table;
