//! Where a key goes: its backends in order of preference, and the load bound. No I/O, no clock.
//!
//! Every hash, label and tie-break here decides where users' keys land, so none may ever change.

mod algorithm;
mod balance;
mod bound;
mod hash;
mod jump;
mod layout;
mod maglev;
mod member;
mod modulo;
mod movement;
mod rendezvous;
mod ring;
mod spread;

pub use algorithm::Algorithm;
pub use balance::Balancer;
pub use bound::Bound;
pub use hash::{fraction, md5};
pub use layout::{Layout, Spot};
pub use member::Member;
pub use movement::Movement;
pub use rendezvous::Rendezvous;
pub use spread::Spread;
