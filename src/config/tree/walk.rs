//! Builds the tree from the parser's events, in one pass.

use std::collections::HashMap;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use smol_str::SmolStr;

use super::events::{Event, EventKind, Parser};
use super::{Kind, Node, Span, syntax};
use crate::config::Problem;
use crate::text::quoted;

const MAX_DEPTH: usize = 32;
/// These two count what aliases expand to.
const MAX_NODES: u32 = 3_000_000;
const MAX_TEXT_BYTES: usize = 64 << 20;
/// Enough for one on every backend, pool and listener that a file may have.
const MAX_ANCHORS: usize = 250_000;

const ENV_TAG: &str = "!env";
const BINARY_TAG: &str = "tag:yaml.org,2002:binary";
const NULL_TAG: &str = "tag:yaml.org,2002:null";

/// The one document of `text` that is not empty.
pub fn document(text: &str) -> Result<Node, Problem> {
    syntax::refuse_control_characters(text)?;
    let mut parser = Parser::new(text);
    let mut builder = Builder { text, ..Builder::default() };
    let mut found = None;
    while let Some(event) = parser.next_event().map_err(|error| syntax::explain(text, &error))? {
        let Some(root) = builder.take(event)? else { continue };
        if !matches!(root.kind, Kind::Null) && found.replace(root).is_some() {
            let problem = Problem::error(builder.marker, "the file has more than one document");
            return Err(problem.help("join them, and remove the `---` between them"));
        }
    }
    found.ok_or_else(|| {
        Problem::error(0..0, "the file is empty").help("add `listeners` and `pools`")
    })
}

#[derive(Default)]
struct Builder<'text> {
    text: &'text str,
    /// The place of the `---` that began this document.
    marker: Range<usize>,
    /// The lists and maps that have begun and not ended, outermost first.
    open: Vec<Open>,
    /// The way to each anchor's node: its position in each list or map around it. To keep a copy
    /// of the node instead would multiply the memory that a large file takes.
    anchors: HashMap<SmolStr, Box<[u32]>>,
    /// The place of the last scalar. It stands for an empty value, a list or a map that follows.
    last_span: Span,
    size: Size,
}

/// A list or a map that has not ended.
struct Open {
    span: Span,
    children: Children,
}

enum Children {
    List(Vec<Node>),
    /// With the key whose value is being read.
    Map(Vec<(Node, Node)>, Option<Node>),
}

/// How much has been built.
#[derive(Default)]
struct Size {
    nodes: u32,
    bytes: usize,
}

impl Builder<'_> {
    /// Returns a document's root once that is whole.
    fn take(&mut self, event: Event) -> Result<Option<Node>, Problem> {
        let Event { kind, span, anchor, tag } = event;
        if let Some(name) = anchor {
            self.note_anchor(name, &span)?;
        }
        self.size.bytes += tag.as_ref().map_or(0, |tag| tag.len());
        let tag = tag.as_deref();
        let node = match kind {
            EventKind::Scalar { text, is_plain } => self.scalar(text, is_plain, tag, &span)?,
            EventKind::Alias(name) => self.alias(&name, &span)?,
            EventKind::ListStart => return self.begin(Children::List(Vec::new()), tag, span),
            EventKind::MapStart => return self.begin(Children::Map(Vec::new(), None), tag, span),
            EventKind::End => {
                let Some(Open { span: place, children }) = self.open.pop() else { return Ok(None) };
                self.size.count(place, children.into_kind(), &span)?
            }
            EventKind::DocumentStart => {
                self.marker = span;
                self.anchors = HashMap::new();
                return Ok(None);
            }
            EventKind::Other => return Ok(None),
        };
        let is_key = self.expects_key();
        let Some(parent) = self.open.last_mut() else { return Ok(Some(node)) };
        if is_key && matches!(node.kind, Kind::List(_) | Kind::Map(_)) {
            let problem = Problem::error(span, "a key must be a single value, not a list or a map");
            return Err(problem.help("text that starts with `[` or `{` needs quotes"));
        }
        parent.children.push(node);
        Ok(None)
    }

    fn expects_key(&self) -> bool {
        matches!(self.open.last(), Some(Open { children: Children::Map(_, None), .. }))
    }

    fn begin(
        &mut self,
        children: Children,
        tag: Option<&str>,
        span: Range<usize>,
    ) -> Result<Option<Node>, Problem> {
        if is_env_tag(tag, &span)? {
            return Err(Problem::error(
                span,
                "`!env` goes on a single value, not on a list or a map",
            ));
        }
        if self.open.len() >= MAX_DEPTH {
            return Err(too_deep(&span));
        }
        self.open.push(Open { span: self.last_span, children });
        Ok(None)
    }

    fn scalar(
        &mut self,
        text: SmolStr,
        is_plain: bool,
        tag: Option<&str>,
        span: &Range<usize>,
    ) -> Result<Node, Problem> {
        let is_key = self.expects_key();
        let has_env_tag = !is_key && is_env_tag(tag, span)?;
        let may_be_null = !is_key && tag.map_or(is_plain, |tag| tag == NULL_TAG);
        if may_be_null && matches!(&*text, "" | "~" | "null" | "Null" | "NULL") {
            return self.size.count(self.last_span, Kind::Null, span);
        }
        let written = self.text.get(span.clone()).unwrap_or_default();
        let own_span = span.end - without_anchor_and_tag(written).len()..span.end;
        self.last_span = own_span.clone().into();
        let text = if tag == Some(BINARY_TAG) { decode(&text, own_span)? } else { text };
        Ok(Node { has_env_tag, ..self.size.count(self.last_span, Kind::Scalar(text), span)? })
    }

    fn note_anchor(&mut self, name: SmolStr, span: &Range<usize>) -> Result<(), Problem> {
        let way = self.open.iter().map(|open| open.children.count() as u32).collect();
        self.anchors.insert(name, way);
        if self.anchors.len() > MAX_ANCHORS {
            let message = format!("the file passes the limit of {MAX_ANCHORS} anchors");
            return Err(Problem::error(span.clone(), message));
        }
        Ok(())
    }

    fn alias(&mut self, name: &str, span: &Range<usize>) -> Result<Node, Problem> {
        let Some(way) = self.anchors.get(name) else {
            return Err(Problem::error(span.clone(), "unknown anchor").help(
                "an anchor must come before its alias; text that starts with `*` needs quotes",
            ));
        };
        let Some(original) = follow(&self.open, way) else {
            return Err(Problem::error(span.clone(), "an alias is inside its own anchor's value"));
        };
        let mut copy = self.size.copy(original, self.open.len(), span)?;
        match copy.kind {
            Kind::Scalar(_) => self.last_span = copy.span,
            _ => copy.span = self.last_span,
        }
        Ok(copy)
    }
}

/// The node that `way` leads to, unless that is still open.
fn follow<'a>(open: &'a [Open], way: &[u32]) -> Option<&'a Node> {
    let mut positions = way.iter().map(|position| *position as usize);
    let mut around = open.iter().zip(&mut positions);
    let outermost_ended = around.find_map(|(open, position)| open.children.get(position))?;
    positions.try_fold(outermost_ended, |node, position| match &node.kind {
        Kind::List(items) => items.get(position),
        Kind::Map(entries) => key_or_value(entries, position),
        _ => None,
    })
}

/// In a map, keys and values take positions in turn.
fn key_or_value(entries: &[(Node, Node)], position: usize) -> Option<&Node> {
    entries.get(position / 2).map(|(key, value)| [key, value][position % 2])
}

impl Children {
    fn count(&self) -> usize {
        match self {
            Self::List(items) => items.len(),
            Self::Map(entries, key) => 2 * entries.len() + usize::from(key.is_some()),
        }
    }

    fn get(&self, position: usize) -> Option<&Node> {
        match self {
            Self::List(items) => items.get(position),
            Self::Map(entries, key) if position == 2 * entries.len() => key.as_ref(),
            Self::Map(entries, _) => key_or_value(entries, position),
        }
    }

    fn push(&mut self, mut node: Node) {
        match self {
            Self::List(items) => {
                // An item has no key to stand for it, so its own first one does.
                if let Kind::Map(entries) = &node.kind
                    && let Some((key, _)) = entries.first()
                {
                    node.span = key.span;
                }
                items.push(node);
            }
            Self::Map(entries, waiting) => match waiting.take() {
                Some(key) => entries.push((key, node)),
                None => *waiting = Some(node),
            },
        }
    }

    fn into_kind(self) -> Kind {
        match self {
            Self::List(items) => Kind::List(items.into()),
            Self::Map(entries, _) => Kind::Map(entries.into()),
        }
    }
}

impl Size {
    /// Makes a node, if the limits have room for it. Otherwise the error is shown at `blamed`.
    fn count(&mut self, span: Span, kind: Kind, blamed: &Range<usize>) -> Result<Node, Problem> {
        self.nodes += 1;
        let node = Node { id: self.nodes, span, kind, damaged: false, has_env_tag: false };
        self.bytes += node.text().len();
        if self.nodes > MAX_NODES || self.bytes > MAX_TEXT_BYTES {
            let mebibytes = MAX_TEXT_BYTES >> 20;
            let message = format!(
                "with its aliases expanded, the file passes the limit of {MAX_NODES} values \
                 or {mebibytes} MiB"
            );
            return Err(Problem::error(blamed.clone(), message));
        }
        Ok(node)
    }

    /// A copy for the alias at `alias`, which has `depth` lists and maps around it.
    fn copy(&mut self, node: &Node, depth: usize, alias: &Range<usize>) -> Result<Node, Problem> {
        let mut copy = |child| self.copy(child, depth + 1, alias);
        let kind = match &node.kind {
            Kind::Null => Kind::Null,
            Kind::Scalar(text) => Kind::Scalar(text.clone()),
            _ if depth >= MAX_DEPTH => return Err(too_deep(alias)),
            Kind::List(items) => Kind::List(items.iter().map(copy).collect::<Result<_, _>>()?),
            Kind::Map(entries) => {
                let copies = entries.iter().map(|(key, value)| Ok((copy(key)?, copy(value)?)));
                Kind::Map(copies.collect::<Result<_, Problem>>()?)
            }
        };
        Ok(Node { has_env_tag: node.has_env_tag, ..self.count(node.span, kind, alias)? })
    }
}

fn too_deep(span: &Range<usize>) -> Problem {
    Problem::error(span.clone(), format!("values are nested deeper than the limit of {MAX_DEPTH}"))
}

/// YAML's own tags, such as `!!str`, are let through. Any other is likely to be a mistake.
fn is_env_tag(tag: Option<&str>, span: &Range<usize>) -> Result<bool, Problem> {
    match tag {
        Some(ENV_TAG) => Ok(true),
        Some(tag) if tag.starts_with('!') => {
            let help = "the one tag is `!env`, with a space after it; text that starts with `!` \
                        needs quotes";
            Err(Problem::error(span.clone(), format!("unknown tag {}", quoted(tag))).help(help))
        }
        _ => Ok(false),
    }
}

/// What is left of a scalar as it is written. Its own text cannot begin with `&`, `!` or `#`.
fn without_anchor_and_tag(mut written: &str) -> &str {
    while written.starts_with(['&', '!', '#']) {
        let ends: &[char] = if written.starts_with('#') { &['\n'] } else { &['\n', ' ', '\t'] };
        written = written.split_once(ends).map_or("", |(_, rest)| rest.trim_ascii_start());
    }
    written
}

/// Bytes are held as the characters up to U+00FF.
fn decode(base64: &str, span: Range<usize>) -> Result<SmolStr, Problem> {
    let unbroken: String = base64.split_ascii_whitespace().collect();
    let bytes = BASE64_STANDARD.decode(unbroken);
    let bytes = bytes.map_err(|_| Problem::error(span, "the value of `!!binary` is not base64"))?;
    Ok(bytes.into_iter().map(char::from).collect())
}

#[cfg(test)]
mod tests;
