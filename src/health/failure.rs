//! Why a check failed once it had connected.

use std::io;

use super::secrets::Secrets;
use crate::net::dial::{self, Blame};
use crate::text::{Escaped, reason};

/// How much of an answer a reason shows, counted after escaping.
const MAX_QUOTE_LEN: usize = 80;

/// It has no `Display`, so that a backend's words are only ever shown through [`Self::explain`].
pub struct Failure {
    cause: io::Error,
    step: Option<usize>,
    answer: Option<Quote>,
}

enum Quote {
    /// It is what was wrong.
    Wrong(Vec<u8>),
    /// It is how far the backend had got when something else went wrong.
    Partial(Vec<u8>),
}

impl From<io::Error> for Failure {
    fn from(cause: io::Error) -> Self {
        Self { cause, step: None, answer: None }
    }
}

impl Failure {
    pub fn new(cause: impl Into<String>) -> Self {
        io::Error::other(cause.into()).into()
    }

    pub fn quoting(cause: impl Into<String>, answer: &[u8]) -> Self {
        Self { answer: Some(Quote::Wrong(answer.into())), ..Self::new(cause) }
    }

    /// Adds what had come, unless the failure has an answer to show already.
    pub fn having_read(mut self, answer: &[u8]) -> Self {
        if self.answer.is_none() && !answer.trim_ascii().is_empty() {
            self.answer = Some(Quote::Partial(answer.into()));
        }
        self
    }

    /// A check of one step does not number it.
    pub fn in_step(self, number: usize, steps: usize) -> Self {
        Self { step: (steps > 1).then_some(number), ..self }
    }

    pub fn explain(self, secrets: &Secrets) -> io::Error {
        // A shortage here must still be known for one.
        if dial::blame(&self.cause) != Blame::Backend {
            return self.cause;
        }
        let step = self.step.map(|number| format!("step {number}: ")).unwrap_or_default();
        let cause = reason(&self.cause);
        let answer = match &self.answer {
            Some(Quote::Wrong(answer)) => format!(": {}", quote(answer, secrets)),
            Some(Quote::Partial(answer)) => format!(", having read: {}", quote(answer, secrets)),
            None => String::new(),
        };
        io::Error::other(format!("{step}{cause}{answer}"))
    }
}

fn quote(answer: &[u8], secrets: &Secrets) -> String {
    // A step's answer often begins with the line end of the one before.
    let start = answer.iter().position(|byte| !b"\r\n".contains(byte)).unwrap_or(0);
    let answer = &answer[start..];
    let mut shown = Escaped(&secrets.mask(answer, MAX_QUOTE_LEN)).to_string();
    if shown.len() > MAX_QUOTE_LEN || answer.len() > MAX_QUOTE_LEN {
        shown.truncate(shown.floor_char_boundary(MAX_QUOTE_LEN));
        shown.push_str("...");
    }
    shown
}
