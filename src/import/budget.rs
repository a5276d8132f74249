//! Limits on the work of one import. A short file can refer to a long part of itself many times.

use std::cell::Cell;

use super::node::Node;
use crate::config::Problem;

/// Ten for each of the most backends that a configuration may have.
const MAX_WORDS: usize = 2_000_000;
/// A step is about the work of reading a byte, or of moving one item of a list.
const MAX_STEPS: usize = 100_000_000;

/// The steps for keeping a piece of text, besides its bytes.
pub const STEPS_TO_KEEP: usize = 32;
/// The steps for compiling a regular expression.
pub const STEPS_TO_COMPILE: usize = 2000;

/// How many words have been parsed, in all files.
#[derive(Default)]
pub struct WordCount(usize);

impl WordCount {
    /// Counts the word that starts at this offset.
    pub fn add(&mut self, offset: usize) -> Result<(), Problem> {
        self.0 += 1;
        if self.0 > MAX_WORDS {
            let message = format!("the words pass the limit of {MAX_WORDS}");
            return Err(Problem::error(offset..offset + 1, message));
        }
        Ok(())
    }
}

/// Once it has run out, the import is refused. So whoever is denied steps may give up without a note.
#[derive(Default)]
pub struct Budget {
    spent: Cell<usize>,
}

impl Budget {
    pub fn spend(&self, steps: usize) -> Result<(), String> {
        self.spent.set(self.spent.get().saturating_add(steps));
        if self.spent.get() > MAX_STEPS {
            let message =
                "parts of the file are too long, or used too often, for one import; split the file";
            return Err(message.into());
        }
        Ok(())
    }

    /// For one reading of these directives, with their blocks.
    pub fn spend_on<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> Result<(), String> {
        for node in nodes {
            let args: usize = node.args.iter().map(|arg| arg.len() + 1).sum();
            self.spend(STEPS_TO_KEEP + node.name.len() + args)?;
            self.spend_on(&node.block)?;
        }
        Ok(())
    }

    /// Fails if it has run out, with an error at the block that was being read.
    pub fn check(&self, block: &Node) -> Result<(), String> {
        self.spend(0).map_err(|why| block.fault(why))
    }
}
