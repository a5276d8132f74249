//! A YAML document as a tree of untyped text, in which every node knows its place.

mod syntax;
mod walk;

use std::collections::HashSet;
use std::ops::Range;

use super::Problem;
use super::problem::MOST_PROBLEMS;
use crate::text::quoted;

#[derive(Debug, Default)]
pub struct Node {
    /// Unique in its tree, which a span is not: aliases share theirs.
    pub id: usize,
    /// A scalar's own; for a list or a map, that of the key which holds it.
    pub span: Range<usize>,
    pub kind: Kind,
    /// A child was taken out as faulty, so whatever seems missing here has been reported.
    pub damaged: bool,
}

#[derive(Debug, Default)]
pub enum Kind {
    #[default]
    Null,
    /// As written: `1.10` and `007` are not numbers until a setting says so.
    Scalar(String),
    List(Vec<Node>),
    Map(Vec<(Node, Node)>),
}

pub struct Tree {
    pub root: Node,
}

impl Tree {
    /// Reads the text and applies its merge keys. `None` if it is not YAML at all.
    pub fn read(text: &str, problems: &mut Vec<Problem>) -> Option<Self> {
        let mut root = walk::document(text).map_err(|problem| problems.push(problem)).ok()?;
        root.merge(problems);
        // A place to keep anchors, as in Compose files.
        if let Kind::Map(entries) = &mut root.kind {
            entries.retain(|(key, _)| !key.text().starts_with("x-"));
        }
        Some(Self { root })
    }

    /// The place of the value at `path`, or of the nearest thing above it. Lists take numbers.
    pub fn span(&self, path: &[&str]) -> Range<usize> {
        self.trail(path).last().map_or(0..0, |(_, value)| value.span.clone())
    }

    /// The same, for the value's key.
    pub fn key_span(&self, path: &[&str]) -> Range<usize> {
        self.trail(path).last().map_or(0..0, |(key, _)| key.span.clone())
    }

    /// Whether a fault at or just above `path` has been reported already.
    pub fn is_damaged(&self, path: &[&str]) -> bool {
        self.trail(path).last().map_or(&self.root, |(_, value)| value).damaged
    }

    fn trail(&self, path: &[&str]) -> impl Iterator<Item = (&Node, &Node)> {
        path.iter().scan(&self.root, |node, step| {
            let (key, value) = match &node.kind {
                Kind::Map(entries) => {
                    entries.iter().find(|(key, _)| key.text() == *step).map(|(k, v)| (k, v))?
                }
                Kind::List(items) => items.get(step.parse::<usize>().ok()?).map(|v| (v, v))?,
                _ => return None,
            };
            *node = value;
            Some((key, value))
        })
    }
}

impl Node {
    /// A scalar's text; empty for anything else.
    pub fn text(&self) -> &str {
        match &self.kind {
            Kind::Scalar(text) => text,
            _ => "",
        }
    }

    /// Takes out the entry or item whose value is `id`. Returns whether it was found.
    pub fn prune(&mut self, id: usize) -> bool {
        let (removed, below) = match &mut self.kind {
            Kind::List(items) => (
                items.extract_if(.., |item| item.id == id).count() > 0,
                items.iter_mut().any(|item| item.prune(id)),
            ),
            Kind::Map(entries) => (
                entries.extract_if(.., |(_, value)| value.id == id).count() > 0,
                entries.iter_mut().any(|(_, value)| value.prune(id)),
            ),
            _ => (false, false),
        };
        self.damaged |= removed;
        removed || below
    }

    /// Reports duplicate keys, and replaces each `<<` by the entries that it brings.
    fn merge(&mut self, problems: &mut Vec<Problem>) {
        let entries = match &mut self.kind {
            Kind::List(items) => return items.iter_mut().for_each(|item| item.merge(problems)),
            Kind::Map(entries) => entries,
            _ => return,
        };
        let mut report =
            |problem| problems.extend((problems.len() < MOST_PROBLEMS).then_some(problem));
        let (mut seen, mut inherited) = (HashSet::new(), Vec::new());
        let mut below = Vec::new();
        for (key, mut value) in std::mem::take(entries) {
            value.merge(&mut below);
            below.drain(..).for_each(&mut report);
            if key.text() == "<<" {
                match value.kind {
                    Kind::List(maps) => inherited.extend(maps),
                    _ => inherited.push(value),
                }
            } else if seen.insert(key.text().to_owned()) {
                entries.push((key, value));
            } else {
                let message = format!("duplicate key {}", quoted(key.text()));
                report(Problem::error(key.span, message).help("keep one of the two"));
            }
        }
        for map in inherited {
            let Kind::Map(more) = map.kind else {
                report(Problem::error(map.span, "`<<` takes a map, or a list of maps"));
                continue;
            };
            entries.extend(more.into_iter().filter(|(key, _)| seen.insert(key.text().to_owned())));
        }
    }
}
