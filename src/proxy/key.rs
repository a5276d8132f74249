//! The key of a connection or a session.

use std::net::IpAddr;

use crate::config;
use crate::text::Escaped;

#[derive(Clone)]
pub struct ClientKey {
    pub bytes: Box<[u8]>,
    /// Where it came from, which may differ from the setting: a missing token gives an address.
    pub kind: config::Key,
}

impl ClientKey {
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// A token may be a secret, so no more than `max_bytes` bytes of it are shown.
    pub fn shown(&self, max_bytes: usize) -> String {
        let bytes = &self.bytes[..];
        if self.kind == config::Key::ClientIpBinary
            && let Some(ip) = ip_from_octets(bytes)
        {
            ip.to_string()
        } else if self.kind.is_token() && bytes.len() > max_bytes {
            format!("{}...", Escaped(&bytes[..max_bytes]))
        } else {
            Escaped(bytes).to_string()
        }
    }
}

fn ip_from_octets(bytes: &[u8]) -> Option<IpAddr> {
    let as_v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    as_v4.or(<[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
