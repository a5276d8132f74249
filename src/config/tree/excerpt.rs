//! Writes parts of a file out again, so that they can stand without the rest of it.

use std::collections::HashMap;
use std::fmt::Write;

use super::{Kind, Node, Text, walk};

/// A file with its aliases and merge keys applied. Its variables are not expanded, so no secret
/// gets into what is written from it.
pub struct Unexpanded(Node);

impl Unexpanded {
    pub fn read(text: &Text) -> Option<Self> {
        let mut root = walk::document(text).ok()?;
        root.merge(&mut Vec::new());
        Some(Self(root))
    }

    /// The entries of the map under the top-level key `name`.
    pub fn section(&self, name: &str) -> HashMap<&str, &Node> {
        let entries = self.0.child(name).map_or(&[][..], |section| section.value.entries());
        entries.iter().map(|(key, value)| (key.text(), value)).collect()
    }
}

impl Node {
    fn entries(&self) -> &[(Node, Node)] {
        match &self.kind {
            Kind::Map(entries) => entries,
            _ => &[],
        }
    }

    /// Writes each entry of a map that has a value, as it would stand between braces.
    pub fn write_entries(&self, yaml: &mut String) {
        for (key, value) in self.entries() {
            if !matches!(value.kind, Kind::Null) {
                write_quoted(key.text(), yaml);
                yaml.push_str(": ");
                value.write(yaml);
                yaml.push(',');
            }
        }
    }

    /// Whether this map gives `key` a value.
    pub fn sets(&self, key: &str) -> bool {
        self.child(key).is_some_and(|entry| !matches!(entry.value.kind, Kind::Null))
    }

    fn write(&self, yaml: &mut String) {
        match &self.kind {
            Kind::Null => yaml.push('~'),
            Kind::Scalar(text) => {
                yaml.push_str(if self.has_env_tag { "!env " } else { "" });
                write_quoted(text, yaml);
            }
            Kind::List(items) => {
                yaml.push('[');
                for item in items {
                    item.write(yaml);
                    yaml.push(',');
                }
                yaml.push(']');
            }
            Kind::Map(_) => {
                yaml.push('{');
                self.write_entries(yaml);
                yaml.push('}');
            }
        }
    }
}

pub fn write_quoted(text: &str, yaml: &mut String) {
    yaml.push('"');
    for c in text.chars() {
        if c.is_alphanumeric() || (matches!(c, ' '..='~') && c != '"' && c != '\\') {
            yaml.push(c);
        } else {
            write!(yaml, "\\U{:08x}", u32::from(c)).ok();
        }
    }
    yaml.push('"');
}
