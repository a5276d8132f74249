//! The entries of `client_names`.

use std::collections::BTreeSet;

/// A name, perhaps with a star at one end. It is in lower case, since case does not count.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamePattern(String);

/// A fleet may be listed device by device, so exact names are looked up and not tried in turn.
pub struct NamePatterns {
    exact: BTreeSet<String>,
    starred: BTreeSet<String>,
}

impl NamePattern {
    /// `None` if it is empty, or has a star anywhere but at one end.
    pub fn parse(text: &str) -> Option<Self> {
        let fixed = text.strip_prefix('*').or(text.strip_suffix('*')).unwrap_or(text);
        (!fixed.is_empty() && !fixed.contains('*')).then(|| Self(text.to_lowercase()))
    }
}

impl NamePatterns {
    pub fn new<'a>(patterns: impl IntoIterator<Item = &'a NamePattern>) -> Self {
        let texts = patterns.into_iter().map(|pattern| pattern.0.clone());
        let (starred, exact) = texts.partition(|text| text.contains('*'));
        Self { exact, starred }
    }

    pub(super) fn include(&self, name: &str) -> bool {
        let name = name.to_lowercase();
        self.exact.contains(&name) || self.starred.iter().any(|pattern| covers(pattern, &name))
    }

    /// In an order that does not depend on the file's.
    pub(super) fn texts(&self) -> impl Iterator<Item = &String> {
        self.exact.iter().chain(&self.starred)
    }
}

fn covers(pattern: &str, name: &str) -> bool {
    let starred_part = match pattern.strip_prefix('*') {
        // A URI from anybody's domain could otherwise end its path with the suffix.
        Some(suffix) => name.strip_suffix(suffix).filter(|start| !start.contains([':', '/'])),
        None => name.strip_prefix(pattern.trim_end_matches('*')),
    };
    starred_part.is_some_and(|part| !part.is_empty())
}
