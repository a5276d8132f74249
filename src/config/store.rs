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
const DEFAULT_SENTINEL_PORT: u16 = 26379;
/// Each has a connection and a task of its own.
const MAX_SENTINELS: usize = 16;
const MAX_PREFIX_LEN: usize = 64;
const FORMS: &str = "write it like `redis://10.0.0.5:6379`, `rediss://USER:PASSWORD@HOST/DATABASE`, \
                     `redis+sentinel://HOST,HOST/NAME` or `unix:/run/redis.sock`";

/// Where instances share their sticky routes and drains.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Store {
    /// The URL of a Redis or Valkey server, or of the sentinels that name one.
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
    pub server: RedisServer,
    pub uses_tls: bool,
    pub database: u32,
    pub user: Option<Vec<u8>>,
    pub password: Option<Vec<u8>>,
}

#[derive(PartialEq)]
pub enum RedisServer {
    At(Address),
    /// Whichever server these sentinels give as the primary called `name`.
    BySentinels {
        sentinels: Vec<Address>,
        name: String,
    },
}

scalar!(RedisUrl, {
    "type": "string",
    "examples": ["redis://10.0.0.5:6379", "rediss://:PASSWORD@redis.example/0", "redis+sentinel://10.0.0.5,10.0.0.6/mymaster", "unix:/run/redis.sock"]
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
            ("redis+sentinel" | "valkey+sentinel", Some(rest)) => Self::of_sentinels(rest)?,
            ("rediss+sentinel" | "valkeys+sentinel", Some(rest)) => {
                Self { uses_tls: true, ..Self::of_sentinels(rest)? }
            }
            ("unix" | "redis+unix", path) => Self::of_socket(path.unwrap_or(rest))?,
            _ => return Err("this is not the URL of a Redis server"),
        };
        url.user.take_if(|user| user.is_empty());
        // A user may have no password, but `AUTH` always takes one.
        url.password = url.password.filter(|it| !it.is_empty());
        url.password = url.password.or(url.user.as_ref().map(|_| Vec::new()));
        Ok(url)
    }

    fn at(server: RedisServer) -> Self {
        Self { server, uses_tls: false, database: 0, user: None, password: None }
    }

    fn of_host(text: &str) -> Result<Self, &'static str> {
        let (login, place) = split_login(text)?;
        let (host, database) = place.split_once('/').unwrap_or((place, ""));
        Self::with_login(RedisServer::At(parse_host(host, DEFAULT_PORT)?), login, database)
    }

    fn of_sentinels(text: &str) -> Result<Self, &'static str> {
        let (login, place) = split_login(text)?;
        let (hosts, path) = place.split_once('/').unwrap_or((place, ""));
        let (name, database) = path.split_once('/').unwrap_or((path, ""));
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the URL must end in the name that the sentinels have for the primary");
        }
        if hosts.split(',').count() > MAX_SENTINELS {
            return Err("the URL has more than 16 sentinels");
        }
        let sentinels = hosts.split(',').map(|host| parse_host(host, DEFAULT_SENTINEL_PORT));
        let sentinels = sentinels.collect::<Result<_, _>>()?;
        Self::with_login(RedisServer::BySentinels { sentinels, name: name.into() }, login, database)
    }

    fn with_login(server: RedisServer, login: &str, database: &str) -> Result<Self, &'static str> {
        let (user, password) = login.split_once(':').unwrap_or(("", login));
        Ok(Self {
            database: parse_database(database)?,
            user: Some(decode(user)),
            password: Some(decode(password)),
            ..Self::at(server)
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
        let address = format!("unix:{path}").parse().or(Err("the URL has no valid path"))?;
        let mut url = Self::at(RedisServer::At(address));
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

/// The login ends at the last `@`, so a password needs no escapes but for `%`.
fn split_login(text: &str) -> Result<(&str, &str), &'static str> {
    let (login, place) = text.rsplit_once('@').unwrap_or(("", text));
    if place.contains(['?', '#']) || ["?pass", "&pass"].iter().any(|it| login.contains(it)) {
        return Err("only the URL of a unix socket takes options");
    }
    Ok((login, place))
}

fn parse_host(host: &str, default_port: u16) -> Result<Address, &'static str> {
    let address = match host.contains(':') && !host.ends_with(']') {
        true => host.parse::<Address>(),
        false => format!("{host}:{default_port}").parse(),
    };
    address
        .ok()
        .filter(|it| !it.is_srv() && !it.is_unix())
        .ok_or("the URL has no valid host and port")
}

fn parse_database(text: &str) -> Result<u32, &'static str> {
    if text.is_empty() { Ok(0) } else { text.parse().or(Err("the URL's database is not a number")) }
}

fn decode(text: &str) -> Vec<u8> {
    percent_decode_str(text).collect()
}

impl fmt::Display for RedisUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = if self.uses_tls { "rediss" } else { "redis" };
        let mut before_database = "/";
        match &self.server {
            RedisServer::At(address) if address.is_unix() => {
                write!(f, "{}", address.text)?;
                before_database = "?db=";
            }
            RedisServer::At(address) => write!(f, "{scheme}://{}", address.text)?,
            RedisServer::BySentinels { sentinels, name } => {
                let hosts: Vec<_> = sentinels.iter().map(|address| &*address.text).collect();
                write!(f, "{scheme}+sentinel://{}/{name}", hosts.join(","))?;
            }
        }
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
