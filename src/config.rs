//! The configuration: text in, a validated [`Config`] or located problems out.
//!
//! The comments on the settings' fields are shown to users, through the JSON Schema.

mod address;
mod alpn;
mod certificates;
mod deserialize;
mod evenness;
mod files;
mod health_check;
mod hints;
mod listener;
pub mod loops;
pub mod passwords;
mod pattern;
mod pool;
mod problem;
mod quantity;
mod rejection;
mod removed;
mod source;
mod store;
mod tls;
mod tree;
mod udp;
mod udp_defaults;
mod validate;
mod value;
mod words;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use schemars::JsonSchema;
use serde::Deserialize;

pub use address::{
    Address, Endpoint, Host, Listen, Nameserver, Network, ServerName, SourceAddress,
};
pub use certificates::Renewal;
use certificates::{Certificates, Missing};
pub use files::{Files, Stat};
pub use health_check::{HealthCheck, HttpCheck, MysqlCheck, PostgresCheck, Step};
pub use listener::{Keepalive, Key, Listener, OnMissing};
pub use pool::{Backend, Eject, OnDown, Pool, Queue, WhenAllDown};
pub use problem::Problem;
use quantity::{Delay, Number};
pub use quantity::{Rate, Seconds, Size, Workers};
pub use rejection::Problems;
pub use source::Source;
pub use store::{RedisServer, RedisUrl, Store};
pub use tls::BackendTls;
use tree::Tree;
pub use udp::Protocol;
pub use validate::MAX_POINTS;
use value::Off;
pub use words::{AccessLog, Name};

/// The configuration file of ringway.
#[derive(Debug, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
#[schemars(title = "ringway", extend("patternProperties" = {"^x-": {}}))]
pub struct Config {
    /// Threads that carry connections. A reload cannot change it; an upgrade does.
    pub workers: Workers,
    /// Reload when this file changes.
    pub watch: bool,
    /// How long a graceful stop waits for connections to end.
    pub shutdown_timeout: Delay,
    /// Where to serve the status page, /status.json, /metrics and /healthz.
    pub status_listen: Off<Listen>,
    pub log: Log,
    /// A Redis server through which instances share their sticky routes and drains.
    pub store: Off<Arc<Store>>,
    /// Where clients connect, by name.
    pub listeners: BTreeMap<Name, Arc<Listener>>,
    /// Groups of backends, by name.
    pub pools: BTreeMap<Name, Arc<Pool>>,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            workers: Workers::Auto,
            watch: true,
            shutdown_timeout: Delay::seconds(30),
            status_listen: Off(None),
            log: Log::default(),
            store: Off(None),
            listeners: BTreeMap::new(),
            pools: BTreeMap::new(),
        }
    }
}

/// What is logged, and how.
#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Log {
    pub level: Level,
    pub format: Format,
    /// Where to write a line for each connection.
    pub access: Off<AccessLog>,
    /// How many bytes of a first-line, MQTT or HTTP key the access log shows; off leaves out every key.
    pub keys: Off<Number<1, 256>>,
}

impl Default for Log {
    fn default() -> Self {
        let keys = Off(Some(Number(12)));
        Self { level: Level::Info, format: Format::Text, access: Off(None), keys }
    }
}

/// The least severe messages that are logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
    Trace,
}

/// The form of log lines.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Format {
    Text,
    Json,
}

/// A valid configuration, with the text that it came from.
pub struct Loaded {
    pub config: Config,
    pub source: Source,
    pub warnings: Vec<Problem>,
    pub certificates: Certificates,
    /// After [`Config::renew`], the errors of the files whose old content still serves.
    pub stale_files: Option<String>,
}

/// A file that could be read, though it may have errors.
struct Draft {
    config: Config,
    source: Source,
    tree: Tree,
    problems: Vec<Problem>,
    certificates: Certificates,
}

impl Draft {
    fn read(source: Source) -> Result<Self, Problems> {
        let mut problems = Vec::new();
        let mut tree = Tree::read(source.text(), &mut problems);
        let config = match &mut tree {
            Some(tree) => deserialize::salvage::<Config>(tree, &mut problems),
            None => None,
        };
        if problems.iter().any(Problem::is_error)
            && let Some(foreign) = hints::for_file(source.text())
        {
            return Err(Problems::new(source, vec![foreign]));
        }
        let (Some(mut config), Some(tree)) = (config, tree) else {
            return Err(Problems::new(source, problems));
        };
        config.apply_udp_defaults(&tree);
        problems.extend(validate::config(&config, &tree));
        Ok(Self { config, source, tree, problems, certificates: Certificates::default() })
    }

    /// `file` is where the configuration is.
    fn read_certificates(&mut self, file: &Path, missing: Missing, renewal: Option<&Renewal>) {
        // A pipe is in no folder.
        let folder = file.parent().filter(|_| !file.starts_with("/dev")).unwrap_or(Path::new(""));
        let root = &mut validate::Scope::root(&self.tree, &mut self.problems);
        self.certificates = certificates::read(&self.config, folder, missing, renewal, root);
    }

    fn has_errors(&self) -> bool {
        self.problems.iter().any(Problem::is_error)
    }

    fn finish(self) -> Result<Loaded, Problems> {
        if self.has_errors() {
            let mut problems = Problems::new(self.source, self.problems);
            *problems.files = self.certificates.files;
            return Err(problems);
        }
        Ok(self.into_loaded())
    }

    fn into_loaded(self) -> Loaded {
        let Self { config, source, problems, certificates, .. } = self;
        Loaded { config, source, warnings: problems, certificates, stale_files: None }
    }
}

impl Config {
    /// Reads the text alone, and no file that it names.
    pub fn parse(source: Source) -> Result<Loaded, Problems> {
        Draft::read(source)?.finish()
    }

    /// Makes the text of `file` ready to run, with its certificates.
    pub fn load(source: Source, file: &Path) -> Result<Loaded, Problems> {
        let mut draft = Draft::read(source)?;
        if !draft.has_errors() {
            draft.read_certificates(file, Missing::Error, None);
            draft.config.compile_patterns();
        }
        draft.finish()
    }

    /// Loads the running text again, for the sake of its certificates. A file that has an error
    /// holds up no other: what was made of it before keeps serving.
    pub fn renew(source: Source, file: &Path, renewal: &Renewal) -> Result<Loaded, Problems> {
        let mut draft = Draft::read(source)?;
        if draft.has_errors() {
            return draft.finish();
        }
        draft.read_certificates(file, Missing::Error, Some(renewal));
        if !draft.certificates.is_complete {
            return draft.finish();
        }
        let errors: Vec<_> = draft.problems.extract_if(.., |problem| problem.is_error()).collect();
        let stale = (!errors.is_empty()).then(|| Problems::new(draft.source.clone(), errors));
        Ok(Loaded { stale_files: stale.as_ref().map(Problems::one_line), ..draft.into_loaded() })
    }

    /// Loads a text that ran before an upgrade, with whichever of its certificates are still there.
    pub fn revive(source: Source, file: &Path) -> Result<Loaded, Problems> {
        let mut draft = Draft::read(source)?;
        if draft.has_errors() {
            return draft.finish();
        }
        draft.read_certificates(file, Missing::Warning, None);
        draft.config.compile_patterns();
        draft.problems.clear();
        Ok(draft.into_loaded())
    }

    /// Like [`Config::load`], but only warns of a missing certificate; and it builds the rings, to
    /// warn of uneven ones.
    pub fn check(source: Source, file: &Path) -> Result<Loaded, Problems> {
        let mut draft = Draft::read(source)?;
        if !draft.has_errors() {
            draft.read_certificates(file, Missing::Warning, None);
            draft.problems.extend(evenness::warnings(&draft.config, &draft.tree));
        }
        draft.finish()
    }

    /// Leaves no pattern for a worker to compile when its first client comes.
    fn compile_patterns(&self) {
        for pattern in self.listeners.values().filter_map(|it| it.first_line.pattern.as_ref()) {
            pattern.regex();
        }
    }

    /// A listener that stands for all those of `pool`, if they make keys alike, and make them of
    /// addresses or server names.
    pub fn key_listener(&self, pool: &str) -> Option<&Listener> {
        let mut feeding = self.listeners.values().filter(|it| it.pools().any(|p| **p == *pool));
        let first =
            feeding.next().filter(|first| first.key.is_address() || first.key == Key::Sni)?;
        feeding.all(|other| other.key_rule() == first.key_rule()).then_some(first)
    }
}

impl Loaded {
    /// What runs before the first file does.
    pub fn empty() -> Self {
        Self {
            config: Config::default(),
            source: Source::new("", b""),
            warnings: Vec::new(),
            certificates: Certificates::default(),
            stale_files: None,
        }
    }

    /// A problem that was found later, such as a taken port, at the value that `path` leads to.
    pub fn problem_at(&self, path: &[&str], message: String) -> Problems {
        let tree = Tree::read(self.source.text(), &mut Vec::new());
        let span = tree.map(|tree| tree.span(path)).unwrap_or_default();
        Problems::new(self.source.clone(), vec![Problem::error(span, message)])
    }
}
