//! Text from outside: decoding it as people save it, and showing it so that it stays text.

pub mod base64;

use std::borrow::Cow;
use std::fmt::{self, Write};

/// A file's text with LF line ends and no byte-order mark. UTF-16 and UTF-32 are recognised by
/// their mark or their zero bytes. What cannot be decoded becomes U+FFFD, which does no harm in a
/// comment; readers refuse it in a value.
pub fn decode(bytes: &[u8]) -> String {
    let text = match wide_encoding(bytes) {
        Some(encoding) => Cow::Owned(decode_wide(bytes, encoding)),
        None => String::from_utf8_lossy(bytes),
    };
    // DOS tools end a file with Ctrl-Z.
    let text = text.trim_start_matches('\u{FEFF}').trim_end_matches('\u{1A}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

/// Whether text that starts with these bytes is UTF-16 or UTF-32.
pub fn is_wide(bytes: &[u8]) -> bool {
    wide_encoding(bytes).is_some()
}

#[derive(Clone, Copy)]
struct Wide {
    width: usize,
    big_endian: bool,
}

fn wide_encoding(bytes: &[u8]) -> Option<Wide> {
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [1..=255, 0, 0, 0, ..] => {
            Some(Wide { width: 4, big_endian: false })
        }
        [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=255, ..] => {
            Some(Wide { width: 4, big_endian: true })
        }
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => Some(Wide { width: 2, big_endian: false }),
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => Some(Wide { width: 2, big_endian: true }),
        _ => None,
    }
}

fn decode_wide(bytes: &[u8], Wide { width, big_endian }: Wide) -> String {
    let push = |unit: u32, byte: &u8| unit << 8 | u32::from(*byte);
    let units = bytes.chunks(width).map(|unit| match big_endian {
        true => unit.iter().fold(0, push),
        false => unit.iter().rev().fold(0, push),
    });
    if width == 2 {
        String::from_utf16_lossy(&units.map(|unit| unit as u16).collect::<Vec<_>>())
    } else {
        units.map(|unit| char::from_u32(unit).unwrap_or(char::REPLACEMENT_CHARACTER)).collect()
    }
}

/// Whether a character could move a cursor, end a line or reorder what is shown around it.
pub fn is_unsafe(c: char) -> bool {
    c.is_control() || matches!(c, '\u{2028}'..='\u{202E}' | '\u{2066}'..='\u{2069}')
}

/// Shows bytes on one line, with escapes for all that is not printable text.
pub struct Escaped<'a>(pub &'a [u8]);

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for c in chunk.valid().chars() {
                match is_unsafe(c) {
                    true => write!(f, "{}", c.escape_default())?,
                    false => f.write_char(c)?,
                }
            }
            write!(f, "{}", chunk.invalid().escape_ascii())?;
        }
        Ok(())
    }
}

/// Somebody's word in backquotes for a message: escaped, and cut if it is long.
pub fn quoted(word: &str) -> String {
    let end = word.floor_char_boundary(80);
    let more = if end < word.len() { "..." } else { "" };
    format!("`{}{more}`", Escaped(&word.as_bytes()[..end]))
}

/// Text that is safe inside an XML element or attribute.
pub fn xml(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// What to say of a `word` that is not among `known`: the nearest one, or else the choice.
pub fn suggest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 20;
    let word = word[..word.floor_char_boundary(80)].to_lowercase();
    let known: Vec<&str> = known.into_iter().collect();
    // The first measure is good at slips in short words, the second at words cut short or run on.
    let likeness = |name: &str| match strsim::osa_distance(&word, name) {
        1 if word.len() > 2 => 0.99,
        _ => strsim::jaro_winkler(&word, name),
    };
    let nearest = known
        .iter()
        .map(|name| (likeness(&name.to_lowercase()), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|(a, _), (b, _)| a.total_cmp(b));
    match nearest {
        Some((_, name)) => format!("did you mean {}?", quoted(name)),
        None if known.is_empty() => "there is none".into(),
        None => {
            let listed: Vec<String> = known.iter().take(LISTED).map(|name| quoted(name)).collect();
            let more = if known.len() > LISTED { ", ..." } else { "" };
            format!("expected one of {}{more}", listed.join(", "))
        }
    }
}

/// "1 pool", "2 pools".
pub fn count(number: usize, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A row for [`table`].
pub fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}

/// Rows as aligned columns; the first `left` columns are flush left, the others flush right.
/// A very long cell sticks out of its column, so that it does not stretch every other row.
pub fn table(rows: &[Vec<String>], left: usize) -> String {
    const MAX_COLUMN_WIDTH: usize = 300;
    let columns = rows.iter().map(Vec::len).max().unwrap_or(0);
    let widest = |column: usize| {
        let cells = rows.iter().filter_map(|row| row.get(column));
        let widths = cells.map(|cell| cell.chars().count());
        widths.filter(|width| *width <= MAX_COLUMN_WIDTH).max().unwrap_or(0)
    };
    let widths: Vec<usize> = (0..columns).map(widest).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, &width))| {
            if column < left { format!("{cell:width$}") } else { format!("{cell:>width$}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

/// Shows a plain enum by its name in the configuration, the logs and JSON.
pub fn word(value: impl serde::Serialize) -> impl fmt::Display {
    fmt::from_fn(move |f| value.serialize(f))
}

/// An error in the words of the system, without its number.
pub fn reason(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or_else(|| text.clone(), |(words, _)| words.to_lowercase())
}
