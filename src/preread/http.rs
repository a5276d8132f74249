//! Reads a header, a cookie or a query parameter of an HTTP/1 request (RFC 9112, RFC 6265).
//!
//! An HTTP library would wait for the whole head. This stops at the value's end, so that large
//! headers behind it need neither have come nor fit.

use memchr::memchr;
use percent_encoding::percent_decode;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Bookmark, Scan, Stop};

const VERSION: &[u8] = b"HTTP/1.";

/// Where the value is, by name. Of several with that name, the first counts.
#[derive(Clone, Copy, Debug)]
pub enum Part<'a> {
    /// The name may be in either case.
    Header(&'a str),
    Cookie(&'a str),
    /// Name and value are decoded as a form's are, so that every spelling gives one key.
    Query(&'a str),
}

impl Part<'_> {
    fn digest(self) -> u64 {
        match self {
            Self::Header(name) => xxh3_64_with_seed(name.as_bytes(), 0),
            Self::Cookie(name) => xxh3_64_with_seed(name.as_bytes(), 1),
            Self::Query(name) => xxh3_64_with_seed(name.as_bytes(), 2),
        }
    }
}

/// The piece of a request that has begun, and has not ended.
#[derive(Default)]
pub(super) struct OpenPiece {
    /// The digest of the part that the pieces before it did not hold.
    sought: u64,
    piece: Piece,
    start: usize,
    /// It does not end before here.
    searched: usize,
}

/// Each is one run of bytes, so reading can stop and go on in any of them.
#[derive(Clone, Copy, Default)]
enum Piece {
    #[default]
    EmptyLines,
    Method,
    /// The target is read in pieces only if the value is in it.
    Target,
    Path,
    Parameter,
    Version,
    HeaderName,
    OtherValue,
    WantedValue,
    Cookie,
}

/// The value is never empty.
pub fn scan(bytes: &[u8], part: Part, bookmark: &mut Bookmark) -> Scan<Vec<u8>> {
    let progress = &mut bookmark.http;
    let sought = part.digest();
    // After a reload, the value may be in what has been passed over.
    if progress.sought != sought || progress.searched > bytes.len() {
        *progress = OpenPiece { sought, ..OpenPiece::default() };
    }
    match (Request { bytes, progress }).find(part) {
        Ok(value) if value.is_empty() => Scan::Absent,
        value => value.into(),
    }
}

/// Whether a method, or the name of a header or a cookie, may hold this byte.
pub fn is_token(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte)
}

/// Clients do send UTF-8 in a URL as it is.
fn is_in_target(byte: u8) -> bool {
    byte > b' '
}

/// What has come of a request.
struct Request<'a> {
    bytes: &'a [u8],
    progress: &'a mut OpenPiece,
}

/// A run of bytes, and the byte that ended it.
struct Run<'a> {
    bytes: &'a [u8],
    end: u8,
}

impl<'a> Request<'a> {
    fn find(mut self, part: Part) -> Result<Vec<u8>, Stop> {
        let (Part::Header(name) | Part::Cookie(name) | Part::Query(name)) = part;
        loop {
            self.progress.piece = match self.progress.piece {
                // A server is to overlook empty lines before a request.
                Piece::EmptyLines => {
                    self.run(|byte| byte == b'\r' || byte == b'\n')?;
                    self.unread_end();
                    Piece::Method
                }
                Piece::Method => {
                    self.word(is_token, b' ')?;
                    if let Part::Query(_) = part { Piece::Path } else { Piece::Target }
                }
                Piece::Target => {
                    self.word(is_in_target, b' ')?;
                    Piece::Version
                }
                Piece::Path => {
                    let path = self.run(|byte| is_in_target(byte) && !b"?#".contains(&byte))?;
                    if path.end == b'?' { Piece::Parameter } else { return Err(Stop::Absent) }
                }
                Piece::Parameter => {
                    let pair = self.run(|byte| is_in_target(byte) && !b"&#".contains(&byte))?;
                    match parameter_value(pair.bytes, name) {
                        Some(value) if b"&# ".contains(&pair.end) => return Ok(value),
                        _ if pair.end == b'&' => Piece::Parameter,
                        _ => return Err(Stop::Absent),
                    }
                }
                Piece::Version => {
                    let version = &self.bytes[self.progress.start..];
                    if !version.iter().zip(VERSION).all(|(a, b)| a == b) {
                        return Err(Stop::Absent);
                    }
                    self.line()?;
                    Piece::HeaderName
                }
                // The empty line that ends the head has no name, and ends the search.
                Piece::HeaderName => value_of_header(self.word(is_token, b':')?, part),
                Piece::OtherValue => {
                    self.line()?;
                    Piece::HeaderName
                }
                Piece::WantedValue => return Ok(self.line()?.trim_ascii().into()),
                Piece::Cookie => {
                    let pair = self.run(|byte| byte != b';' && byte != b'\n')?;
                    match cookie_value(pair.bytes, name) {
                        Some(value) => return Ok(value.into()),
                        None if pair.end == b';' => Piece::Cookie,
                        None => Piece::HeaderName,
                    }
                }
            };
        }
    }

    /// A run that is not empty, and that `end` ends.
    fn word(&mut self, belongs: impl Fn(u8) -> bool, end: u8) -> Result<&'a [u8], Stop> {
        let run = self.run(belongs)?;
        if run.end == end && !run.bytes.is_empty() { Ok(run.bytes) } else { Err(Stop::Absent) }
    }

    fn run(&mut self, belongs: impl Fn(u8) -> bool) -> Result<Run<'a>, Stop> {
        self.read_to(|bytes| bytes.iter().position(|byte| !belongs(*byte)))
    }

    fn line(&mut self) -> Result<&'a [u8], Stop> {
        Ok(self.read_to(|bytes| memchr(b'\n', bytes))?.bytes)
    }

    /// `find_end` is given only bytes that it has not seen.
    fn read_to(&mut self, find_end: impl Fn(&[u8]) -> Option<usize>) -> Result<Run<'a>, Stop> {
        let OpenPiece { start, searched, .. } = *self.progress;
        let Some(further) = find_end(&self.bytes[searched..]) else {
            self.progress.searched = self.bytes.len();
            return Err(Stop::Incomplete);
        };
        let end = searched + further;
        self.move_to(end + 1);
        Ok(Run { bytes: &self.bytes[start..end], end: self.bytes[end] })
    }

    /// The byte that ended the last run is the first of the next.
    fn unread_end(&mut self) {
        self.move_to(self.progress.start - 1);
    }

    fn move_to(&mut self, start: usize) {
        self.progress.start = start;
        self.progress.searched = start;
    }
}

/// What follows this header's name.
fn value_of_header(header: &[u8], part: Part) -> Piece {
    match part {
        Part::Header(name) if header.eq_ignore_ascii_case(name.as_bytes()) => Piece::WantedValue,
        Part::Cookie(_) if header.eq_ignore_ascii_case(b"cookie") => Piece::Cookie,
        _ => Piece::OtherValue,
    }
}

/// The value in `name=value`, decoded.
fn parameter_value(pair: &[u8], name: &str) -> Option<Vec<u8>> {
    let mut halves = pair.splitn(2, |byte| *byte == b'=');
    (decode(halves.next()?) == name.as_bytes()).then(|| decode(halves.next().unwrap_or_default()))
}

/// To bytes, not to text: values in another encoding than UTF-8 must stay apart.
fn decode(encoded: &[u8]) -> Vec<u8> {
    let mut decoded = Vec::new();
    for (index, word) in encoded.split(|byte| *byte == b'+').enumerate() {
        decoded.extend((index > 0).then_some(b' '));
        decoded.extend(percent_decode(word));
    }
    decoded
}

/// The value in `name=value`, less the quotes that it may have.
fn cookie_value<'a>(pair: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let after_name = pair.trim_ascii().strip_prefix(name.as_bytes())?;
    let value = after_name.trim_ascii_start().strip_prefix(b"=")?.trim_ascii_start();
    match value {
        [b'"', inner @ .., b'"'] => Some(inner),
        _ => Some(value),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_query_value_is_decoded_to_its_own_bytes() {
        let cases: [(&[u8], &[u8]); 4] = [
            (b"%B7%BF%BC%E4", b"\xb7\xbf\xbc\xe4"),
            (b"%C1%C4\xcc\xec", b"\xc1\xc4\xcc\xec"),
            (b"+a%2B=b+", b" a+=b "),
            (b"%zz%+4%", b"%zz% 4%"),
        ];
        for (value, key) in cases {
            let request = [b"GET /?a&&room=", value, b" "].concat();
            let found = scan(&request, Part::Query("room"), &mut Bookmark::default());
            assert_eq!(found, Scan::Found(key.into()));
        }
    }
}
