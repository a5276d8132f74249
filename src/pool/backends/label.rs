//! What a route calls a backend.

use std::ops::Deref;
use std::sync::Arc;

/// Unique in a pool, and the same however many addresses the backend's entry has. It is one
/// pointer wide, since each of a million routes has one.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Label(Arc<Arc<str>>);

impl Label {
    pub fn new(text: impl Into<Arc<str>>) -> Self {
        Self(Arc::new(text.into()))
    }

    pub fn text(&self) -> &Arc<str> {
        &self.0
    }

    pub fn is_only_copy(&self) -> bool {
        Arc::strong_count(&self.0) == 1
    }
}

impl Deref for Label {
    type Target = str;

    fn deref(&self) -> &str {
        &self.0
    }
}
