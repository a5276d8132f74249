//! Finds a key or a header in a client's first bytes. No I/O: a parser is given all bytes so far.

pub mod first_line;
pub mod http;
pub mod mqtt;
pub mod proxy_header;
#[cfg(test)]
mod tests;
pub mod tls_hello;

/// How far a parser has read, kept for as long as it answers [`Scan::Incomplete`]. Without it, bytes
/// that come one at a time would cost the square of their number. MQTT and PROXY give lengths, and
/// need none.
#[derive(Default)]
pub struct Bookmark {
    /// So many bytes hold no newline.
    first_line: usize,
    hello: tls_hello::RecordsRead,
    http: http::OpenPiece,
}

/// What a parser made of the bytes so far.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Scan<T> {
    Found(T),
    /// More bytes may change the answer.
    Incomplete,
    /// No further bytes can.
    Absent,
}

/// Why a parser has no value, in a form that `?` can pass up.
enum Stop {
    Incomplete,
    Absent,
}

impl<T> From<Result<T, Stop>> for Scan<T> {
    fn from(result: Result<T, Stop>) -> Self {
        match result {
            Ok(found) => Self::Found(found),
            Err(Stop::Incomplete) => Self::Incomplete,
            Err(Stop::Absent) => Self::Absent,
        }
    }
}

impl<T> From<Option<T>> for Scan<T> {
    fn from(found: Option<T>) -> Self {
        found.map_or(Self::Absent, Self::Found)
    }
}

impl<T> Scan<T> {
    pub fn map<U>(self, convert: impl FnOnce(T) -> U) -> Scan<U> {
        match self {
            Self::Found(found) => Scan::Found(convert(found)),
            Self::Incomplete => Scan::Incomplete,
            Self::Absent => Scan::Absent,
        }
    }
}
