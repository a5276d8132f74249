//! The bytes that the old process goes on carrying after its counters have been handed over.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::pool::{Backend, BackendName};
use crate::proxy::Listener;
use crate::traffic::Bytes;

/// Bytes that the new process has not been told of.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Carried {
    Listener { name: Arc<str>, bytes: Bytes },
    Backend { pool: Arc<str>, backend: BackendName, bytes: Bytes },
}

pub enum Counter {
    Listener(Arc<Listener>),
    Backend { pool: Arc<str>, backend: Arc<Backend> },
}

/// Counters, each with how much of it the new process knows.
#[derive(Default)]
pub struct Reported(Vec<Entry>);

struct Entry {
    counter: Counter,
    known: Bytes,
}

impl Reported {
    pub fn add(&mut self, counter: Counter, known: Bytes) {
        self.0.push(Entry { counter, known });
    }

    pub fn take_unreported(&mut self) -> Vec<Carried> {
        let mut news = Vec::new();
        for Entry { counter, known } in &mut self.0 {
            let total = match counter {
                Counter::Listener(listener) => listener.traffic.read(),
                Counter::Backend { backend, .. } => backend.traffic.read(),
            };
            if total == *known {
                continue;
            }
            let bytes = total - *known;
            *known = total;
            news.push(match counter {
                Counter::Listener(listener) => {
                    Carried::Listener { name: listener.name.clone(), bytes }
                }
                Counter::Backend { pool, backend } => Carried::Backend {
                    pool: pool.clone(),
                    backend: BackendName::of(backend),
                    bytes,
                },
            });
        }
        news
    }
}
