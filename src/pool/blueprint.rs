//! A pool's settings with its layouts built: the slow part of a change, done before it applies.

use std::sync::Arc;

use crate::config::{self, Backend};
use crate::placement::{Layout, Member};

#[derive(Clone)]
pub struct Blueprint {
    pub settings: Arc<config::Pool>,
    /// Of the primaries and of the backups; `None` if the algorithm does not hash.
    pub(super) layouts: [Option<Arc<Layout>>; 2],
}

impl Blueprint {
    /// A layout of `previous` is kept if its members did not change.
    pub fn new(settings: Arc<config::Pool>, previous: Option<&Self>) -> Self {
        let (algorithm, points) = (settings.algorithm, settings.virtual_nodes());
        let layout = |tier: usize, members: Vec<Member>| {
            let kept = previous.and_then(|previous| previous.layouts[tier].clone());
            kept.filter(|layout| layout.is(algorithm, points, &members))
                .or_else(|| Layout::new(algorithm, points, members).map(Arc::new))
        };
        let layouts = [
            layout(0, settings.members()),
            layout(1, settings.backups().map(Backend::member).collect()),
        ];
        Self { settings, layouts }
    }

    /// A key's backend by the file alone, which knows of `down: true` but not of health or load.
    pub fn router(&self) -> impl Fn(&[u8]) -> Option<Arc<str>> + use<> {
        let backups = self.settings.backups().map(|backend| !backend.down).collect();
        let (layouts, enabled) = (self.layouts.clone(), [self.settings.enabled(), backups]);
        move |key| {
            layouts.iter().flatten().zip(&enabled).find_map(|(layout, enabled)| {
                let member = layout.find(layout.locate(key), |member| enabled[member])?;
                Some(layout.members()[member].name.clone())
            })
        }
    }

    /// The layout of the primary backends.
    pub fn layout(&self) -> Option<&Arc<Layout>> {
        self.layouts[0].as_ref()
    }
}
