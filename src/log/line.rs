//! One log line, as `name=value` text or as JSON. Whatever a value holds, it stays one value.

use std::fmt::{Display, Write};
use std::time::SystemTime;

use crate::text::{self, Escaped};

pub struct Line {
    text: String,
    json: bool,
}

impl Line {
    pub fn new(json: bool) -> Self {
        Self { text: String::with_capacity(256), json }
    }

    pub fn time(&mut self) {
        self.head("time", humantime::format_rfc3339_millis(SystemTime::now()));
    }

    /// A value that text shows without its name.
    pub fn head(&mut self, name: &str, value: impl Display) {
        if self.json {
            return self.text(name, value);
        }
        self.separate();
        self.write(Escaped(value.to_string().as_bytes()));
    }

    pub fn text(&mut self, name: &str, value: impl Display) {
        self.name(name);
        let value = value.to_string();
        let is_plain = |c: char| c.is_ascii_graphic() && !matches!(c, '"' | '\\' | '=');
        if !self.json && !value.is_empty() && value.chars().all(is_plain) {
            return self.text.push_str(&value);
        }
        self.text.push('"');
        for c in value.chars() {
            match c {
                '"' | '\\' => self.text.extend(['\\', c]),
                '\n' => self.text.push_str("\\n"),
                _ if text::is_unsafe(c) => self.write(format_args!("\\u{:04x}", u32::from(c))),
                _ => self.text.push(c),
            }
        }
        self.text.push('"');
    }

    pub fn number(&mut self, name: &str, value: impl Display) {
        self.name(name);
        self.write(value);
    }

    /// The line with its newline.
    pub fn finish(self) -> String {
        self.text + if self.json { "}\n" } else { "\n" }
    }

    fn name(&mut self, name: &str) {
        self.separate();
        match self.json {
            true => self.text.extend(["\"", name, "\":"]),
            false => self.text.extend([name, "="]),
        }
    }

    fn separate(&mut self) {
        match (self.text.is_empty(), self.json) {
            (true, true) => self.text.push('{'),
            (true, false) => {}
            (false, true) => self.text.push(','),
            (false, false) => self.text.push(' '),
        }
    }

    fn write(&mut self, value: impl Display) {
        write!(self.text, "{value}").expect("a string takes any write");
    }
}
