//! System calls, opening and accepting sockets, and the ledger of descriptors.

pub mod accept;
pub mod buffers;
pub mod descriptors;
pub mod dial;
pub mod sys;
