//! Settings that are text: names, payloads and paths.

use std::borrow::Borrow;
use std::fmt;
use std::ops::Deref;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use super::value::scalar;
use crate::text::{self, quoted};

const MAX_NAME_LEN: usize = 255;
const MAX_PAYLOAD_LEN: usize = 4096;

/// The name of a listener, pool or backend.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(pub Arc<str>);

scalar!(Name, {"type": ["string", "number"]});

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() || text.len() > MAX_NAME_LEN || text.contains(text::is_unsafe) {
            let rule = format!("a name has 1 to {MAX_NAME_LEN} bytes, and no control characters");
            return Err(format!("{} is not a valid name\n{rule}", quoted(text)));
        }
        Ok(Self(text.into()))
    }
}

impl Deref for Name {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}

impl Borrow<str> for Name {
    fn borrow(&self) -> &str {
        self
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Text that is taken exactly as it is, and is not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Literal(pub String);

scalar!(Literal, {"type": "string", "minLength": 1});

impl FromStr for Literal {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=MAX_PAYLOAD_LEN).contains(&text.len()) {
            return Err(format!("expected 1 to {MAX_PAYLOAD_LEN} bytes, found {}", text.len()));
        }
        Ok(Self(text.into()))
    }
}

impl Literal {
    /// As bytes for the wire. YAML's `"\xff"` is the character U+00FF, and is meant as one byte.
    pub fn payload(&self) -> Vec<u8> {
        let mut payload = Vec::new();
        for c in self.0.chars() {
            match u8::try_from(c) {
                Ok(byte) => payload.push(byte),
                Err(_) => payload.extend(c.to_string().bytes()),
            }
        }
        payload
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLog {
    Stdout,
    Stderr,
    File(PathBuf),
}

scalar!(AccessLog, {"type": "string", "examples": ["stdout", "stderr", "/var/log/ringway/access.log"]});

impl FromStr for AccessLog {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "stdout" => Ok(Self::Stdout),
            "stderr" => Ok(Self::Stderr),
            "" | "on" | "true" | "yes" => {
                Err("expected `stdout`, `stderr`, a path or `off`".into())
            }
            // People write these for other programs, and do not mean a file of that name.
            word if word == "syslog" || word.starts_with("syslog:") => Err(
                "ringway does not speak syslog; use `stdout`, which systemd sends to the journal, \
                 or a path that the syslog daemon reads"
                    .into(),
            ),
            _ => Ok(Self::File(text.into())),
        }
    }
}
