//! A fault in a file, with its place.

use std::ops::Range;

/// More than this many problems are mostly echoes of the first.
pub const MAX_PROBLEMS: usize = 50;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Problem {
    is_error: bool,
    /// In bytes of the text.
    pub(super) span: Range<usize>,
    pub(super) message: String,
    /// The mend.
    pub(super) help: Option<String>,
}

impl Problem {
    pub fn error(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { is_error: true, span, message: message.into(), help: None }
    }

    pub fn warning(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { is_error: false, ..Self::error(span, message) }
    }

    pub fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    pub fn maybe_help(self, help: Option<impl Into<String>>) -> Self {
        match help {
            Some(help) => self.help(help),
            None => self,
        }
    }

    pub fn is_error(&self) -> bool {
        self.is_error
    }

    /// Passes the message and the help through `edit`.
    pub(super) fn reword(&mut self, edit: impl Fn(&str) -> String) {
        self.message = edit(&self.message);
        self.help = self.help.as_deref().map(edit);
    }

    pub fn severity(&self) -> &'static str {
        if self.is_error { "error" } else { "warning" }
    }
}

/// The line that holds `offset`, without its newline.
pub fn line_around(text: &str, offset: usize) -> Range<usize> {
    let offset = text.floor_char_boundary(offset);
    let start = text[..offset].rfind('\n').map_or(0, |newline| newline + 1);
    let end = text[offset..].find('\n').map_or(text.len(), |newline| offset + newline);
    start..end
}
