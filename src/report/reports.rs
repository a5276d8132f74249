//! Reports on the running balancer. They are made on threads of their own, so no change waits for
//! one, and each kind that can take seconds has its own, so no status waits for those.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, OnceLock, Weak};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use serde_json::json;

use super::thread::ReportThread;
use super::{Plan, Shared, Status, Version, metrics};
use crate::clock::Time;
use crate::placement::{Layout, Spread};
use crate::pool::Pool;

/// More arcs than this are thinner than a pixel.
const MAX_ARCS: usize = 2000;

/// A way to print the [`Status`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Format {
    Table,
    Json,
    PrettyJson,
    Metrics,
}

/// One printing of the status, which all who asked before it began share.
type Printing = OnceLock<Option<String>>;

pub struct Reports {
    running: Shared,
    status_thread: ReportThread,
    ring_thread: ReportThread,
    plan_thread: ReportThread,
    /// Those that have not begun. Nobody joins one later, so a status is never older than its request.
    next_printings: Mutex<HashMap<Format, Weak<Printing>>>,
    /// By the pool's name.
    rings: Mutex<HashMap<Arc<str>, CachedRing>>,
}

/// It holds for as long as the layout does, and the same members serve.
struct CachedRing {
    layout: Weak<Layout>,
    usable: Vec<bool>,
    json: String,
}

impl Reports {
    pub fn start(running: Shared) -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self {
            running,
            status_thread: ReportThread::start("report-status")?,
            ring_thread: ReportThread::start("report-ring")?,
            plan_thread: ReportThread::start("report-plan")?,
            next_printings: Mutex::default(),
            rings: Mutex::default(),
        }))
    }

    pub async fn status(self: &Arc<Self>, format: Format) -> Result<String> {
        let printing = self.next_printing(format);
        let reports = self.clone();
        let print = move || printing.get_or_init(|| reports.print_status(format)).clone();
        self.status_thread.run(print).await?.context("cannot print the status")
    }

    fn next_printing(&self, format: Format) -> Arc<Printing> {
        let mut next = self.next_printings.lock();
        let printing = next.get(&format).and_then(Weak::upgrade).unwrap_or_default();
        next.insert(format, Arc::downgrade(&printing));
        printing
    }

    fn print_status(&self, format: Format) -> Option<String> {
        self.next_printings.lock().remove(&format);
        let status = Status::of(&self.running.load_full());
        match format {
            Format::Table => Some(status.to_string()),
            Format::Json => serde_json::to_string(&status).ok(),
            Format::PrettyJson => serde_json::to_string_pretty(&status).ok().map(|it| it + "\n"),
            Format::Metrics => metrics::render(status).ok(),
        }
    }

    /// The backend that each key would get now, load aside.
    pub async fn routes(
        &self,
        pool: Arc<Pool>,
        keys: Vec<Vec<u8>>,
    ) -> Result<Vec<Option<Arc<str>>>> {
        let route = move || keys.iter().map(|key| pool.route(key, Time::now())).collect();
        Ok(self.status_thread.run(route).await?)
    }

    pub async fn plan(&self, old: Version, new: Version) -> Result<Plan> {
        Ok(self.plan_thread.run(move || Plan::between(&old, &new)).await?)
    }

    /// What the page draws, as JSON.
    pub async fn ring(self: &Arc<Self>, pool: Arc<Pool>) -> Result<String> {
        if let Some(json) = self.cached_ring(&pool) {
            return Ok(json);
        }
        let reports = self.clone();
        // Whoever was ahead in the queue may have asked for the same.
        let survey = move || reports.cached_ring(&pool).or_else(|| reports.survey_ring(pool));
        self.ring_thread.run(survey).await?.context("the pool has no ring")
    }

    fn cached_ring(&self, pool: &Pool) -> Option<String> {
        let (layout, usable) = pool.live_layout()?;
        let rings = self.rings.lock();
        let ring = rings.get(pool.name())?;
        let is_current = ring.layout.as_ptr() == Arc::as_ptr(&layout) && ring.usable == usable;
        is_current.then(|| ring.json.clone())
    }

    fn survey_ring(&self, pool: Arc<Pool>) -> Option<String> {
        let name = pool.name().clone();
        let (layout, usable) = pool.live_layout()?;
        // A pool that is removed meanwhile is not kept alive.
        drop(pool);

        let names: Vec<_> = layout.members().iter().map(|member| &member.name).collect();
        let arcs = Spread::arcs(&layout, MAX_ARCS, |member| usable[member]);
        let shares = Spread::of(&layout, |member| usable[member]).shares;
        let json = json!({"names": names, "shares": shares, "arcs": arcs}).to_string();

        let mut rings = self.rings.lock();
        rings.retain(|_, ring| ring.layout.strong_count() > 0);
        rings.insert(
            name,
            CachedRing { layout: Arc::downgrade(&layout), usable, json: json.clone() },
        );
        Some(json)
    }
}
