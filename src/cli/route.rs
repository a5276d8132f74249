//! `ringway route`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStringExt;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::{Paths, choose_pool, load};
use crate::config::{Config, Key, Listener, Name};
use crate::control::admin::{Client, Request};
use crate::pool::PoolSpec;
use crate::text::{self, Escaped, quoted, suggest};

/// The longest key that a listener can read.
const MAX_KEY_LEN: usize = 1 << 20;
/// In JSON, this many bytes of keys fill half an admin request.
const BATCH_BYTES: usize = 1 << 17;
/// UTF-16 input is decoded as a whole.
const MAX_UTF16_SIZE: usize = 256 << 20;
const DOS_END_OF_FILE: u8 = 0x1A;

#[derive(clap::Args)]
pub struct Args {
    /// It may be left out where there is one
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Make keys of addresses, server names and first lines as this listener does
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// Ask the running balancer, which knows health, drains and sticky keys
    #[arg(long)]
    live: bool,
    /// With none, one is read from each line of standard input
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

pub fn run(paths: &Paths, args: Args) -> Result<()> {
    let loaded = if args.live { paths.running()? } else { load(&paths.file())? };
    let config = &loaded.config;
    let listener = match &args.listener {
        Some(name) => Some(find_listener(config, name)?),
        None => None,
    };
    let mut router = Router {
        config,
        listener,
        pool: args.pool.as_deref(),
        live: args.live.then(|| paths.client()),
        placements: BTreeMap::new(),
        tally: Tally::default(),
    };
    // A wrong pool is reported before anyone types a key.
    if router.sni_listener().is_none() {
        router.backends(router.pool_of(b""), &[])?;
    }
    if args.keys.is_empty() {
        read_keys(|keys| router.print(&keys))?;
    } else {
        let keys: Vec<_> = args.keys.into_iter().map(OsString::into_vec).collect();
        router.print(&keys)?;
    }
    router.tally.conclude()
}

fn find_listener<'a>(config: &'a Config, name: &str) -> Result<&'a Listener> {
    let listener = config.listeners.get(name).with_context(|| {
        let known = config.listeners.keys().map(|name| &**name);
        format!("unknown listener {}; {}", quoted(name), suggest(name, known))
    })?;
    Ok(listener)
}

/// Gives the name of a key's backend.
type Placement = Box<dyn Fn(&[u8]) -> Option<Arc<str>>>;

struct Router<'a> {
    config: &'a Config,
    /// The listener and the pool that the command line names.
    listener: Option<&'a Listener>,
    pool: Option<&'a str>,
    /// The balancer to ask, in place of `placements`.
    live: Option<Client>,
    /// Each is built when its pool gets its first key.
    placements: BTreeMap<&'a Name, Placement>,
    tally: Tally,
}

impl<'a> Router<'a> {
    /// Where the key is a server name, it also chooses the pool.
    fn sni_listener(&self) -> Option<&'a Listener> {
        self.listener.filter(|listener| listener.key == Key::Sni && self.pool.is_none())
    }

    fn pool_of(&self, typed: &[u8]) -> Option<&'a str> {
        let Some(listener) = self.sni_listener() else {
            return self.pool.or(self.listener.and_then(|listener| listener.pool.as_deref()));
        };
        let key = listener.typed_key(typed);
        listener.pool_for(str::from_utf8(&key).ok()).map(|name| &**name)
    }

    /// A line for each key: its backend's name, or nothing.
    fn backends(&mut self, pool: Option<&str>, typed: &[Vec<u8>]) -> Result<String> {
        let (name, pool) = choose_pool(self.config, pool)?;
        let algorithm = pool.algorithm;
        let shown = quoted(name);
        ensure!(
            algorithm.has_order(),
            "pool {shown} uses `{algorithm}`, which does not place by key"
        );
        let keys = match self.listener.or_else(|| self.config.key_listener(name)) {
            Some(listener) => typed.iter().map(|key| listener.typed_key(key)).collect(),
            None => typed.to_vec(),
        };
        if let Some(client) = &self.live {
            return client.fetch(&Request::Route { pool: name.to_string(), keys });
        }
        let build = || Box::new(PoolSpec::new(pool.clone(), None).router()) as Placement;
        let place = self.placements.entry(name).or_insert_with(build);
        Ok(keys.iter().map(|key| format!("{}\n", place(key).unwrap_or_default())).collect())
    }

    fn print(&mut self, typed: &[Vec<u8>]) -> Result<()> {
        let mut output = BufWriter::new(io::stdout().lock());
        let runs: Vec<_> = typed.chunk_by(|a, b| self.pool_of(a) == self.pool_of(b)).collect();
        for keys in runs {
            let backends = match self.pool_of(&keys[0]) {
                None if self.sni_listener().is_some() => "\n".repeat(keys.len()),
                pool => self.backends(pool, keys)?,
            };
            for (key, backend) in keys.iter().zip(backends.lines()) {
                self.tally.count(key, backend);
                let backend = if backend.is_empty() { "-" } else { backend };
                writeln!(output, "{}\t{backend}", Escaped(key))?;
            }
        }
        Ok(output.flush()?)
    }
}

/// Counts of keys.
#[derive(Default)]
struct Tally {
    total: usize,
    unplaced: usize,
    not_utf8: usize,
}

impl Tally {
    fn count(&mut self, key: &[u8], backend: &str) {
        self.total += 1;
        self.unplaced += usize::from(backend.is_empty());
        self.not_utf8 += usize::from(str::from_utf8(key).is_err());
    }

    fn conclude(self) -> Result<()> {
        if self.not_utf8 > 0 {
            let keys = text::count(self.not_utf8, "key");
            writeln!(
                io::stderr(),
                "warning: {keys} not in UTF-8, hashed byte for byte; is the input in the clients' encoding?"
            )?;
        }
        ensure!(self.total > 0, "there is no key on the command line or on standard input");
        ensure!(self.unplaced == 0, "no backend can take {}", text::count(self.unplaced, "key"));
        Ok(())
    }
}

/// Hands on keys in batches, and whenever the input pauses, so that a person can type them.
fn read_keys(mut answer: impl FnMut(Vec<Vec<u8>>) -> Result<()>) -> Result<()> {
    let mut stdin = io::stdin().lock();
    if stdin.is_terminal() {
        writeln!(io::stderr(), "Type a key on each line, and Ctrl-D to end.")?;
    }
    let source: Box<dyn Read> = if text::is_wide(stdin.fill_buf()?) {
        let mut bytes = Vec::new();
        let length = stdin.take(MAX_UTF16_SIZE as u64).read_to_end(&mut bytes)?;
        ensure!(length < MAX_UTF16_SIZE, "so much input must be UTF-8");
        Box::new(io::Cursor::new(text::decode(&bytes)))
    } else {
        Box::new(stdin)
    };
    let mut input = BufReader::with_capacity(BATCH_BYTES, source);
    let mut batch = Vec::new();
    let mut size = 0;
    loop {
        let mut line = Vec::new();
        let length = input.by_ref().take(MAX_KEY_LEN as u64).read_until(b'\n', &mut line)?;
        ensure!(length < MAX_KEY_LEN, "a line is longer than the limit of 1 MiB");
        // Files that were joined have a byte-order mark in the middle; old Macs end lines with CR.
        let line = line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line);
        for key in line.split(|byte| *byte == b'\r').map(<[u8]>::trim_ascii) {
            if !matches!(key, [] | [DOS_END_OF_FILE]) {
                batch.push(key.to_vec());
            }
        }
        size += length;
        if !batch.is_empty() && (input.buffer().is_empty() || size >= BATCH_BYTES) {
            answer(std::mem::take(&mut batch))?;
            size = 0;
        }
        if length == 0 {
            return Ok(());
        }
    }
}
