//! Service discovery: turning a pool's entries into addresses, and following them as they change.
//!
//! A source gives a pool what it finds through [`Pool::resolved`](crate::pool::Pool::resolved).
//! The pool does not know where the addresses came from.

pub mod dns;
