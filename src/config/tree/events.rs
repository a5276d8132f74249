//! The events of libyaml, each with its tag and its place in the text.
//!
//! Its serde front end tells neither. The parsers with a safe interface either refuse indentation
//! that libyaml takes, or panic on a text that ends too soon.

#![allow(unsafe_code)]

use std::ffi::{CStr, c_char};
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ops::Range;

use libyaml_rs as libyaml;
use smol_str::SmolStr;

pub struct Event {
    pub kind: EventKind,
    /// It begins with the anchor and the tag, if there are any.
    pub span: Range<usize>,
    pub anchor: Option<SmolStr>,
    /// In full: `!!binary` is `tag:yaml.org,2002:binary`.
    pub tag: Option<SmolStr>,
}

pub enum EventKind {
    DocumentStart,
    Scalar {
        text: SmolStr,
        /// It has no quotes, and is no block.
        is_plain: bool,
    },
    Alias(SmolStr),
    ListStart,
    MapStart,
    /// Of a list or a map.
    End,
    /// The stream's start, or a document's end.
    Other,
}

pub struct SyntaxError {
    pub message: String,
    pub at: usize,
}

pub struct Parser<'text> {
    /// It points to itself, so it must not move.
    state: *mut libyaml::yaml_parser_t,
    text: PhantomData<&'text str>,
}

impl<'text> Parser<'text> {
    pub fn new(text: &'text str) -> Self {
        let state = Box::into_raw(Box::<libyaml::yaml_parser_t>::new_uninit()).cast();
        // SAFETY: The first call fills in the state. It could fail only for lack of memory, which
        // ends the process instead. `text` outlives the state, which keeps a pointer to it.
        unsafe {
            let _ = libyaml::yaml_parser_initialize(state);
            libyaml::yaml_parser_set_encoding(state, libyaml::YAML_UTF8_ENCODING);
            libyaml::yaml_parser_set_input_string(state, text.as_ptr(), text.len() as u64);
        }
        Self { state, text: PhantomData }
    }

    /// `None` at the end of the text, and after an error.
    pub fn next_event(&mut self) -> Result<Option<Event>, SyntaxError> {
        let mut event = MaybeUninit::uninit();
        // SAFETY: A call that succeeds has filled in the event, which is copied and then freed.
        unsafe {
            if libyaml::yaml_parser_parse(self.state, event.as_mut_ptr()).fail {
                return Err(self.error());
            }
            let copy = copy_event(event.assume_init_ref());
            libyaml::yaml_event_delete(event.as_mut_ptr());
            Ok(copy)
        }
    }

    fn error(&self) -> SyntaxError {
        // SAFETY: The state was filled in by `new`, and its two messages are null or constants.
        let (state, problem, context) = unsafe {
            let state = &*self.state;
            (state, copy_string(state.problem.cast()), copy_string(state.context.cast()))
        };
        let mut message = problem.unwrap_or_default().to_string();
        if state.error == libyaml::YAML_READER_ERROR {
            return SyntaxError { message, at: state.problem_offset as usize };
        }
        if let Some(context) = context {
            message += &format!(", {context}");
            let began = state.context_mark;
            if began.index != 0 && began.index != state.problem_mark.index {
                message += &format!(" at line {} column {}", began.line + 1, began.column + 1);
            }
        }
        SyntaxError { message, at: state.problem_mark.index as usize }
    }
}

impl Drop for Parser<'_> {
    fn drop(&mut self) {
        // SAFETY: `new` took the state out of a box and filled it in, and nothing uses it later.
        unsafe {
            libyaml::yaml_parser_delete(self.state);
            drop(Box::from_raw(self.state));
        }
    }
}

/// # Safety
///
/// `event` must be as the parser made it, and not yet freed.
unsafe fn copy_event(event: &libyaml::yaml_event_t) -> Option<Event> {
    let none = std::ptr::null_mut();
    // SAFETY: The event's type says which member of its union is set.
    unsafe {
        let (kind, anchor, tag) = match event.type_ {
            libyaml::YAML_STREAM_END_EVENT | libyaml::YAML_NO_EVENT => return None,
            libyaml::YAML_DOCUMENT_START_EVENT => (EventKind::DocumentStart, none, none),
            libyaml::YAML_SCALAR_EVENT => {
                let scalar = event.data.scalar;
                let bytes = std::slice::from_raw_parts(scalar.value, scalar.length as usize);
                let text = String::from_utf8_lossy(bytes).into();
                let is_plain = scalar.style == libyaml::YAML_PLAIN_SCALAR_STYLE;
                (EventKind::Scalar { text, is_plain }, scalar.anchor, scalar.tag)
            }
            libyaml::YAML_ALIAS_EVENT => {
                let name = copy_string(event.data.alias.anchor.cast()).unwrap_or_default();
                (EventKind::Alias(name), none, none)
            }
            libyaml::YAML_SEQUENCE_START_EVENT => {
                let list = event.data.sequence_start;
                (EventKind::ListStart, list.anchor, list.tag)
            }
            libyaml::YAML_MAPPING_START_EVENT => {
                let map = event.data.mapping_start;
                (EventKind::MapStart, map.anchor, map.tag)
            }
            libyaml::YAML_SEQUENCE_END_EVENT | libyaml::YAML_MAPPING_END_EVENT => {
                (EventKind::End, none, none)
            }
            _ => (EventKind::Other, none, none),
        };
        let span = event.start_mark.index as usize..event.end_mark.index as usize;
        Some(Event { kind, span, anchor: copy_string(anchor.cast()), tag: copy_string(tag.cast()) })
    }
}

/// # Safety
///
/// `string` must be null, or end with a NUL.
unsafe fn copy_string(string: *const c_char) -> Option<SmolStr> {
    // SAFETY: The caller has promised that.
    (!string.is_null()).then(|| unsafe { CStr::from_ptr(string) }.to_string_lossy().into())
}
