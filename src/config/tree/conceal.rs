//! Keeps a variable's text out of messages. A value that its setting refuses may be anything, such
//! as a password under the wrong key.

use std::ops::Range;

use crate::config::Problem;
use crate::text::{self, quoted};

/// A value that was tagged `!env`.
pub struct Expansion {
    /// Its key's and its own: a problem with it is shown at one of them.
    pub spans: [Range<usize>; 2],
    pub written: String,
    pub value: String,
}

impl Expansion {
    /// Has a problem with this value speak of it as it is written.
    pub fn conceal(&self, problem: &mut Problem) {
        if self.value == self.written || !self.spans.contains(&problem.span) {
            return;
        }
        problem.reword(|sentence| self.without_value(sentence));
    }

    fn description(&self) -> String {
        let state = if self.value.trim().is_empty() { "empty" } else { "expanded" };
        format!("{} ({state})", quoted(&self.written))
    }

    /// A quotation that is a part of the value, or is made of it, becomes `...`.
    fn without_value(&self, sentence: &str) -> String {
        let whole = quoted(&self.value);
        let sentence = sentence.replace(&quoted(self.value.trim()), &whole);
        let parts: Vec<_> = sentence.split(&whole).map(|part| self.masked(part)).collect();
        parts.join(&self.description())
    }

    fn masked(&self, words: &str) -> String {
        // Escapes, and backquotes of its own, make a part of the value hard to recognise.
        if self.value.contains(|c| c == '`' || text::is_unsafe(c))
            && let Some((before, _)) = words.split_once('`')
        {
            return format!("{before}`...`");
        }
        let mut pieces: Vec<_> = words.split('`').collect();
        for quotation in pieces.iter_mut().skip(1).step_by(2) {
            if self.overlaps(quotation) {
                *quotation = "...";
            }
        }
        pieces.join("`")
    }

    fn overlaps(&self, quotation: &str) -> bool {
        let value = self.value.trim().to_lowercase();
        let quotation = quotation.trim_end_matches("...").to_lowercase();
        !value.is_empty() && (value.contains(&quotation) || quotation.contains(&value))
    }
}
