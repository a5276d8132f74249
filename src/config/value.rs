//! The small values that settings are made of. Each parses from text into a type that cannot be
//! wrong. An error's second line is its mend.

use std::borrow::{Borrow, Cow};
use std::fmt;
use std::marker::PhantomData;
use std::ops::Deref;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::Duration;

use regex::bytes::{Regex, RegexBuilder};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::de::{Deserialize, Deserializer, Error, Visitor};

use super::deserialize::OFF;
use crate::text::{self, quoted};

const LONGEST_NAME: usize = 255;
const LONGEST_SPAN: Duration = Duration::from_secs(3650 * 86_400);
const LONGEST_PATTERN: usize = 1024;
const LARGEST_COMPILED_PATTERN: usize = 1 << 20;
const LARGEST_SIZE: usize = 1 << 20;
const LONGEST_PAYLOAD: usize = 4096;

/// Makes a `FromStr` type a setting, with this JSON Schema.
macro_rules! scalar {
    ($type:ty $(where [$($name:ident: $kind:ty),+])?, $schema:tt) => {
        impl<'de $($(, const $name: $kind)+)?> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
                $crate::config::value::parse(reader)
            }
        }

        impl<$($(const $name: $kind),+)?> schemars::JsonSchema for $type {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                std::any::type_name::<Self>().into()
            }

            fn inline_schema() -> bool {
                true
            }

            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!($schema)
            }
        }
    };
}
pub(super) use scalar;

pub fn parse<'de, T: FromStr<Err = String>, D: Deserializer<'de>>(from: D) -> Result<T, D::Error> {
    let text = String::deserialize(from)?;
    if text.contains(char::REPLACEMENT_CHARACTER) {
        return Err(D::Error::custom("this value is not valid UTF-8\nsave the file as UTF-8"));
    }
    text.parse().map_err(D::Error::custom)
}

/// A setting that can be `off`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Off<T>(pub Option<T>);

impl<T> Default for Off<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T> Deref for Off<T> {
    type Target = Option<T>;

    fn deref(&self) -> &Option<T> {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Off<T> {
    fn deserialize<D: Deserializer<'de>>(reader: D) -> Result<Self, D::Error> {
        struct Either<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de>> Visitor<'de> for Either<T> {
            type Value = Option<T>;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a value or `off`")
            }

            fn visit_none<E: Error>(self) -> Result<Option<T>, E> {
                Ok(None)
            }

            fn visit_newtype_struct<D: Deserializer<'de>>(
                self,
                on: D,
            ) -> Result<Option<T>, D::Error> {
                T::deserialize(on).map(Some)
            }
        }

        reader.deserialize_newtype_struct(OFF, Either(PhantomData)).map(Self)
    }
}

impl<T: JsonSchema> JsonSchema for Off<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}OrOff", T::schema_name()).into()
    }

    fn inline_schema() -> bool {
        true
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"anyOf": [generator.subschema_for::<T>(), {"enum": ["off", false]}]})
    }
}

/// The schema of a list, for which a single value may stand.
pub fn list<T: JsonSchema>(generator: &mut SchemaGenerator) -> Schema {
    let item = generator.subschema_for::<T>();
    json_schema!({"anyOf": [{"type": "array", "items": item}, item]})
}

/// The name of a listener, pool or backend.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(pub Arc<str>);

scalar!(Name, {"type": ["string", "number"]});

impl FromStr for Name {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.trim().is_empty() || text.len() > LONGEST_NAME || text.contains(text::is_unsafe) {
            let rule = format!("a name has 1 to {LONGEST_NAME} bytes, and no control characters");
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

/// A whole number within limits.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Number<const MIN: u32, const MAX: u32>(pub u32);

pub type Count = Number<1, 1_000_000_000>;

scalar!(
    Number<MIN, MAX> where [MIN: u32, MAX: u32],
    {"type": "integer", "minimum": MIN, "maximum": MAX}
);

impl<const MIN: u32, const MAX: u32> FromStr for Number<MIN, MAX> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let digits = text.trim().replace('_', "");
        let number = digits.strip_suffix(".0").unwrap_or(&digits).parse().ok();
        number.filter(|number| (MIN..=MAX).contains(number)).map(Self).ok_or_else(|| {
            format!("expected a whole number from {MIN} to {MAX}, found {}", quoted(text))
        })
    }
}

/// A length of time, of at least `MIN_MS` milliseconds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period<const MIN_MS: u64>(pub Duration);

pub type Span = Period<1>;
/// A wait, which may be none at all.
pub type Delay = Period<0>;

scalar!(
    Period<MIN_MS> where [MIN_MS: u64],
    {"type": "string", "pattern": "^[0-9].*[a-zA-Z]$", "examples": ["500ms", "2s", "1h30m"]}
);

impl<const MIN_MS: u64> Period<MIN_MS> {
    pub const fn seconds(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }
}

impl<const MIN_MS: u64> FromStr for Period<MIN_MS> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (shown, text) = (quoted(text), text.trim().to_lowercase());
        if text.parse::<f64>().is_ok_and(|number| number > 0.0 && number < 1e12) {
            return Err(format!("the duration {shown} has no unit\nwrite `{text}s` or `{text}ms`"));
        }
        match humantime::parse_duration(&text) {
            Ok(span) if (Duration::from_millis(MIN_MS)..=LONGEST_SPAN).contains(&span) => {
                Ok(Self(span))
            }
            Ok(_) => Err(format!("{shown} is out of range\nit must be from {MIN_MS}ms to 3650d")),
            Err(_) => {
                Err(format!("{shown} is not a duration\nwrite it like `500ms`, `2s` or `1h30m`"))
            }
        }
    }
}

/// A number of bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

scalar!(Size, {"type": ["string", "integer"], "examples": [512, "16KiB"]});

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.trim().to_lowercase();
        let (digits, unit) = lower.split_at(lower.bytes().take_while(u8::is_ascii_digit).count());
        let unit = match unit.trim() {
            "" | "b" => Some(1),
            "k" | "kib" => Some(1 << 10),
            "m" | "mib" => Some(1 << 20),
            "kb" => Some(1000),
            "mb" => Some(1_000_000),
            _ => None,
        };
        let bytes =
            digits.parse::<usize>().ok().zip(unit).and_then(|(n, unit)| n.checked_mul(unit));
        bytes.filter(|bytes| (1..=LARGEST_SIZE).contains(bytes)).map(Self).ok_or_else(|| {
            format!("expected a size from 1 to 1MiB, such as `16KiB`, found {}", quoted(text))
        })
    }
}

/// So many events in a second, a minute or an hour.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rate {
    pub count: u32,
    pub per: Duration,
}

scalar!(Rate, {"type": "string", "pattern": "/", "examples": ["50/s", "600/m"]});

impl FromStr for Rate {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let lower = text.to_lowercase();
        let rate = lower.split_once('/').and_then(|(count, unit)| {
            let seconds = match unit.trim() {
                "s" | "sec" | "second" => 1,
                "m" | "min" | "minute" => 60,
                "h" | "hour" => 3600,
                _ => return None,
            };
            Some(Self { count: count.parse::<Count>().ok()?.0, per: Duration::from_secs(seconds) })
        });
        rate.ok_or_else(|| {
            format!("{} is not a rate\nwrite it like `50/s` or `600/m`", quoted(text))
        })
    }
}

/// A share from 0 to 1, written with a per cent sign.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Percent(pub f64);

scalar!(Percent, {"type": "string", "pattern": "%$", "examples": ["20%"]});

impl FromStr for Percent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().strip_suffix('%').and_then(|n| n.trim().parse::<f64>().ok());
        number.filter(|n| (0.0..=100.0).contains(n)).map(|n| Self(n / 100.0)).ok_or_else(|| {
            format!("expected a percentage from `0%` to `100%`, found {}", quoted(text))
        })
    }
}

/// A factor from 1 to 100, in thousandths.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Factor(pub u32);

scalar!(Factor, {"type": "number", "minimum": 1, "maximum": 100});

impl FromStr for Factor {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim().parse::<f64>().ok().filter(|n| (1.0..=100.0).contains(n));
        number.map(|number| Self((number * 1000.0).round() as u32)).ok_or_else(|| {
            format!("expected a factor from 1 to 100, such as `1.25`, found {}", quoted(text))
        })
    }
}

/// File permissions, always in octal.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Mode(pub u32);

scalar!(Mode, {"type": ["string", "integer"], "examples": ["0660"]});

impl FromStr for Mode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mode = u32::from_str_radix(text.trim().trim_start_matches("0o"), 8).ok();
        mode.filter(|mode| *mode <= 0o777).map(Self).ok_or_else(|| {
            format!("expected permissions in octal, such as \"0660\", found {}", quoted(text))
        })
    }
}

/// A regular expression with at least one group.
#[derive(Clone, Debug)]
pub struct Pattern(pub Regex);

scalar!(Pattern, {"type": "string", "maxLength": LONGEST_PATTERN});

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_str() == other.0.as_str()
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if text.len() > LONGEST_PATTERN {
            return Err(format!("the pattern is longer than the limit of {LONGEST_PATTERN} bytes"));
        }
        let build = |unicode| {
            RegexBuilder::new(text).unicode(unicode).size_limit(LARGEST_COMPILED_PATTERN).build()
        };
        let pattern = build(true).map_err(|error| {
            let error = error.to_string();
            let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
            let help = match build(false) {
                Ok(_) => "\nstart it with `(?-u)`: classes like `\\w` are much smaller in ASCII",
                Err(_) => "",
            };
            format!("invalid pattern: {reason}{help}")
        })?;
        if pattern.captures_len() < 2 {
            return Err("the pattern has no group\nput the key's part in parentheses".into());
        }
        Ok(Self(pattern))
    }
}

/// Text that is taken exactly as it is, and is not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Literal(pub String);

scalar!(Literal, {"type": "string", "minLength": 1});

impl FromStr for Literal {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !(1..=LONGEST_PAYLOAD).contains(&text.len()) {
            return Err(format!("expected 1 to {LONGEST_PAYLOAD} bytes, found {}", text.len()));
        }
        Ok(Self(text.into()))
    }
}

impl Literal {
    /// As bytes for the wire. YAML's `"\xff"` is the character U+00FF, and is meant as one byte.
    pub fn payload(&self) -> Vec<u8> {
        let bytes = |c: char| u8::try_from(c).map_or_else(|_| c.to_string().into(), |b| vec![b]);
        self.0.chars().flat_map(bytes).collect()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Workers {
    Auto,
    Exactly(usize),
}

scalar!(Workers, {"anyOf": [{"const": "auto"}, {"type": "integer", "minimum": 1, "maximum": 256}]});

impl Workers {
    pub fn count(self) -> usize {
        match self {
            Self::Auto => std::thread::available_parallelism().map_or(1, usize::from),
            Self::Exactly(count) => count,
        }
    }
}

impl FromStr for Workers {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.parse::<Number<1, 256>>() {
            Ok(count) => Ok(Self::Exactly(count.0 as usize)),
            Err(_) if text.trim().eq_ignore_ascii_case("auto") => Ok(Self::Auto),
            Err(error) => Err(error + "\nor write `auto`, for one on each core"),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum AccessLog {
    Stdout,
    File(PathBuf),
}

scalar!(AccessLog, {"type": "string", "examples": ["stdout", "/var/log/ringway/access.log"]});

impl FromStr for AccessLog {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_lowercase().as_str() {
            "stdout" => Ok(Self::Stdout),
            "" | "on" | "true" | "yes" => Err("expected `stdout`, a path or `off`".into()),
            _ => Ok(Self::File(text.into())),
        }
    }
}
