//! Builds the tree from the YAML parser.
//!
//! The parser gives either a node's kind or its text as written, never both, and no positions. So
//! it runs twice: once for the shape, and then, knowing where the scalars are, for their text.
//! That text is a slice of the file, which tells its place.

use std::fmt;
use std::ops::Range;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::de::{
    self, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess, VariantAccess, Visitor,
};

use super::{Kind, Node, syntax};
use crate::config::Problem;
use crate::text::quoted;

/// These count what aliases expand to.
const MAX_NODES: usize = 3_000_000;
const MAX_TEXT_BYTES: usize = 64 << 20;

pub fn document(text: &str) -> Result<Node, Problem> {
    syntax::screen(text)?;
    let explain = |error| syntax::explain(text, &error);
    let mut found = None;
    for (index, document) in serde_yaml::Deserializer::from_str(text).enumerate() {
        let walk = Walk { progress: &mut Progress::new(text), shape: None, depth: 0 };
        let shape = walk.deserialize(document).map_err(explain)?;
        if matches!(shape.kind, Kind::Null) {
            continue;
        }
        if found.is_some() {
            let marker = text.rfind("\n---").map_or(0, |newline| newline + 1);
            let problem = Problem::error(marker..marker + 3, "the file has more than one document");
            return Err(problem.help("join them, and remove the `---` between them"));
        }
        found = Some((index, shape));
    }
    let empty = || Problem::error(0..0, "the file is empty").help("add `listeners` and `pools`");
    let (index, shape) = found.ok_or_else(empty)?;
    let document = serde_yaml::Deserializer::from_str(text).nth(index).ok_or_else(empty)?;
    let walk = Walk { progress: &mut Progress::new(text), shape: Some(&shape), depth: 0 };
    walk.deserialize(document).map_err(explain)
}

struct Progress<'text> {
    text: &'text str,
    nodes: usize,
    bytes: usize,
    /// The last place known, which stands in for a scalar whose escapes made it a copy.
    span: Range<usize>,
}

impl<'text> Progress<'text> {
    fn new(text: &'text str) -> Self {
        Self { text, nodes: 0, bytes: 0, span: 0..0 }
    }
}

struct Walk<'a, 'text> {
    progress: &'a mut Progress<'text>,
    /// On the second run, this node as the first run found it.
    shape: Option<&'a Node>,
    depth: usize,
}

impl<'text> Walk<'_, 'text> {
    fn child<'a>(&'a mut self, shape: Option<&'a Node>) -> Walk<'a, 'text> {
        Walk { progress: self.progress, shape, depth: self.depth + 1 }
    }

    fn node<E: de::Error>(self, span: Range<usize>, kind: Kind) -> Result<Node, E> {
        self.progress.nodes += 1;
        if self.progress.nodes > MAX_NODES || self.progress.bytes > MAX_TEXT_BYTES {
            let mebibytes = MAX_TEXT_BYTES >> 20;
            return Err(E::custom(format_args!(
                "with its aliases expanded, the file passes the limit of {MAX_NODES} values \
                 or {mebibytes} MiB"
            )));
        }
        let has_env_tag = self.shape.is_some_and(|shape| shape.has_env_tag);
        Ok(Node { id: self.progress.nodes, span, kind, damaged: false, has_env_tag })
    }

    fn leaf<E: de::Error>(self, kind: Kind) -> Result<Node, E> {
        let span = self.progress.span.clone();
        self.node(span, kind)
    }

    fn check_depth<E: de::Error>(&self) -> Result<(), E> {
        if self.depth < syntax::DEEPEST { Ok(()) } else { Err(E::custom(syntax::too_deep())) }
    }
}

impl<'de> DeserializeSeed<'de> for Walk<'_, 'de> {
    type Value = Node;

    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Node, D::Error> {
        match self.shape.map(|shape| &shape.kind) {
            Some(Kind::Scalar(_)) => parser.deserialize_str(self),
            _ => parser.deserialize_any(self),
        }
    }
}

/// Scalars that the first run sees as typed; the second gets their text.
macro_rules! typed_scalars {
    ($($method:ident: $type:ty),*) => {$(
        fn $method<E: de::Error>(self, _: $type) -> Result<Node, E> {
            self.leaf(Kind::Scalar(String::new()))
        }
    )*};
}

impl<'de> Visitor<'de> for Walk<'_, 'de> {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a value")
    }

    typed_scalars!(visit_bool: bool, visit_f64: f64, visit_i64: i64, visit_u64: u64);
    typed_scalars!(visit_i128: i128, visit_u128: u128);

    fn visit_unit<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Kind::Null)
    }

    fn visit_none<E: de::Error>(self) -> Result<Node, E> {
        self.leaf(Kind::Null)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        self.progress.bytes += text.len();
        let kept = if self.shape.is_some() { text } else { "" };
        self.leaf(Kind::Scalar(kept.into()))
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Node, E> {
        let file = self.progress.text;
        let start = text.as_ptr().addr().wrapping_sub(file.as_ptr().addr());
        let Some(before) = file.get(..start) else {
            return self.visit_str(text);
        };
        let quote = usize::from(before.ends_with(['"', '\'']));
        self.progress.span = start - quote..start + text.len() + quote;
        // The parser drops this tag. Bytes are written as the characters up to U+00FF.
        if before[..start - quote].ends_with("!!binary ") {
            let bytes = BASE64_STANDARD.decode(text).map_err(E::custom)?;
            return self.visit_str(&bytes.into_iter().map(char::from).collect::<String>());
        }
        self.visit_str(text)
    }

    /// A value with a tag. Only the first run sees that.
    fn visit_enum<A: EnumAccess<'de>>(self, tagged: A) -> Result<Node, A::Error> {
        let (tag, value) = tagged.variant::<String>()?;
        if tag != "env" {
            let tag = quoted(&format!("!{}", tag.trim_start_matches('!')));
            return Err(de::Error::custom(format_args!("unknown tag {tag}")));
        }
        let node = value.newtype_variant_seed(self)?;
        if matches!(node.kind, Kind::List(_) | Kind::Map(_)) {
            return Err(de::Error::custom("`!env` goes on a single value, not on a list or a map"));
        }
        Ok(Node { kind: Kind::Scalar(String::new()), has_env_tag: true, ..node })
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut list: A) -> Result<Node, A::Error> {
        self.check_depth()?;
        let span = self.progress.span.clone();
        let mut shapes = match self.shape.map(|shape| &shape.kind) {
            Some(Kind::List(items)) => items.iter(),
            _ => [].iter(),
        };
        let mut items = Vec::new();
        while let Some(mut item) = list.next_element_seed(self.child(shapes.next()))? {
            // An item has no key to stand for it, so its own first one does.
            if let Kind::Map(entries) = &item.kind
                && let Some((key, _)) = entries.first()
            {
                item.span = key.span.clone();
            }
            items.push(item);
        }
        self.node(span, Kind::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Node, A::Error> {
        self.check_depth()?;
        let span = self.progress.span.clone();
        let mut shapes = match self.shape.map(|shape| &shape.kind) {
            Some(Kind::Map(entries)) => entries.iter(),
            _ => [].iter(),
        };
        let text = Node { kind: Kind::Scalar(String::new()), ..Node::default() };
        let mut entries = Vec::new();
        while let Some(key) = map.next_key_seed(self.child(Some(&text)))? {
            let shape = shapes.next().map(|(_, value)| value);
            let value = map.next_value_seed(self.child(shape))?;
            entries.push((key, value));
        }
        self.node(span, Kind::Map(entries))
    }
}
