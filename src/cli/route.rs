//! `ringway route`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{self, BufRead, BufReader, BufWriter, IsTerminal, Read, Write};
use std::os::unix::ffi::OsStringExt;

use anyhow::{Context, Result, ensure};

use super::{Places, choose_pool, load};
use crate::config::{Key, Listener};
use crate::control::admin::Request;
use crate::pool::Blueprint;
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

pub fn run(places: &Places, args: Args) -> Result<()> {
    let config = if args.live { places.running()? } else { load(&places.file())? }.config;
    let listener = args.listener.as_deref().map(|name| {
        config.listeners.get(name).map(|listener| &**listener).with_context(|| {
            let known = config.listeners.keys().map(|name| &**name);
            format!("unknown listener {}; {}", quoted(name), suggest(name, known))
        })
    });
    let listener: Option<&Listener> = listener.transpose()?;
    let mut routers = BTreeMap::new();
    let mut place = |pool: Option<&str>, typed: &[Vec<u8>]| -> Result<String> {
        let (name, pool) = choose_pool(&config, pool)?;
        let (shown, algorithm) = (quoted(name), pool.algorithm);
        ensure!(algorithm.hashes(), "pool {shown} uses `{algorithm}`, which does not place by key");
        let listener = listener.or_else(|| config.key_listener(name));
        let keys =
            typed.iter().map(|key| listener.map_or_else(|| key.clone(), |it| it.typed_key(key)));
        if args.live {
            return places
                .client()
                .fetch(&Request::Route { pool: name.to_string(), keys: keys.collect() });
        }
        let router =
            routers.entry(name).or_insert_with(|| Blueprint::new(pool.clone(), None).router());
        Ok(keys.map(|key| format!("{}\n", router(&key).unwrap_or_default())).collect())
    };
    // Where the key is a server name, it also chooses the pool.
    let by_name = listener.filter(|it| it.key == Key::Sni && args.pool.is_none());
    let fixed = args.pool.as_deref().or(listener.and_then(|it| it.pool.as_deref()));
    let pool_of = |typed: &[u8]| match by_name {
        Some(it) => it.pool_for(str::from_utf8(&it.typed_key(typed)).ok()).map(|name| &**name),
        None => fixed,
    };
    if by_name.is_none() {
        place(fixed, &[])?;
    }

    let (mut total, mut unplaced, mut foreign) = (0, 0, 0);
    let mut answer = |typed: Vec<Vec<u8>>| -> Result<()> {
        let mut output = BufWriter::new(io::stdout().lock());
        for typed in typed.chunk_by(|a, b| pool_of(a) == pool_of(b)) {
            let names = match pool_of(&typed[0]) {
                None if by_name.is_some() => "\n".repeat(typed.len()),
                pool => place(pool, typed)?,
            };
            for (key, name) in typed.iter().zip(names.lines()) {
                total += 1;
                foreign += usize::from(str::from_utf8(key).is_err());
                unplaced += usize::from(name.is_empty());
                writeln!(output, "{}\t{}", Escaped(key), if name.is_empty() { "-" } else { name })?;
            }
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

/// Hands on keys in batches, and whenever the input pauses, so that a person can type them.
fn read_keys(mut answer: impl FnMut(Vec<Vec<u8>>) -> Result<()>) -> Result<()> {
    let mut stdin = io::stdin().lock();
    if stdin.is_terminal() {
        writeln!(io::stderr(), "Type a key on each line, and Ctrl-D to end.")?;
    }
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
