//! Reads typed settings out of the tree, taking values as people write them, and going on past a
//! fault so that one run finds them all.

use std::fmt::Display;
use std::ops::Range;

use serde::de::value::StrDeserializer;
use serde::de::{self, DeserializeOwned, DeserializeSeed, Deserializer, Visitor};

use super::problem::MAX_PROBLEMS;
use super::tree::{Kind, Node, Tree};
use super::{Problem, hints};
use crate::text::{quoted, suggest};

/// The newtype name by which a setting asks to be `off` or a value.
pub const OFF: &str = "$off";
/// The field that a lone scalar stands for, in a struct that has it.
const SHORTHAND: &str = "address";

/// The key under which a value of the wrong shape may hold a password.
const CHECK_STEPS: &str = "steps";

/// Reads a `T`. Each faulty entry is reported and taken out of the tree, and reading starts again.
pub fn salvage<T: DeserializeOwned>(tree: &mut Tree, problems: &mut Vec<Problem>) -> Option<T> {
    for _ in 0..2 * MAX_PROBLEMS {
        let fault = match T::deserialize(Reader(&tree.root)) {
            Ok(value) => return Some(value),
            Err(fault) => fault,
        };
        let culprit = fault.culprit.unwrap_or_default();
        if !fault.is_echo {
            problems.push(Problem::error(culprit.span, fault.message).maybe_help(fault.help));
        }
        if !tree.root.prune(culprit.id) {
            break;
        }
    }
    None
}

#[derive(Debug, Default, thiserror::Error)]
#[error("{message}")]
struct Fault {
    message: String,
    help: Option<String>,
    culprit: Option<Culprit>,
    is_missing_key: bool,
    /// It follows from a fault that has been reported.
    is_echo: bool,
}

#[derive(Debug, Default)]
struct Culprit {
    /// The node to take out.
    id: u32,
    /// The place to show.
    span: Range<usize>,
}

impl Fault {
    fn expected(what: &str, node: &Node) -> Self {
        let found = match &node.kind {
            Kind::Null => "nothing".into(),
            Kind::Scalar(text) => quoted(text),
            Kind::List(_) => "a list".into(),
            Kind::Map(_) => "a map".into(),
        };
        let unspaced = node.text().split_once(':').is_some_and(|(_, rest)| !rest.starts_with(' '));
        let help = (unspaced && what.starts_with("a map")).then(|| "put a space after `:`".into());
        Self { message: format!("expected {what}, found {found}"), help, ..Self::default() }
    }

    fn unknown(what: &str, word: &str, known: &[&str]) -> Self {
        let hint = hints::for_word(word).or_else(|| hints::for_dotted_key(word, known));
        let help = hint.or_else(|| Some(suggest(word, known.iter().copied())));
        Self { message: format!("unknown {what} {}", quoted(word)), help, ..Self::default() }
    }

    /// A mend that knows more than the value's own parser could.
    fn mended(mut self, help: Option<String>) -> Self {
        self.help = help.or(self.help);
        self
    }

    /// Leaves out the value that was found: a rejected reload is logged, and shown on the page.
    fn discreet(mut self) -> Self {
        if let Some((expected, _)) = self.message.split_once(", found `") {
            self.message = format!("{expected}, found a single value");
        }
        self
    }

    /// The innermost entry that a fault passes through takes the blame.
    fn blame(mut self, value: &Node, shown: &Node) -> Self {
        if self.culprit.is_none() {
            self.culprit = Some(Culprit { id: value.id, span: shown.span.range() });
            self.is_echo = self.is_missing_key && value.damaged;
        }
        self
    }
}

impl de::Error for Fault {
    /// A value's parser puts the mend on a second line.
    fn custom<T: Display>(message: T) -> Self {
        let message = message.to_string();
        match message.split_once('\n') {
            Some((message, help)) => {
                Self { message: message.into(), help: Some(help.into()), ..Self::default() }
            }
            None => Self { message, ..Self::default() },
        }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self::unknown("key", key, known)
    }

    fn missing_field(key: &'static str) -> Self {
        Self { message: format!("`{key}` is missing"), is_missing_key: true, ..Self::default() }
    }
}

pub fn boolean(text: &str) -> Option<bool> {
    match text.trim().to_ascii_lowercase().as_str() {
        "true" | "yes" | "on" => Some(true),
        "false" | "no" | "off" => Some(false),
        _ => None,
    }
}

pub fn is_off(node: &Node) -> bool {
    boolean(node.text()) == Some(false)
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a Node);

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.0.kind {
            Kind::Scalar(text) => visitor.visit_str(text),
            _ => Err(Fault::expected("a single value", self.0)),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let value = boolean(self.0.text());
        visitor.visit_bool(value.ok_or_else(|| Fault::expected("`true` or `false`", self.0))?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_some(self)
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        visitor: V,
    ) -> Result<V::Value, Fault> {
        match boolean(self.0.text()) {
            Some(false) if name == OFF => visitor.visit_none(),
            _ => visitor.visit_newtype_struct(self).map_err(|fault: Fault| {
                let means_none = name == OFF && matches!(self.0.text(), "0" | "0s" | "-1");
                fault.mended(means_none.then(|| "for none, write `off`".into()))
            }),
        }
    }

    /// One value serves for a list of one.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_seq(Items(match &self.0.kind {
            Kind::List(items) => items.iter(),
            _ => std::slice::from_ref(self.0).iter(),
        }))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_struct("", &[], visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let entries = match &self.0.kind {
            Kind::Map(entries) => &entries[..],
            Kind::Null => &[],
            Kind::Scalar(_) if fields.contains(&SHORTHAND) => {
                let entry = std::iter::once((SHORTHAND, self));
                return visitor.visit_map(de::value::MapDeserializer::new(entry));
            }
            // `on` means the defaults.
            Kind::Scalar(text) if !fields.is_empty() && boolean(text) == Some(true) => &[],
            _ => return Err(Fault::expected("a map of `key: value`", self.0)),
        };
        visitor.visit_map(Entries { rest: entries.iter(), fields, key: "", value: self.0 })
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let Kind::Scalar(text) = &self.0.kind else {
            return Err(Fault::expected("a single value", self.0));
        };
        let word = text.trim().to_ascii_lowercase().replace('-', "_");
        let variant = variants.iter().find(|variant| **variant == word);
        let variant = variant.ok_or_else(|| Fault::unknown("value", text, variants))?;
        visitor.visit_enum(StrDeserializer::new(variant))
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i64 u8 u16 u32 u64 f32 f64 char str string bytes byte_buf unit unit_struct
        tuple tuple_struct identifier ignored_any
    }
}

impl<'de> de::IntoDeserializer<'de, Fault> for Reader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

struct Items<'a>(std::slice::Iter<'a, Node>);

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        let read = |item| seed.deserialize(Reader(item)).map_err(|fault| fault.blame(item, item));
        self.0.next().map(read).transpose()
    }
}

struct Entries<'a> {
    rest: std::slice::Iter<'a, (Node, Node)>,
    fields: &'static [&'static str],
    /// The key last read, and its value.
    key: &'a str,
    value: &'a Node,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, Fault> {
        // A setting with no value keeps its default.
        let is_unset = |(key, value): &(Node, Node)| {
            matches!(value.kind, Kind::Null) && self.fields.contains(&key.text())
        };
        let Some((key, value)) = self.rest.find(|entry| !is_unset(entry)) else {
            return Ok(None);
        };
        self.key = key.text();
        self.value = value;
        seed.deserialize(Reader(key)).map(Some).map_err(|fault| fault.blame(value, key))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        seed.deserialize(Reader(self.value)).map_err(|fault| {
            let hint = hints::for_value(self.key, self.value.text());
            let fault = if self.key == CHECK_STEPS { fault.discreet() } else { fault };
            fault.mended(hint).blame(self.value, self.value)
        })
    }
}
