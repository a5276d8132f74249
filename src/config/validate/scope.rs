//! Reporting problems at their place in the file.

use std::ops::Range;

use crate::config::Problem;
use crate::config::deserialize::is_off;
use crate::config::problem::MAX_PROBLEMS;
use crate::config::tree::Tree;

/// Collects the problems under one path of the tree.
pub struct Scope<'a> {
    tree: &'a Tree,
    path: Vec<&'a str>,
    problems: &'a mut Vec<Problem>,
}

impl<'a> Scope<'a> {
    pub fn root(tree: &'a Tree, problems: &'a mut Vec<Problem>) -> Self {
        Self { tree, path: Vec::new(), problems }
    }
}

impl Scope<'_> {
    /// Whether another problem would be shown.
    pub fn has_room(&self) -> bool {
        self.problems.len() < MAX_PROBLEMS
    }

    /// Whether a faulty entry was taken out of this section at the top of the file.
    pub fn is_section_damaged(&self, section: &str) -> bool {
        self.tree.is_damaged(&[section])
    }

    fn full<'a>(&'a self, path: &[&'a str]) -> Vec<&'a str> {
        [&self.path, path].concat()
    }

    /// Finding a place takes a search, so a flood of problems is cut off before that.
    fn report(&mut self, problem: impl FnOnce(&Self) -> Problem) {
        if self.has_room() {
            let problem = problem(self);
            self.problems.push(problem);
        }
    }

    fn key(&self, path: &[&str]) -> Range<usize> {
        self.tree.key_span(&self.full(path))
    }

    fn value(&self, path: &[&str]) -> Range<usize> {
        self.tree.span(&self.full(path))
    }

    pub fn error(&mut self, path: &[&str], message: impl Into<String>, help: impl Into<String>) {
        self.report(|scope| Problem::error(scope.key(path), message).help(help));
    }

    pub fn bad_value(&mut self, path: &[&str], message: String, help: impl Into<String>) {
        self.report(|scope| Problem::error(scope.value(path), message).help(help));
    }

    /// Something is absent, unless that is because a faulty entry was taken out.
    pub fn missing(&mut self, key: &str, message: String, help: &str) {
        if self.has_room() && !self.is_damaged(&[key]) {
            self.error(&[key], message, help);
        }
    }

    pub fn warn(&mut self, path: &[&str], message: impl Into<String>, help: &str) {
        if self.problems.len() < MAX_PROBLEMS / 2 {
            self.report(|scope| Problem::warning(scope.key(path), message).help(help));
        }
    }

    pub fn no_effect(&mut self, key: &str, why: &str) {
        self.warn(&[key], format!("`{key}` has no effect {why}"), "remove it");
    }

    /// Whether the file gives this setting, if only its default.
    pub fn has(&self, path: &[&str]) -> bool {
        self.tree.has(&self.full(path))
    }

    /// Whether the file has this key, even with no value.
    pub fn mentions(&self, path: &[&str]) -> bool {
        self.tree.mentions(&self.full(path))
    }

    /// Whether the file gives this setting, as anything but `off`.
    pub fn is_on(&self, path: &[&str]) -> bool {
        self.tree.get(&self.full(path)).is_some_and(|node| !is_off(node))
    }

    pub fn is_damaged(&self, path: &[&str]) -> bool {
        self.tree.is_damaged(&self.full(path))
    }

    pub fn enter<'a>(&'a mut self, path: &[&'a str]) -> Scope<'a> {
        Scope { tree: self.tree, path: [&self.path, path].concat(), problems: self.problems }
    }
}
