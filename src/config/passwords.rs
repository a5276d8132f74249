//! Finds a store's password in a file's text, so that it is not shown. It goes by looks and not
//! by the tree, since the file may be faulty anywhere, and an old URL may stand in a comment.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::LazyLock;

use regex::Regex;

/// No value that is looked at is taken to be longer.
const MAX_VALUE_LEN: usize = 4096;

static URL_START: LazyLock<Regex> = LazyLock::new(|| {
    let after_key = r#"\b(?:redis|store)["']?: +(?:[!&][!-~]+ +)*["']?(?<value>[!$-Z^-z])"#;
    pattern(&format!(r"{after_key}|\b(?:rediss?|valkeys?|sentinel|unix):[/@.]"))
});
static OPTION: LazyLock<Regex> = LazyLock::new(|| pattern(r"[?&]pass(?:word)?="));
/// There is no such setting, but people will try it.
static KEY: LazyLock<Regex> = LazyLock::new(|| pattern(r#"\bpassword["']?: +(?:!env +)?"#));

fn pattern(text: &str) -> Regex {
    Regex::new(&format!("(?i-u){text}")).expect("the pattern is valid")
}

/// For a file that is printed.
pub fn replaced(text: &str) -> Cow<'_, str> {
    hide(text, |_| "HIDDEN".into())
}

/// Every byte keeps its place, and every line its number.
pub fn starred(text: &str) -> Cow<'_, str> {
    hide(text, |secret| secret.bytes().map(|it| if it == b'\n' { '\n' } else { '*' }).collect())
}

/// A message without the URLs that it quotes, which may have been cut short.
pub fn without_urls(message: &str) -> String {
    let has_login = |it: &str| it.contains("://") || OPTION.is_match(it);
    let mut pieces: Vec<_> = message.split('`').collect();
    for quotation in pieces.iter_mut().skip(1).step_by(2) {
        if URL_START.is_match(quotation) && has_login(quotation) {
            *quotation = "...";
        }
    }
    pieces.join("`")
}

fn hide(text: &str, cover: impl Fn(&str) -> String) -> Cow<'_, str> {
    let mut secrets =
        if text.contains("store") || text.contains("://") { find(text) } else { Vec::new() };
    if secrets.is_empty() {
        return text.into();
    }
    secrets.sort_by_key(|secret| secret.start);
    let mut shown = String::new();
    let mut at = 0;
    for Range { start, end } in secrets {
        if end > at {
            shown += &text[at..start.max(at)];
            shown += &cover(&text[start.max(at)..end]);
            at = end;
        }
    }
    (shown + &text[at..]).into()
}

fn find(text: &str) -> Vec<Range<usize>> {
    let mut secrets = Vec::new();
    let mut end = 0;
    for found in URL_START.captures_iter(text) {
        let start = found.name("value").unwrap_or(found.get_match()).start();
        if start >= end {
            let url = value_at(text, start);
            secrets.extend(in_url(url).map(|it| start + it.start..start + it.end));
            end = start + url.len();
        }
    }
    let has_store = text.contains("store");
    for key in KEY.find_iter(text).filter(|key| has_store && !text[key.end()..].starts_with('{')) {
        let start = key.end() + usize::from(text[key.end()..].starts_with(['"', '\'']));
        secrets.push(start..start + value_at(text, start).len());
    }
    secrets.retain(|secret| !secret.is_empty() && !is_variable(&text[secret.clone()]));
    secrets
}

/// From `start` to where YAML would end the value, or somewhat further.
fn value_at(text: &str, start: usize) -> &str {
    let rest = &text[start..text.floor_char_boundary(start + MAX_VALUE_LEN)];
    let line = rest.split('\n').next().unwrap_or_default();
    let Some(quote) = text[..start].chars().next_back().filter(|it| "\"'".contains(*it)) else {
        return line.split(" #").next().unwrap_or_default();
    };
    let ends_value = |&(at, _): &(usize, &str)| {
        let is_escaped = rest[..at].ends_with('\\') && !rest[..at].ends_with("\\\\");
        !(is_escaped && quote == '"')
            && rest[at + 1..].chars().next().is_none_or(|it| " ,}]\n".contains(it))
    };
    rest.match_indices(quote).find(ends_value).map_or(line, |(at, _)| &rest[..at])
}

fn in_url(url: &str) -> Option<Range<usize>> {
    if let Some(option) = OPTION.find(url) {
        let others = ["&db=", "&user="].iter().filter_map(|it| url[option.end()..].find(it));
        return Some(option.end()..others.min().map_or(url.len(), |at| option.end() + at));
    }
    let start = url.find("://").map_or(0, |at| at + 3);
    if url.starts_with("unix:") && (start == 0 || url[start..].starts_with('/')) {
        return None;
    }
    let Some(end) = url[start..].rfind('@').map(|at| start + at) else {
        // The host may have been left out.
        return url[start..].starts_with(':').then_some(start + 1..url.len());
    };
    Some(url[start..end].find(':').map_or(start, |at| start + at + 1)..end)
}

fn is_variable(text: &str) -> bool {
    let name = text.strip_prefix("${").and_then(|rest| rest.strip_suffix('}'));
    name.is_some_and(|name| name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'_'))
}
