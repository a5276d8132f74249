//! A regular expression as a setting.
//!
//! A compiled one can take a mebibyte. So it is kept only if it is to run, and it is shared by all
//! the listeners that have the same text, in this file and in the one before a reload.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{Arc, OnceLock, Weak};

use parking_lot::Mutex;
use regex::bytes::{Regex, RegexBuilder};

use super::value::scalar;

const MAX_PATTERN_LEN: usize = 1024;
const MAX_COMPILED_PATTERN_BYTES: usize = 1 << 20;

/// The patterns that some configuration has, by their text.
static IN_USE: Mutex<BTreeMap<Arc<str>, Weak<OnceLock<Regex>>>> = Mutex::new(BTreeMap::new());

/// A regular expression with at least one group.
#[derive(Clone, Debug)]
pub struct Pattern {
    text: Arc<str>,
    compiled: Arc<OnceLock<Regex>>,
}

scalar!(Pattern, {"type": "string", "maxLength": MAX_PATTERN_LEN});

impl Pattern {
    pub fn regex(&self) -> &Regex {
        let compile = || builder(&self.text).build().expect("it compiled when it was read");
        self.compiled.get_or_init(compile)
    }
}

impl Drop for Pattern {
    fn drop(&mut self) {
        if Arc::strong_count(&self.compiled) == 1 {
            IN_USE.lock().remove(&self.text);
        }
    }
}

impl PartialEq for Pattern {
    fn eq(&self, other: &Self) -> bool {
        self.text == other.text
    }
}

impl FromStr for Pattern {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let known = IN_USE.lock().get(text).and_then(Weak::upgrade);
        if let Some(compiled) = known {
            return Ok(Self { text: text.into(), compiled });
        }
        validate(text)?;
        let pattern = Self { text: text.into(), compiled: Arc::default() };
        IN_USE.lock().insert(pattern.text.clone(), Arc::downgrade(&pattern.compiled));
        Ok(pattern)
    }
}

fn builder(text: &str) -> RegexBuilder {
    let mut builder = RegexBuilder::new(text);
    builder.size_limit(MAX_COMPILED_PATTERN_BYTES);
    builder
}

fn validate(text: &str) -> Result<(), String> {
    if text.len() > MAX_PATTERN_LEN {
        return Err(format!("the pattern is longer than the limit of {MAX_PATTERN_LEN} bytes"));
    }
    let regex = builder(text).build().map_err(|error| {
        let error = error.to_string();
        let reason = error.lines().last().unwrap_or_default().trim_start_matches("error: ");
        let help = match builder(text).unicode(false).build() {
            Ok(_) => "\nstart it with `(?-u)`: classes like `\\w` are much smaller in ASCII",
            Err(_) => "",
        };
        format!("invalid pattern: {reason}{help}")
    })?;
    if regex.captures_len() < 2 {
        return Err("the pattern has no group\nput the key's part in parentheses".into());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use crate::config::{Config, Loaded, Source};

    #[test]
    fn only_a_file_that_is_to_run_keeps_its_patterns_compiled_and_equal_ones_are_one() {
        let listener = "pool: p, key: first_line, first_line: {pattern: '(only here)'}";
        let text = format!(
            "listeners: {{a: {{listen: 1, {listener}}}, b: {{listen: 2, {listener}}}}}\n\
             pools: {{p: {{backends: 'h:1'}}}}"
        );
        let source = Source::new("file", text.as_bytes());
        let compiled = |loaded: &Loaded, name: &str| {
            let pattern = loaded.config.listeners[name].first_line.pattern.as_ref().unwrap();
            pattern.compiled.get().map(std::ptr::from_ref)
        };
        let checked = Config::check(source.clone(), "file".as_ref()).unwrap();
        assert_eq!(compiled(&checked, "a"), None);
        let [old, new] = [(); 2].map(|()| Config::load(source.clone(), "file".as_ref()).unwrap());
        assert_eq!(compiled(&old, "a").unwrap(), compiled(&new, "b").unwrap());
    }
}
