//! Turns the YAML parser's complaints into problems that name the likely cause.

use std::sync::LazyLock;

use regex::Regex;

use super::events::SyntaxError;
use crate::config::Problem;
use crate::config::problem::line_around;

/// The parser refuses these too, but does not say which it found.
pub fn refuse_control_characters(text: &str) -> Result<(), Problem> {
    let unprintable = |c: char| c.is_ascii_control() && !matches!(c, '\t' | '\n');
    let Some(at) = text.find(unprintable) else { return Ok(()) };
    let message = format!("the file holds the control character {:#04x}", text.as_bytes()[at]);
    Err(Problem::error(at..at + 1, message).help("is this a text file?"))
}

pub fn explain(text: &str, error: &SyntaxError) -> Problem {
    static BARE_IPV6: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?:^|[^"'])(\[[0-9a-fA-F.]*:[0-9a-fA-F:.]*\]:\d+)"#)
            .expect("the pattern is valid")
    });
    let at = text.floor_char_boundary(error.at);
    let line = line_around(text, at);
    let content = &text[line.clone()];
    let indent = &content[..content.len() - content.trim_start().len()];

    if let Some(tab) = indent.find('\t').map(|tab| line.start + tab) {
        return Problem::error(tab..tab + 1, "a tab is used to indent")
            .help("YAML takes spaces only");
    }
    if let Some(address) = BARE_IPV6.captures(content).and_then(|found| found.get(1)) {
        let span = line.start + address.start()..line.start + address.end();
        return Problem::error(span, "an IPv6 address without quotes reads as a list")
            .help(format!("write \"{}\"", address.as_str()));
    }
    Problem::error(at..at + 1, &error.message).maybe_help(hint(&error.message, content))
}

/// The likely cause of the parser's `message` about `line`.
fn hint(message: &str, line: &str) -> Option<&'static str> {
    if message.contains("an alias") {
        Some("a value that starts with `*` needs quotes")
    } else if message.contains("flow") && line.contains("${") {
        Some("between brackets or braces, a variable needs quotes: `!env \"${NAME}\"`")
    } else if line.contains('\u{A0}') {
        Some("this line has a non-breaking space")
    } else if message.contains("mapping values are not allowed") {
        Some("check the indentation; a backend with settings starts with `- address: HOST:PORT`")
    } else if message.contains("expected ':'") {
        Some("the entry above may lack its `- ` or its `: `")
    } else {
        None
    }
}
