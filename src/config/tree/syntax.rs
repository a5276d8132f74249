//! Turns the YAML parser's complaints into problems that name the likely cause.

use std::sync::LazyLock;

use regex::Regex;

use crate::config::Problem;
use crate::config::problem::line_around;

pub const DEEPEST: usize = 32;
/// Far above [`DEEPEST`], because the count that it limits is rough.
const MAX_OPEN_BRACKETS: usize = 200;
const MAX_DOCUMENTS: usize = 100;

pub fn too_deep() -> String {
    format!("values are nested deeper than the limit of {DEEPEST}")
}

/// Refuses what the parser would be slow on, or would not locate. It reads everything before it
/// counts depth, in a time that grows with the square of the open brackets.
pub fn screen(text: &str) -> Result<(), Problem> {
    static TOKEN: LazyLock<Regex> = LazyLock::new(|| {
        let skipped = r#"(?:^|[ \t])#.*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'"#;
        Regex::new(&format!(r"(?m){skipped}|[\[\]{{}}]|^---")).expect("the pattern is valid")
    });
    let unprintable = |c: char| c.is_ascii_control() && !matches!(c, '\t' | '\n');
    if let Some(at) = text.find(unprintable) {
        let message = format!("the file holds the control character {:#04x}", text.as_bytes()[at]);
        return Err(Problem::error(at..at + 1, message).help("is this a text file?"));
    }
    let mut open = 0_usize;
    let mut documents = 0;
    for token in TOKEN.find_iter(text) {
        match token.as_str() {
            "[" | "{" => open += 1,
            "]" | "}" => open = open.saturating_sub(1),
            "---" => documents += 1,
            _ => {}
        }
        if open > MAX_OPEN_BRACKETS {
            return Err(Problem::error(token.range(), too_deep()));
        }
        if documents > MAX_DOCUMENTS {
            return Err(Problem::error(token.range(), "the file has more than one document"));
        }
    }
    Ok(())
}

pub fn explain(text: &str, error: &serde_yaml::Error) -> Problem {
    static PLACE: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r" at (line \d+ column \d+|position \d+)").expect("the pattern is valid")
    });
    static BARE_IPV6: LazyLock<Regex> = LazyLock::new(|| {
        Regex::new(r#"(?:^|[^"'])(\[[0-9a-fA-F.]*:[0-9a-fA-F:.]*\]:\d+)"#)
            .expect("the pattern is valid")
    });
    let at = error.location().map_or(0, |location| location.index());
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
    // The first place is shown by the snippet; a second one is where the construct began.
    let message = error.to_string();
    let message = PLACE.replace(&message, "");
    let tail = message.floor_char_boundary(message.len().saturating_sub(200));
    let problem = Problem::error(at..at + 1, &message[tail..]);
    problem.maybe_help(hint(&message, content))
}

/// The likely cause of the parser's `message` about `line`.
fn hint(message: &str, line: &str) -> Option<&'static str> {
    if message.contains("repetition limit") {
        Some("aliases expand to too much")
    } else if message.contains("an alias") {
        Some("a value that starts with `*` needs quotes")
    } else if message.contains("unknown tag") {
        Some("the one tag is `!env`, with a space after it; text that starts with `!` needs quotes")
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
