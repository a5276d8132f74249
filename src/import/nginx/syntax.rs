//! nginx's syntax: directives, blocks, quotes and comments.

use std::iter::Peekable;
use std::str::CharIndices;

use crate::config::{Problem, Source};
use crate::import::budget::WordCount;
use crate::import::node::Node;

pub const DEEPEST: usize = 32;
/// nginx itself takes none longer.
const MAX_WORD_LEN: usize = 4096;

/// The error is ready for a terminal.
pub fn parse(source: &Source, count: &mut WordCount) -> Result<Vec<Node>, String> {
    let mut parser = Parser { source, chars: source.text().char_indices().peekable(), count };
    parser.block(None, 0).map_err(|problem| problem.render(source))
}

struct Parser<'a> {
    source: &'a Source,
    chars: Peekable<CharIndices<'a>>,
    count: &'a mut WordCount,
}

impl Parser<'_> {
    /// Reads directives up to the `}` that matches `opened`, or to the end of the file.
    fn block(&mut self, opened: Option<usize>, depth: usize) -> Result<Vec<Node>, Problem> {
        let fault = |at: usize, message: &str| Problem::error(at..at + 1, message);
        let mut directives = Vec::new();
        let mut words = Vec::<String>::new();
        let mut span = 0..0;
        while let Some((at, c)) = self.chars.next() {
            match c {
                '#' => self.skip_comment(),
                _ if c.is_ascii_whitespace() => {}
                ';' | '{' if words.is_empty() => return Err(fault(at, "a directive has no name")),
                '{' if depth == DEEPEST => {
                    return Err(fault(
                        at,
                        &format!("blocks are nested deeper than the limit of {DEEPEST}"),
                    ));
                }
                ';' | '{' => {
                    let name = words.remove(0);
                    let block = match c {
                        '{' if name.ends_with("_by_lua_block") => {
                            self.skip_code(at)?;
                            Vec::new()
                        }
                        '{' => self.block(Some(at), depth + 1)?,
                        _ => Vec::new(),
                    };
                    let args = std::mem::take(&mut words);
                    let mut directive = Node::new(name, args, self.source, span.clone());
                    directive.block = block;
                    directives.push(directive);
                }
                '}' if !words.is_empty() => break,
                '}' if opened.is_some() => return Ok(directives),
                '}' => return Err(fault(at, "this `}` closes nothing")),
                _ => {
                    if words.is_empty() {
                        span.start = at;
                    }
                    self.count.add(at)?;
                    let word = self.word(at, c)?;
                    if word.len() > MAX_WORD_LEN {
                        let message = format!("this word passes the limit of {MAX_WORD_LEN} bytes");
                        return Err(fault(at, &message));
                    }
                    words.push(word);
                    span.end = self.chars.peek().map_or(self.source.text().len(), |(at, _)| *at);
                }
            }
        }
        match opened {
            _ if !words.is_empty() => Err(Problem::error(span, "this directive has no `;`")),
            Some(at) => Err(fault(at, "this `{` is never closed")),
            None => Ok(directives),
        }
    }

    fn word(&mut self, start: usize, first: char) -> Result<String, Problem> {
        let quote = Some(first).filter(|c| matches!(c, '"' | '\''));
        let mut word = String::new();
        let mut next = if quote.is_some() { self.next_char() } else { Some(first) };
        while let Some(c) = next {
            match c {
                _ if Some(c) == quote => return Ok(word),
                '\\' => match self.next_char() {
                    Some(c @ ('"' | '\'' | '\\')) => word.push(c),
                    Some('n') => word.push('\n'),
                    Some('r') => word.push('\r'),
                    Some('t') => word.push('\t'),
                    Some(other) => word.extend(['\\', other]),
                    None => word.push('\\'),
                },
                _ => word.push(c),
            }
            // `${name}` is a variable, not a block.
            let ends = |it: char| it.is_ascii_whitespace() || it == ';' || it == '{' && c != '$';
            next = self.chars.next_if(|(_, c)| quote.is_some() || !ends(*c)).map(|(_, c)| c);
        }
        if quote.is_some() {
            return Err(Problem::error(start..start + 1, "this quote is never closed"));
        }
        Ok(word)
    }

    fn next_char(&mut self) -> Option<char> {
        self.chars.next().map(|(_, c)| c)
    }

    fn skip_comment(&mut self) {
        while self.chars.next_if(|(_, c)| *c != '\n').is_some() {}
    }

    /// Lua has a syntax of its own, of which only the braces matter here.
    fn skip_code(&mut self, opened: usize) -> Result<(), Problem> {
        let mut depth = 1;
        while depth > 0 {
            match self.next_char() {
                Some('{') => depth += 1,
                Some('}') => depth -= 1,
                Some(_) => {}
                None => return Err(Problem::error(opened..opened + 1, "this `{` is never closed")),
            }
        }
        Ok(())
    }
}
