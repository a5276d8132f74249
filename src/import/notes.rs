//! What could not be carried over, each at its line.

use std::collections::HashSet;

use super::node::Node;
use super::scope::Directive;
use crate::config::{Problem, Source};

/// Notes past this many come without their line of the file.
const MAX_EXCERPTS: usize = 200;
/// Notes past this many are only counted.
const MAX_SHOWN: usize = 5_000;
/// Errors past this many are dropped, and so are warnings.
const MAX_KEPT: usize = 20_000;

#[derive(Default)]
pub struct Notes {
    errors: Vec<Note>,
    warnings: Vec<Note>,
    /// An inherited directive is met once for each heir.
    seen: HashSet<Identity>,
    /// Errors that belong to no line.
    fatal: Vec<String>,
}

struct Note {
    problem: Problem,
    source: Source,
    offset: usize,
}

#[derive(PartialEq, Eq, Hash)]
struct Identity {
    file: String,
    offset: usize,
    message: String,
}

impl Notes {
    /// Behaviour would change.
    pub fn error(&mut self, at: &Node, message: impl Into<String>) {
        let message = message.into();
        self.add(at, Problem::error(at.span.clone(), &message), message);
    }

    pub fn warn(&mut self, at: &Node, message: impl Into<String>) {
        let message = message.into();
        self.add(at, Problem::warning(at.span.clone(), &message), message);
    }

    /// An error that speaks for the whole directive.
    pub fn refuse(&mut self, directive: &Directive, message: impl Into<String>) {
        directive.skip();
        self.error(directive, message);
    }

    /// A warning that speaks for the whole directive.
    pub fn leave_out(&mut self, directive: &Directive, message: impl Into<String>) {
        directive.skip();
        self.warn(directive, message);
    }

    /// `message` is ready for a terminal.
    pub fn fatal(&mut self, message: String) {
        self.fatal.push(message);
    }

    fn add(&mut self, at: &Node, problem: Problem, message: String) {
        let offset = at.span.start;
        let identity = Identity { file: at.source.name().into(), offset, message };
        let kept = if problem.is_error() { &mut self.errors } else { &mut self.warnings };
        if kept.len() < MAX_KEPT && self.seen.insert(identity) {
            kept.push(Note { problem, source: at.source.clone(), offset });
        }
    }

    pub fn has_error(&self) -> bool {
        !self.fatal.is_empty() || !self.errors.is_empty()
    }

    /// Warnings, and then errors, which so stay on the screen; each in the order of the file.
    pub fn render(self) -> Vec<String> {
        let total = self.errors.len() + self.warnings.len();
        // Errors have the first claim to be shown.
        let mut errors = show(self.errors, 0);
        let warnings = show(self.warnings, errors.len());
        if total > MAX_SHOWN {
            errors.push(format!("and at least {} more\n", total - MAX_SHOWN));
        }
        [warnings, errors, self.fatal].concat()
    }
}

/// `earlier` notes have been shown already.
fn show(mut notes: Vec<Note>, earlier: usize) -> Vec<String> {
    notes.sort_by(|a, b| a.place().cmp(&b.place()));
    let text = |(index, Note { problem, source, .. }): (usize, Note)| match index {
        ..MAX_EXCERPTS => problem.render(&source),
        _ => format!("{}: {}", problem.severity(), problem.one_line(&source)),
    };
    (earlier..MAX_SHOWN).zip(notes).map(text).collect()
}

impl Note {
    fn place(&self) -> impl Ord {
        (self.source.name(), self.offset)
    }
}
