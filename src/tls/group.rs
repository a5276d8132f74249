//! The groups that a key exchange can use.

use rustls::NamedGroup;
use rustls::crypto::SupportedKxGroup;
use rustls::crypto::aws_lc_rs::kx_group;

use super::PROVIDER;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Group {
    X25519MlKem768,
    X25519,
    P256,
    P384,
}

impl Group {
    /// TLS 1.2 has no post-quantum key exchange.
    pub fn needs_tls13(self) -> bool {
        self == Self::X25519MlKem768
    }

    pub(super) fn name(self) -> NamedGroup {
        self.implementation().name()
    }

    /// With no groups, the library's own.
    pub(super) fn for_rustls(groups: &[Self]) -> Vec<&'static dyn SupportedKxGroup> {
        match groups {
            [] => PROVIDER.kx_groups.clone(),
            _ => groups.iter().map(|group| group.implementation()).collect(),
        }
    }

    fn implementation(self) -> &'static dyn SupportedKxGroup {
        match self {
            Self::X25519MlKem768 => kx_group::X25519MLKEM768,
            Self::X25519 => kx_group::X25519,
            Self::P256 => kx_group::SECP256R1,
            Self::P384 => kx_group::SECP384R1,
        }
    }
}
