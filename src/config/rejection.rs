//! Showing problems at their place in the file, and the rejection that they add up to.

use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use super::problem::{MAX_PROBLEMS, Problem, line_around};
use super::tls::holds_pem;
use super::{Files, Source, passwords};
use crate::text::{self, Escaped};

/// A longer line is not shown.
const MAX_LINE_LEN: usize = 10_000;

impl Problem {
    /// `FILE:LINE:COLUMN: message; help`, for a log.
    pub fn one_line(&self, source: &Source) -> String {
        let help = self.help.as_ref().map(|help| format!("; {help}")).unwrap_or_default();
        // The parser's messages quote keys as they are.
        format!("{}: {}{help}", self.place(source), Escaped(self.message.as_bytes()))
    }

    /// The message above the source line, for a terminal.
    pub fn render(&self, source: &Source) -> String {
        let text = source.text();
        let line = self.line(text);
        let start = self.start(text);
        let end = text.floor_char_boundary(self.span.end).clamp(start, line.end);
        let level = if self.is_error() { Level::ERROR } else { Level::WARNING };
        let message = Escaped(self.message.as_bytes()).to_string();
        // A private key may have been pasted there.
        if line.len() > MAX_LINE_LEN || holds_pem(&text[line.clone()]) {
            return format!("{}: {}\n", self.severity(), self.one_line(source));
        }

        // One byte for another, so that the span stays true.
        let harmless = |c: char| match c != '\t' && text::is_unsafe(c) {
            true => "?".repeat(c.len_utf8()),
            false => c.to_string(),
        };
        let shown: String = passwords::starred(text)[line.clone()].chars().map(harmless).collect();
        let mark = AnnotationKind::Primary.span(start - line.start..end - line.start);
        let snippet =
            Snippet::source(&shown).path(source.name()).line_start(self.line_number(text));
        let help = self.help.as_ref().map(|help| Level::HELP.message(help));
        let report = level.primary_title(message).element(snippet.annotation(mark)).elements(help);
        Renderer::plain().render(&[report]) + "\n"
    }

    fn start(&self, text: &str) -> usize {
        text.floor_char_boundary(self.span.start)
    }

    fn line(&self, text: &str) -> Range<usize> {
        line_around(text, self.start(text))
    }

    fn line_number(&self, text: &str) -> usize {
        let before = &text.as_bytes()[..self.start(text)];
        memchr::memchr_iter(b'\n', before).count() + 1
    }

    fn place(&self, source: &Source) -> String {
        let text = source.text();
        let line = self.line(text);
        let number = self.line_number(text);
        let column = text[line.start..self.start(text)].chars().count() + 1;
        format!("{}:{number}:{column}", source.name())
    }
}

/// Why a file was rejected.
#[derive(Debug)]
pub struct Problems {
    source: Source,
    problems: Vec<Problem>,
    /// Those that it names and that were looked for. A change to one may be the mend.
    pub files: Box<Files>,
}

impl Problems {
    pub fn new(source: Source, mut problems: Vec<Problem>) -> Self {
        problems.sort_by_key(|problem| (!problem.is_error(), problem.span.start));
        // An anchor's fault is found again at each of its aliases.
        problems.dedup();
        problems.truncate(MAX_PROBLEMS);
        for expansion in source.text().expanded().values {
            problems.iter_mut().for_each(|problem| expansion.conceal(problem));
        }
        for problem in &mut problems {
            problem.message = passwords::without_urls(&problem.message);
        }
        Self { source, problems, files: Box::default() }
    }

    pub fn one_line(&self) -> String {
        let errors = self.problems.iter().filter(|problem| problem.is_error());
        errors.map(|problem| problem.one_line(&self.source)).collect::<Vec<_>>().join(" | ")
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown: Vec<_> = self.problems.iter().map(|p| p.render(&self.source)).collect();
        f.write_str(shown.join("\n").trim_end())?;
        if self.problems.len() == MAX_PROBLEMS {
            write!(f, "\n\nstopped after {MAX_PROBLEMS} problems")?;
        }
        Ok(())
    }
}

impl std::error::Error for Problems {}
