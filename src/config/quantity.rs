//! Settings that are numbers, with or without a unit.

use std::str::FromStr;
use std::time::Duration;

use super::value::scalar;
use crate::text::quoted;

const MAX_SPAN: Duration = Duration::from_secs(3650 * 86_400);
const MAX_SIZE: usize = 1 << 20;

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
        let shown = quoted(text);
        let text = text.trim().to_lowercase();
        if text.parse::<f64>().is_ok_and(|number| number > 0.0 && number < 1e12) {
            return Err(format!("the duration {shown} has no unit\nwrite `{text}s` or `{text}ms`"));
        }
        match humantime::parse_duration(&text) {
            Ok(span) if (Duration::from_millis(MIN_MS)..=MAX_SPAN).contains(&span) => {
                Ok(Self(span))
            }
            Ok(_) => Err(format!("{shown} is out of range\nit must be from {MIN_MS}ms to 3650d")),
            Err(_) => {
                Err(format!("{shown} is not a duration\nwrite it like `500ms`, `2s` or `1h30m`"))
            }
        }
    }
}

/// A length of time as a socket option holds it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seconds(pub u16);

scalar!(Seconds, {"type": "string", "pattern": "^[0-9].*[a-zA-Z]$", "examples": ["30s", "2m"]});

impl Seconds {
    /// The kernel takes no more.
    const MAX: u64 = 32_767;

    pub fn duration(self) -> Duration {
        Duration::from_secs(self.0.into())
    }
}

impl FromStr for Seconds {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let Period(span) = text.parse::<Delay>()?;
        if span.subsec_nanos() > 0 || !(1..=Self::MAX).contains(&span.as_secs()) {
            let shown = quoted(text);
            return Err(format!("expected whole seconds from 1s to {}s, found {shown}", Self::MAX));
        }
        Ok(Self(span.as_secs() as u16))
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
        let number = digits.parse::<usize>().ok();
        let bytes = number.and_then(|number| number.checked_mul(unit?));
        bytes.filter(|bytes| (1..=MAX_SIZE).contains(bytes)).map(Self).ok_or_else(|| {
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

impl Rate {
    /// A tenth of a second's worth: as many as may pass at once where bursts would do harm.
    pub fn smooth_burst(self) -> u32 {
        self.count / (10 * self.per.as_secs() as u32)
    }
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
            let Number(count) = count.parse::<Count>().ok()?;
            Some(Self { count, per: Duration::from_secs(seconds) })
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
