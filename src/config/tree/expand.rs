//! Expands the values that are tagged `!env`. It works on the finished tree, so a variable's text
//! is never YAML, and a value that a merge overrides or nothing uses needs no variable.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use xxhash_rust::xxh3::xxh3_128;

use super::conceal::Expansion;
use super::environment::{Environment, Named, Secret, secret_at};
use super::template::{self, Malformed, Piece};
use super::{Kind, Node, report, retain};
use crate::config::Problem;
use crate::text::quoted;

const MAX_VALUE_LEN: usize = 64 << 10;
/// For all that variables bring, counting each use.
const MAX_TEXT_BYTES: usize = 16 << 20;
/// Few, so that they leave room for errors.
const MAX_WARNINGS: usize = 10;

/// What the environment has put into a tree.
#[derive(Default)]
pub struct Expanded {
    pub variables: Named,
    pub values: Vec<Expansion>,
}

pub fn tree(root: &mut Node, environment: &Environment, problems: &mut Vec<Problem>) -> Expanded {
    let mut expander = Expander {
        environment,
        found: HashMap::new(),
        room: MAX_TEXT_BYTES,
        expanded: Expanded::default(),
        errors: problems,
        warnings: Vec::new(),
    };
    expander.visit(root, &[], &(0..0));
    let Expander { expanded, warnings, .. } = expander;
    problems.extend(warnings);
    expanded
}

struct Expander<'a> {
    environment: &'a Environment,
    /// Each variable is looked up once.
    found: HashMap<String, Option<Rc<[u8]>>>,
    /// How many more bytes the variables may bring.
    room: usize,
    expanded: Expanded,
    errors: &'a mut Vec<Problem>,
    warnings: Vec<Problem>,
}

/// A tagged value.
struct Tagged<'a> {
    written: &'a str,
    span: &'a Range<usize>,
    secret: Option<Secret>,
}

impl Tagged<'_> {
    fn error(&self, message: impl Into<String>) -> Problem {
        Problem::error(self.span.clone(), message)
    }
}

impl Expander<'_> {
    /// Returns whether to keep the node: one that cannot be expanded is reported and taken out.
    fn visit(&mut self, node: &mut Node, path: &[&str], key_span: &Range<usize>) -> bool {
        let span = node.span.range();
        match &mut node.kind {
            Kind::Null => {}
            Kind::List(items) => {
                node.damaged |= retain(items, |item| self.visit(item, path, key_span));
            }
            Kind::Map(entries) => {
                node.damaged |= retain(entries, |(key, value)| {
                    let key_span = key.span.range();
                    if template::names_a_variable(key.text()) {
                        self.warn(&key_span, "a key is never expanded", "`!env` works on values");
                    }
                    self.visit(value, &[path, &[key.text()]].concat(), &key_span)
                });
            }
            Kind::Scalar(text) if node.has_env_tag => {
                let tagged = Tagged { written: text, span: &span, secret: secret_at(path) };
                let value = match self.expand(&tagged) {
                    Ok(value) => value,
                    Err(problem) => {
                        report(self.errors, problem);
                        return false;
                    }
                };
                let written = std::mem::replace(text, value.as_str().into()).into();
                let spans = [key_span.clone(), span];
                self.expanded.values.push(Expansion { spans, written, value });
            }
            Kind::Scalar(text) if template::names_a_variable(text) => {
                let help = "put `!env` before the value; to keep the text, write `$${` there too";
                self.warn(&span, "without `!env`, `${...}` stays as it is typed", help);
            }
            Kind::Scalar(_) => {}
        }
        true
    }

    fn expand(&mut self, tagged: &Tagged) -> Result<String, Problem> {
        if !tagged.written.contains("${") {
            let help = "write a variable as `${NAME}`";
            self.warn(tagged.span, "`!env` finds nothing to expand here", help);
        }
        let is_withheld = tagged.secret.is_some() && !self.environment.reads_secrets();
        let mut has_variable = false;
        let mut value = String::new();
        for piece in template::pieces(tagged.written) {
            match piece.map_err(|fault| tagged.error(fault.to_string()).help(Malformed::HELP))? {
                Piece::Text(text) => append(&mut value, text, tagged)?,
                Piece::Variable { name, default } => {
                    has_variable = true;
                    if tagged.secret.is_some() {
                        self.expanded.variables.secret.insert(name.into());
                    }
                    if !is_withheld {
                        let text = self.substitute(name, default, tagged)?;
                        append(&mut value, &text, tagged)?;
                    }
                }
            }
        }
        Ok(if is_withheld && has_variable { stand_in(tagged) } else { value })
    }

    /// As in a shell, the default also takes the place of an empty variable.
    fn substitute(
        &mut self,
        name: &str,
        default: Option<&str>,
        tagged: &Tagged,
    ) -> Result<String, Problem> {
        match (self.read(name, tagged)?, default) {
            (Some(text), Some(default)) if text.is_empty() => Ok(default.into()),
            (Some(text), _) => Ok(text),
            (None, Some(default)) => Ok(default.into()),
            (None, None) => {
                let message = format!("the environment variable {} is not set", quoted(name));
                Err(tagged.error(message).help(self.environment.help_for_unset(name)))
            }
        }
    }

    fn read(&mut self, name: &str, tagged: &Tagged) -> Result<Option<String>, Problem> {
        let look_up = || self.environment.get(name).map(Rc::from);
        let bytes = self.found.entry(name.into()).or_insert_with(look_up).clone();
        self.spend(bytes.as_ref().map_or(0, |bytes| bytes.len()), tagged)?;
        if tagged.secret == Some(Secret::OfCheck) {
            // In a check, a character up to U+00FF is one byte; a password must keep its own.
            return Ok(bytes.map(|bytes| bytes.iter().copied().map(char::from).collect()));
        }
        let text = bytes.map(|bytes| String::from_utf8(bytes.to_vec())).transpose();
        let text = text.map_err(|_| {
            tagged.error(format!("the environment variable {} is not valid UTF-8", quoted(name)))
        })?;
        if tagged.secret.is_none() {
            self.expanded.variables.public.entry(name.into()).or_insert_with(|| text.clone());
        }
        Ok(text)
    }

    fn spend(&mut self, bytes: usize, tagged: &Tagged) -> Result<(), Problem> {
        self.room = self.room.checked_sub(bytes).ok_or_else(|| {
            let limit = MAX_TEXT_BYTES >> 20;
            tagged.error(format!("the file's variables pass the limit of {limit} MiB in all"))
        })?;
        Ok(())
    }

    fn warn(&mut self, span: &Range<usize>, message: &str, help: &str) {
        let warning = Problem::warning(span.clone(), message).help(help);
        // An anchor is met again at each of its aliases.
        if self.warnings.len() < MAX_WARNINGS && !self.warnings.contains(&warning) {
            self.warnings.push(warning);
        }
    }
}

fn append(value: &mut String, text: &str, tagged: &Tagged) -> Result<(), Problem> {
    if value.len() + text.len() > MAX_VALUE_LEN {
        let limit = MAX_VALUE_LEN >> 10;
        return Err(tagged.error(format!("the value expands past the limit of {limit} KiB")));
    }
    value.push_str(text);
    Ok(())
}

/// Takes the place of a secret. It passes for a payload, a path or a URL, and two are equal when
/// they are written alike.
fn stand_in(tagged: &Tagged) -> String {
    let digest = xxh3_128(tagged.written.as_bytes());
    match tagged.secret {
        Some(Secret::StoreUrl) => format!("rediss://{digest:x}.invalid"),
        _ => format!("/{digest:x}"),
    }
}
