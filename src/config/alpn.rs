//! The name of an application protocol, by which TLS is routed and negotiated.

use std::borrow::Borrow;
use std::str::FromStr;

use super::value::scalar;
use crate::text::{self, quoted};

const MAX_PROTOCOL_LEN: usize = 255;

/// The name of a protocol in ALPN, such as `h2`. Letter case matters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Alpn(pub String);

scalar!(Alpn, {"type": "string"});

impl FromStr for Alpn {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=MAX_PROTOCOL_LEN).contains(&text.len()) || text.contains(text::is_unsafe) {
            let rule = format!("write one like `h2`, in 1 to {MAX_PROTOCOL_LEN} printable bytes");
            return Err(format!("{} is not a protocol's name\n{rule}", quoted(text)));
        }
        Ok(Self(text.into()))
    }
}

impl Borrow<str> for Alpn {
    fn borrow(&self) -> &str {
        &self.0
    }
}
