//! A YAML document as a tree of untyped text, in which every node knows its place.

mod conceal;
mod environment;
mod events;
mod excerpt;
mod expand;
mod syntax;
mod template;
mod walk;

use std::collections::HashSet;
use std::ops::{Deref, Range};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use smol_str::SmolStr;

pub use environment::{Environment, Variables};
pub use excerpt::{Unexpanded, write_quoted};
use expand::Expanded;

use super::Problem;
use super::problem::MAX_PROBLEMS;
use crate::text::quoted;

/// A file may have millions of these, so its fields are as small as they can be.
#[derive(Debug, Default)]
pub struct Node {
    /// Unique in its tree, which a span is not: aliases share theirs.
    pub id: u32,
    /// A scalar's own; for a list or a map, that of the key which holds it.
    pub span: Span,
    pub kind: Kind,
    /// A child was taken out as faulty, so whatever seems missing here has been reported.
    pub damaged: bool,
    pub has_env_tag: bool,
}

#[derive(Debug, Default)]
pub enum Kind {
    #[default]
    Null,
    /// As written: `1.10` and `007` are not numbers until a setting says so.
    Scalar(SmolStr),
    List(Box<[Node]>),
    Map(Box<[(Node, Node)]>),
}

/// A range of bytes in the text, which is far shorter than 4 GiB.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    start: u32,
    end: u32,
}

impl Span {
    pub fn range(self) -> Range<usize> {
        self.start as usize..self.end as usize
    }
}

impl From<Range<usize>> for Span {
    fn from(range: Range<usize>) -> Self {
        Self { start: range.start as u32, end: range.end as u32 }
    }
}

pub struct Tree {
    pub root: Node,
    expanded: Expanded,
}

/// A file's text, with the environment that completes it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Text {
    pub(super) written: Arc<str>,
    /// It never leaves the process with the text.
    #[serde(skip)]
    pub(super) environment: Environment,
}

impl Deref for Text {
    type Target = str;

    fn deref(&self) -> &str {
        &self.written
    }
}

impl Text {
    /// False for most files, which saves reading them again.
    pub fn may_name_variables(&self) -> bool {
        self.contains('!') && self.contains(['$', '\\'])
    }

    /// Reads the text again, for what `!env` does to it.
    pub(super) fn expanded(&self) -> Expanded {
        let tree = self.may_name_variables().then(|| Tree::read(self, &mut Vec::new()));
        tree.flatten().map(|tree| tree.expanded).unwrap_or_default()
    }
}

/// A value and its key. An item of a list stands for its own key.
struct Entry<'a> {
    key: &'a Node,
    value: &'a Node,
}

impl Tree {
    /// Reads the text and applies its merge keys and `!env`. `None` if it is not YAML at all.
    pub fn read(text: &Text, problems: &mut Vec<Problem>) -> Option<Self> {
        let mut root = match walk::document(text) {
            Ok(root) => root,
            Err(problem) => {
                problems.push(problem);
                return None;
            }
        };
        root.merge(problems);
        // A place to keep anchors, as in Compose files.
        if let Kind::Map(entries) = &mut root.kind {
            retain(entries, |(key, _)| !key.text().starts_with("x-"));
        }
        let expanded = expand::tree(&mut root, &text.environment, problems);
        Some(Self { root, expanded })
    }

    /// The place of the value at `path`, or of the nearest thing above it. Lists take numbers.
    pub fn span(&self, path: &[&str]) -> Range<usize> {
        self.nearest(path).map_or(0..0, |entry| entry.value.span.range())
    }

    /// The same, for the value's key.
    pub fn key_span(&self, path: &[&str]) -> Range<usize> {
        self.nearest(path).map_or(0..0, |entry| entry.key.span.range())
    }

    /// Whether a fault at or just above `path` has been reported already.
    pub fn is_damaged(&self, path: &[&str]) -> bool {
        self.nearest(path).map_or(&self.root, |entry| entry.value).damaged
    }

    /// The value at `path`, if the file gives one.
    pub fn get(&self, path: &[&str]) -> Option<&Node> {
        let node = path.iter().try_fold(&self.root, |node, step| Some(node.child(step)?.value))?;
        Some(node).filter(|node| !matches!(node.kind, Kind::Null))
    }

    pub fn has(&self, path: &[&str]) -> bool {
        self.get(path).is_some()
    }

    /// Whether the key is there, even with no value.
    pub fn mentions(&self, path: &[&str]) -> bool {
        path.iter().try_fold(&self.root, |node, step| Some(node.child(step)?.value)).is_some()
    }

    /// The entry at `path`, or the last one on the way there.
    fn nearest(&self, path: &[&str]) -> Option<Entry<'_>> {
        let mut node = &self.root;
        let mut nearest = None;
        for step in path {
            let Some(entry) = node.child(step) else { break };
            node = entry.value;
            nearest = Some(entry);
        }
        nearest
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

    fn child(&self, step: &str) -> Option<Entry<'_>> {
        match &self.kind {
            Kind::Map(entries) => {
                let (key, value) = entries.iter().find(|(key, _)| key.text() == step)?;
                Some(Entry { key, value })
            }
            Kind::List(items) => {
                let item = items.get(step.parse::<usize>().ok()?)?;
                Some(Entry { key: item, value: item })
            }
            _ => None,
        }
    }

    /// Takes out the entry or item whose value is `id`. Returns whether it was found.
    pub fn prune(&mut self, id: u32) -> bool {
        match &mut self.kind {
            Kind::List(items) => {
                if !retain(items, |item| item.id != id) {
                    return items.iter_mut().any(|item| item.prune(id));
                }
            }
            Kind::Map(entries) => {
                if !retain(entries, |(_, value)| value.id != id) {
                    return entries.iter_mut().any(|(_, value)| value.prune(id));
                }
            }
            _ => return false,
        }
        self.damaged = true;
        true
    }

    /// Reports duplicate keys, and replaces each `<<` by the entries that it brings.
    fn merge(&mut self, problems: &mut Vec<Problem>) {
        let entries = match &mut self.kind {
            Kind::List(items) => {
                for item in items {
                    item.merge(problems);
                }
                return;
            }
            Kind::Map(entries) => entries,
            _ => return,
        };
        let mut seen = HashSet::with_capacity(entries.len());
        let mut is_new = |key: &Node| seen.insert(SmolStr::new(key.text()));
        let mut inherited = Vec::new();
        let mut merged = std::mem::take(entries).into_vec();
        merged.retain_mut(|(key, value)| {
            value.merge(problems);
            if key.text() == "<<" {
                inherited.push(std::mem::take(value));
                return false;
            }
            let is_first = is_new(key);
            if !is_first {
                let message = format!("duplicate key {}", quoted(key.text()));
                let problem = Problem::error(key.span.range(), message);
                report(problems, problem.help("keep one of the two"));
            }
            is_first
        });
        let maps = inherited.into_iter().flat_map(|value| match value.kind {
            Kind::List(maps) => maps.into_vec(),
            _ => vec![value],
        });
        for map in maps {
            let Kind::Map(more) = map.kind else {
                let message = "`<<` takes a map, or a list of maps";
                report(problems, Problem::error(map.span.range(), message));
                continue;
            };
            merged.extend(more.into_iter().filter(|(key, _)| is_new(key)));
        }
        *entries = merged.into();
    }
}

/// Keeps the children for which `keep` is true. Returns whether any was taken out.
fn retain<T>(children: &mut Box<[T]>, keep: impl FnMut(&mut T) -> bool) -> bool {
    let count = children.len();
    let mut kept = std::mem::take(children).into_vec();
    kept.retain_mut(keep);
    *children = kept.into();
    children.len() < count
}

fn report(problems: &mut Vec<Problem>, problem: Problem) {
    if problems.len() < MAX_PROBLEMS {
        problems.push(problem);
    }
}
