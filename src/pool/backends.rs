//! The backends' records and their states.

pub mod deadlines;
pub mod group;
pub mod handle;
pub mod index;
pub mod label;
pub mod machine;
pub mod record;
