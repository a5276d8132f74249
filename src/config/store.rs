//! The settings of the store that instances share.

use std::fmt;
use std::str::FromStr;

use percent_encoding::percent_decode_str;
use schemars::JsonSchema;
use serde::Deserialize;

use super::address::Address;
use super::quantity::Delay;
use super::tls::BackendTls;
use super::value::scalar;
use crate::text::quoted;

const DEFAULT_PORT: u16 = 6379;
const MAX_PREFIX_LEN: usize = 64;
const FORMS: &str = "write it like `redis://10.0.0.5:6379`, `rediss://USER:PASSWORD@HOST/DATABASE` \
                     or `unix:/run/redis.sock`";

/// Where instances share their sticky routes and drains.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Store {
    /// The URL of a Redis or Valkey server.
    pub redis: RedisUrl,
    /// With `rediss://`: whom to trust, and what certificate to show.
    #[serde(default)]
    pub tls: BackendTls,
    /// What the names of its keys start with. Instances share only if theirs is the same.
    #[serde(default = "default_prefix")]
    pub prefix: Prefix,
    /// The longest that a start waits for the table.
    #[serde(default = "default_load_timeout")]
    pub load_timeout: Delay,
}

fn default_prefix() -> Prefix {
    Prefix("ringway".into())
}

fn default_load_timeout() -> Delay {
    Delay::seconds(10)
}

#[derive(Debug, PartialEq)]
pub struct Prefix(pub String);

scalar!(Prefix, {"type": "string", "pattern": "^[A-Za-z0-9_.:-]{1,64}$"});

impl FromStr for Prefix {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"_.:-".contains(&byte);
        if !(1..=MAX_PREFIX_LEN).contains(&text.len()) || !text.bytes().all(is_plain) {
            let rule = format!("a prefix has 1 to {MAX_PREFIX_LEN} letters, digits and `_.:-`");
            return Err(format!("{} is not a valid prefix\n{rule}", quoted(text)));
        }
        Ok(Self(text.into()))
    }
}

/// It is shown without its user and password, and no error quotes any of it.
#[derive(PartialEq)]
pub struct RedisUrl {
    pub address: Address,
    pub uses_tls: bool,
    pub database: u32,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

scalar!(RedisUrl, {
    "type": "string",
    "examples": ["redis://10.0.0.5:6379", "rediss://:PASSWORD@redis.example/0", "unix:/run/redis.sock"]
});

impl FromStr for RedisUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::parse(text.trim()).map_err(|fault| format!("{fault}\n{FORMS}"))
    }
}

impl RedisUrl {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let (scheme, rest) = text.split_once(':').unwrap_or_default();
        let mut url = match (&*scheme.to_ascii_lowercase(), rest.strip_prefix("//")) {
            ("redis" | "valkey", Some(rest)) => Self::of_host(rest)?,
            ("rediss" | "valkeys", Some(rest)) => Self { uses_tls: true, ..Self::of_host(rest)? },
            ("unix" | "redis+unix", path) => Self::of_socket(path.unwrap_or(rest))?,
            _ => return Err("this is not the URL of a Redis server"),
        };
        url.user.take_if(|user| user.is_empty());
        // A user may have no password, but `AUTH` always takes one.
        url.password = url.password.filter(|it| !it.is_empty());
        url.password = url.password.or(url.user.as_ref().map(|_| Vec::new()));
        Ok(url)
    }

    fn at(address: &str) -> Option<Self> {
        let address = address.parse::<Address>().ok().filter(|address| !address.is_srv())?;
        Some(Self { address, uses_tls: false, database: 0, user: None, password: None })
    }

    /// The login ends at the last `@`, so a password needs no escapes but for `%`.
    fn of_host(text: &str) -> Result<Self, &'static str> {
        let (login, place) = text.rsplit_once('@').unwrap_or(("", text));
        if place.contains(['?', '#']) || ["?pass", "&pass"].iter().any(|it| login.contains(it)) {
            return Err("only the URL of a unix socket takes options");
        }
        let (host, database) = place.split_once('/').unwrap_or((place, ""));
        let address = match host.contains(':') && !host.ends_with(']') {
            true => host.to_owned(),
            false => format!("{host}:{DEFAULT_PORT}"),
        };
        let url = Self::at(&address).filter(|url| !url.address.is_unix());
        let url = url.ok_or("the URL has no valid host and port")?;
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        Ok(Self {
            database: parse_database(database)?,
            user: Some(decode(user)),
            password: Some(decode(password)),
            ..url
        })
    }

    fn of_socket(text: &str) -> Result<Self, &'static str> {
        let (mut path, options) = text.split_once('?').unwrap_or((text, ""));
        // Or it would be shown as `unix://name`, which is another path.
        while path.starts_with("//") {
            path = &path[1..];
        }
        if path.rfind('@').is_some_and(|at| at > 0 && !path.starts_with('/')) {
            return Err("a unix socket's login is written `?user=USER&pass=PASSWORD`");
        }
        let mut url = Self::at(&format!("unix:{path}")).ok_or("the URL has no valid path")?;
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match option.split_once('=') {
                Some(("db", number)) => url.database = parse_database(number)?,
                Some(("user", user)) => url.user = Some(decode(user)),
                Some(("pass" | "password", password)) => url.password = Some(decode(password)),
                _ => return Err("a unix socket's options are `db`, `user` and `pass`"),
            }
        }
        Ok(url)
    }
}

fn parse_database(text: &str) -> Result<u32, &'static str> {
    if text.is_empty() { Ok(0) } else { text.parse().or(Err("the URL's database is not a number")) }
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (scheme, before_database) = match (self.address.is_unix(), self.uses_tls) {
            (true, _) => ("", "?db="),
            (false, true) => ("rediss://", "/"),
            (false, false) => ("redis://", "/"),
        };
        write!(f, "{scheme}{}", self.address.text)?;
        if self.database > 0 {
            write!(f, "{before_database}{}", self.database)?;
        }
        Ok(())
    }
}

impl fmt::Debug for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
