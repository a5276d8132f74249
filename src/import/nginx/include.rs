//! Replaces each `include` by what it names. One that cannot be read stays where it is.

use std::path::{Path, PathBuf};

use super::syntax::{self, DEEPEST};
use crate::config::Source;
use crate::import::budget::WordCount;
use crate::import::node::Node;

const MAX_FILES: usize = 10_000;
const MAX_TEXT_SIZE: usize = 32 << 20;

/// Whether a folder is that of nginx's main file, where relative paths start.
#[derive(PartialEq)]
pub enum Base {
    Known,
    Guessed,
}

pub struct Includes<'a> {
    folder: Option<&'a Path>,
    base: Base,
    files: usize,
    bytes: usize,
    words: WordCount,
    /// Blocks and files that are open.
    depth: usize,
}

impl<'a> Includes<'a> {
    pub fn new(folder: Option<&'a Path>, base: Base, words: WordCount) -> Self {
        Self { folder, base, files: 0, bytes: 0, words, depth: 0 }
    }

    /// Blocks named in `skipped` stay as they are.
    pub fn expand(&mut self, directives: Vec<Node>, skipped: &[&str]) -> Result<Vec<Node>, String> {
        let mut expanded = Vec::new();
        for mut directive in directives {
            if directive.is_among(skipped) {
                expanded.push(directive);
                continue;
            }
            self.depth += 1;
            if self.depth > DEEPEST {
                let message = format!(
                    "nested deeper than the limit of {DEEPEST}; does a file include itself?"
                );
                return Err(directive.fault(message));
            }
            let is_include = directive.name == "include"
                && directive.args.len() == 1
                && directive.block.is_empty();
            let files = if is_include { self.read(&directive)? } else { None };
            match files {
                Some(files) => {
                    for file in files {
                        let included = syntax::parse(&file, &mut self.words)?;
                        expanded.extend(self.expand(included, skipped)?);
                    }
                }
                None => {
                    directive.block = self.expand(std::mem::take(&mut directive.block), &[])?;
                    expanded.push(directive);
                }
            }
            self.depth -= 1;
        }
        Ok(expanded)
    }

    /// `None` if a file, or the folder of a pattern, cannot be read.
    fn read(&mut self, include: &Node) -> Result<Option<Vec<Source>>, String> {
        let Some(paths) = self.paths(include.peek(0)) else { return Ok(None) };
        let mut sources = Vec::new();
        for path in paths {
            let Ok(source) = Source::read(&path) else { return Ok(None) };
            self.files += 1;
            self.bytes += source.text().len();
            if self.files > MAX_FILES || self.bytes > MAX_TEXT_SIZE {
                let limit = format!("{MAX_FILES} files or {} MiB", MAX_TEXT_SIZE >> 20);
                return Err(include.fault(format!("the included files pass the limit of {limit}")));
            }
            sources.push(source);
        }
        Ok(Some(sources))
    }

    fn paths(&self, pattern: &str) -> Option<Vec<PathBuf>> {
        let folder = self.folder?;
        let Some(wildcard) = pattern.find(['*', '?', '[']) else {
            return Some(vec![folder.join(pattern)]);
        };
        // The C library reads escapes and named classes, which `glob` would take for letters.
        if pattern.contains('\\')
            || ["[:", "[.", "[="].iter().any(|it| pattern[wildcard + 1..].contains(it))
        {
            return None;
        }
        // nginx lets a pattern match nothing. A missing folder, though, suggests that the file was
        // copied from another machine, and that its rules were left behind.
        let fixed = pattern[..wildcard].rfind('/').map_or("", |slash| &pattern[..=slash]);
        Path::new(".").join(folder).join(fixed).read_dir().ok()?;
        let is_anchored = self.base == Base::Known || pattern.starts_with('/');
        let escaped = glob::Pattern::escape(folder.to_str()?);
        let pattern = Path::new(&escaped).join(pattern.replace("**", "*").replace("[^", "[!"));
        let options =
            glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let found = glob::glob_with(pattern.to_str()?, options).ok()?;
        let found: Vec<_> = found.take(MAX_FILES + 1).map(Result::ok).collect::<Option<_>>()?;
        // So does no match in a folder that is only a guess.
        (is_anchored || !found.is_empty()).then_some(found)
    }
}
