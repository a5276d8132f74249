//! The settings of `key: http`.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::value::scalar;
use crate::config::words::Literal;
use crate::preread::http::{self, Part};
use crate::text::quoted;

/// Which part of a connection's first HTTP request is the key. Name one.
#[derive(Debug, Default, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Http {
    /// The key is the value of this header.
    pub header: Option<HttpToken>,
    /// The key is the value of this cookie.
    pub cookie: Option<HttpToken>,
    /// The key is the decoded value of this query parameter.
    pub query: Option<Literal>,
}

impl Http {
    /// A valid file names exactly one.
    pub fn parts(&self) -> impl Iterator<Item = Part<'_>> {
        let header = self.header.as_ref().map(|name| Part::Header(&name.0));
        let cookie = self.cookie.as_ref().map(|name| Part::Cookie(&name.0));
        let query = self.query.as_ref().map(|name| Part::Query(&name.0));
        [header, cookie, query].into_iter().flatten()
    }
}

/// The name of a header or a cookie.
#[derive(Debug, PartialEq)]
pub struct HttpToken(String);

scalar!(HttpToken, {"type": "string", "minLength": 1});

impl FromStr for HttpToken {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let name = text.trim();
        if name.is_empty() || !name.bytes().all(http::is_token) {
            let form = "write the name alone, like `X-Room`, with no `:`, `=` or space";
            return Err(format!("{} is not a header's or a cookie's name\n{form}", quoted(text)));
        }
        Ok(Self(name.into()))
    }
}
