//! The settings of the checks that log in to a database.

use std::str::FromStr;

use schemars::JsonSchema;
use serde::Deserialize;

use crate::config::value::scalar;
use crate::text;

const MAX_IDENTIFIER_LEN: usize = 128;

/// Logs in to MySQL or MariaDB with no password, and quits.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct MysqlCheck {
    /// An account with no password. It needs no privilege.
    pub user: Identifier,
}

/// Passes if PostgreSQL is accepting connections.
#[derive(Clone, Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PostgresCheck {
    /// The role to ask for. No password is ever sent.
    pub user: Identifier,
    /// The database to ask for. The default is postgres.
    #[serde(default = "maintenance_database")]
    pub database: Identifier,
}

fn maintenance_database() -> Identifier {
    Identifier("postgres".into())
}

/// The name of a user or a database. It has no NUL, which would end it on the wire.
#[derive(Clone, Debug, PartialEq)]
pub struct Identifier(pub String);

scalar!(Identifier, {"type": "string", "minLength": 1, "maxLength": MAX_IDENTIFIER_LEN});

impl FromStr for Identifier {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=MAX_IDENTIFIER_LEN).contains(&text.len()) || text.contains(text::is_unsafe) {
            return Err(format!(
                "expected 1 to {MAX_IDENTIFIER_LEN} bytes, and no control characters"
            ));
        }
        Ok(Self(text.into()))
    }
}
