//! `ringway check`, `-t` and `-T`.

use std::io::{self, Write};
use std::path::Path;

use anyhow::Result;

use super::print;
use crate::config::{Config, Loaded, Source};
use crate::text::count;

pub fn run(file: &Path, dump: bool) -> Result<()> {
    let Loaded { config, source, warnings } = Config::check(Source::read_file_or_pipe(file)?)?;
    for warning in warnings {
        writeln!(io::stderr(), "{}", warning.render(&source))?;
    }
    let backends = config.pools.values().map(|pool| pool.backends.len()).sum();
    let counts =
        [(config.listeners.len(), "listener"), (config.pools.len(), "pool"), (backends, "backend")];
    let verdict =
        format!("{}: ok; {}\n", source.name(), counts.map(|(n, what)| count(n, what)).join(", "));
    if dump {
        io::stderr().write_all(verdict.as_bytes())?;
        return print(source.text());
    }
    print(verdict)
}
