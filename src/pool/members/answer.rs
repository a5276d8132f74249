//! The addresses that discovery has found.

use std::net::SocketAddr;
use std::sync::Arc;

use crate::config::Host;

/// The addresses of host names.
pub type Answers = Vec<(Host, Vec<Answer>)>;

/// One address of a host name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Answer {
    /// Its identity among the others: the IP address, or an SRV record's target and port.
    pub id: Arc<str>,
    pub address: SocketAddr,
    pub weight: u32,
    /// Its SRV priority is not the first.
    pub backup: bool,
}
