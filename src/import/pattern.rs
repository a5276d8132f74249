//! Regular expressions that only spell out a few server names, protocols or numbers.

use regex::bytes::{Regex, RegexBuilder};
use regex_syntax::hir::{Class, Hir, HirKind, Look};

use crate::config::ServerName;

const MAX_PATTERN_LEN: usize = 4096;
const MAX_SPELLINGS: usize = 256;
/// Ample for what matches a number, and quick to build.
const MAX_COMPILED_SIZE: usize = 16 << 10;

/// These stand in a spelling for what is not a letter of it.
const START: char = '\u{1}';
const END: char = '\u{2}';
const WORD_EDGE: char = '\u{3}';
const ANY_LETTER: char = '\u{4}';
const ANY_TEXT: char = '\u{5}';

/// The names and `*.suffix`es that match just what `pattern` does, if there are such.
pub fn server_names(pattern: &str) -> Option<Vec<String>> {
    let name = |spelling: String| {
        let text = spelling.strip_suffix(END)?;
        let open = text.strip_prefix(START).unwrap_or(text).strip_prefix(ANY_TEXT);
        let name = match (open, text.strip_prefix(START)) {
            (None, Some(whole)) if !whole.starts_with('*') => whole.into(),
            (open, _) => format!("*.{}", open.unwrap_or(text).strip_prefix('.')?),
        };
        name.parse().ok().map(|ServerName(name)| name)
    };
    spell(pattern)?.into_iter().map(name).collect()
}

/// The protocols that `pattern` looks for in a list of them, as `\bh2\b` does.
pub fn protocols(pattern: &str) -> Option<Vec<String>> {
    let protocol = |spelling: String| {
        // Nobody escapes the dot in `http/1.1`.
        let word = spelling.trim_matches(WORD_EDGE).replace(ANY_LETTER, ".");
        is_protocol(&word).then_some(word)
    };
    spell(pattern)?.into_iter().map(protocol).collect()
}

pub fn is_protocol(word: &str) -> bool {
    !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_graphic() && byte != b',')
}

/// For a pattern that is held to a port or a status.
pub fn compile(pattern: &str) -> Option<Regex> {
    RegexBuilder::new(pattern).unicode(false).size_limit(MAX_COMPILED_SIZE).build().ok()
}

fn spell(pattern: &str) -> Option<Vec<String>> {
    if pattern.len() > MAX_PATTERN_LEN {
        return None;
    }
    let mut parser = regex_syntax::ParserBuilder::new().unicode(false).utf8(false).build();
    spellings(&parser.parse(pattern).ok()?)
}

fn spellings(hir: &Hir) -> Option<Vec<String>> {
    let one = |c: char| vec![c.to_string()];
    let all = match hir.kind() {
        HirKind::Empty => vec![String::new()],
        HirKind::Literal(text) if text.0.iter().all(u8::is_ascii_graphic) => {
            vec![String::from_utf8_lossy(&text.0).into()]
        }
        HirKind::Look(Look::Start) => one(START),
        HirKind::Look(Look::End) => one(END),
        HirKind::Look(Look::WordAscii) => one(WORD_EDGE),
        HirKind::Class(_) if is_dot(hir) => one(ANY_LETTER),
        HirKind::Class(class) => {
            let bytes = match class {
                Class::Bytes(bytes) => bytes.clone(),
                Class::Unicode(letters) => letters.to_byte_class()?,
            };
            let letters = bytes.iter().flat_map(|range| range.start()..=range.end());
            let spelled =
                letters.map(|it| it.is_ascii_graphic().then(|| char::from(it).to_string()));
            spelled.collect::<Option<_>>()?
        }
        HirKind::Capture(group) => spellings(&group.sub)?,
        HirKind::Repetition(it) if it.min <= 1 && it.max.is_none() && is_dot(&it.sub) => {
            one(ANY_TEXT)
        }
        HirKind::Repetition(it) if it.min == 0 && it.max == Some(1) => {
            [vec![String::new()], spellings(&it.sub)?].concat()
        }
        HirKind::Alternation(choices) => {
            choices.iter().map(spellings).collect::<Option<Vec<_>>>()?.concat()
        }
        HirKind::Concat(parts) => parts.iter().try_fold(vec![String::new()], |starts, part| {
            let ends = spellings(part).filter(|it| it.len() * starts.len() <= MAX_SPELLINGS)?;
            Some(starts.iter().flat_map(|a| ends.iter().map(move |b| format!("{a}{b}"))).collect())
        })?,
        HirKind::Literal(_) | HirKind::Look(_) | HirKind::Repetition(_) => return None,
    };
    (1..=MAX_SPELLINGS).contains(&all.len()).then_some(all)
}

fn is_dot(hir: &Hir) -> bool {
    *hir == Hir::dot(regex_syntax::hir::Dot::AnyByteExceptLF)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_gives_names_only_if_it_matches_nothing_else() {
        for (pattern, names) in [
            (r"^A\.test$", "a.test"),
            (r"^(www\.)?a\.test$", "a.test www.a.test"),
            (r"^(?:db[12]|mq)\.test$", "db1.test db2.test mq.test"),
            (r"\.a\.test$", "*.a.test"),
            (r"^.+\.a\.test$", "*.a.test"),
            (r"^(.*\.)?a\.test$", "a.test *.a.test"),
            (r"(^|\.)a\.test$", "a.test *.a.test"),
        ] {
            assert_eq!(server_names(pattern).unwrap().join(" "), names, "{pattern}");
        }
        for pattern in [
            r"a\.test$",
            r"^a\.test",
            r"^a.test$",
            r"^.*a\.test$",
            r"^[^.]+\.test$",
            r"^\*\.test$",
            r"^(?!a)\.test$",
            r"^[a-z][a-z][a-z]$",
            "",
        ] {
            assert_eq!(server_names(pattern), None, "{pattern}");
        }
    }

    #[test]
    fn a_pattern_gives_the_protocols_that_it_looks_for() {
        assert_eq!(protocols(r"\b(h2|http/1.1)\b").unwrap(), ["h2", "http/1.1"]);
        for pattern in ["^h2", "h2,http/1.1", "h.*", ""] {
            assert_eq!(protocols(pattern), None, "{pattern}");
        }
    }
}
