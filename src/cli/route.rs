//! `ringway route`.

use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};

use super::{Places, choose_pool, load};
use crate::config::{self, Backend, Listener};
use crate::control::admin::Request;
use crate::placement::Layout;
use crate::text::{self, Escaped, quoted, suggest};

/// The longest first line that a listener can read.
const LONGEST_KEY: usize = 1 << 20;
/// In JSON, this many bytes of keys fill half an admin request.
const BATCH_BYTES: usize = 1 << 17;
/// UTF-16 input is decoded as a whole.
const LARGEST_WIDE_INPUT: usize = 256 << 20;

#[derive(clap::Args)]
pub struct Args {
    /// It may be left out where there is one
    #[arg(long, value_name = "NAME")]
    pool: Option<String>,
    /// Make keys of addresses and server names as this listener does
    #[arg(long, value_name = "NAME")]
    listener: Option<String>,
    /// Ask the running balancer, which knows health, drains and sticky keys
    #[arg(long)]
    live: bool,
    /// With none, one is read from each line of standard input
    #[arg(value_name = "KEY")]
    keys: Vec<OsString>,
}

pub fn run(places: &Places, args: Args) -> Result<()> {
    let config = if args.live { places.running()? } else { load(&places.file())? }.config;
    let listener = args.listener.as_deref().map(|name| {
        config.listeners.get(name).map(|listener| &**listener).with_context(|| {
            let known = config.listeners.keys().map(|name| &**name);
            format!("unknown listener {}; {}", quoted(name), suggest(name, known))
        })
    });
    let listener: Option<&Listener> = listener.transpose()?;
    let (name, pool) =
        choose_pool(&config, args.pool.as_deref().or(listener.and_then(|it| it.pool.as_deref())))?;
    ensure!(
        pool.algorithm.hashes(),
        "pool {} uses `{}`, which does not place by key",
        quoted(name),
        pool.algorithm
    );
    let listener = listener.or_else(|| config.key_listener(name));
    let tiers = if args.live { Vec::new() } else { tiers(pool) };

    let (mut total, mut unplaced, mut foreign) = (0, 0, 0);
    let mut answer = |typed: Vec<Vec<u8>>| -> Result<()> {
        let keys =
            typed.iter().map(|key| listener.map_or_else(|| key.clone(), |it| it.typed_key(key)));
        let names = match args.live {
            true => places
                .client()
                .fetch(&Request::Route { pool: name.to_string(), keys: keys.collect() })?,
            false => {
                keys.map(|key| format!("{}\n", place(&tiers, &key).unwrap_or_default())).collect()
            }
        };
        let mut output = BufWriter::new(io::stdout().lock());
        for (key, name) in typed.iter().zip(names.lines()) {
            total += 1;
            foreign += usize::from(str::from_utf8(key).is_err());
            unplaced += usize::from(name.is_empty());
            writeln!(output, "{}\t{}", Escaped(key), if name.is_empty() { "-" } else { name })?;
        }
        Ok(output.flush()?)
    };
    if args.keys.is_empty() {
        read_keys(&mut answer)?;
    } else {
        answer(args.keys.into_iter().map(OsString::into_vec).collect())?;
    }
    if foreign > 0 {
        let keys = text::count(foreign, "key");
        writeln!(
            io::stderr(),
            "warning: {keys} not in UTF-8, hashed byte for byte; is the input in the clients' encoding?"
        )?;
    }
    ensure!(total > 0, "there is no key on the command line or on standard input");
    ensure!(unplaced == 0, "no backend can take {}", text::count(unplaced, "key"));
    Ok(())
}

/// The primaries, and then the backups.
fn tiers(pool: &config::Pool) -> Vec<(Layout, Vec<&Backend>)> {
    let tiers: [Vec<_>; 2] = [pool.primaries().collect(), pool.backups().collect()];
    let layout = |backends: &[&Backend]| {
        Layout::new(
            pool.algorithm,
            pool.virtual_nodes(),
            backends.iter().map(|it| it.member()).collect(),
        )
    };
    tiers.into_iter().filter_map(|backends| Some((layout(&backends)?, backends))).collect()
}

fn place<'a>(tiers: &[(Layout, Vec<&'a Backend>)], key: &[u8]) -> Option<&'a str> {
    tiers.iter().find_map(|(layout, backends)| {
        let member = layout.find(layout.locate(key), |member| !backends[member].down)?;
        Some(&**backends[member].name())
    })
}

/// Hands on keys in batches, and whenever the input pauses, so that a person can type them.
fn read_keys(mut answer: impl FnMut(Vec<Vec<u8>>) -> Result<()>) -> Result<()> {
    let mut stdin = io::stdin().lock();
    let source: Box<dyn Read> = if text::is_wide(stdin.fill_buf()?) {
        let mut bytes = Vec::new();
        let length = stdin.take(LARGEST_WIDE_INPUT as u64).read_to_end(&mut bytes)?;
        ensure!(length < LARGEST_WIDE_INPUT, "so much input must be UTF-8");
        Box::new(io::Cursor::new(text::decode(&bytes)))
    } else {
        Box::new(stdin)
    };
    let (mut input, mut batch, mut size) =
        (BufReader::with_capacity(BATCH_BYTES, source), Vec::new(), 0);
    loop {
        let mut line = Vec::new();
        let length = input.by_ref().take(LONGEST_KEY as u64).read_until(b'\n', &mut line)?;
        ensure!(length < LONGEST_KEY, "a line is longer than the limit of 1 MiB");
        // Files that were joined have a byte-order mark in the middle; old Macs end lines with CR.
        let keys =
            line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&line).split(|byte| *byte == b'\r');
        batch.extend(
            keys.map(<[u8]>::trim_ascii).filter(|key| !matches!(key, [] | [0x1A])).map(Vec::from),
        );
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
