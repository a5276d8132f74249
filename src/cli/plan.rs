//! `ringway plan`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Paths, load, parse, print};
use crate::config::{Config, Source};
use crate::report::{Plan, Version};

#[derive(clap::Args)]
#[command(allow_missing_positional = true)]
pub struct Args {
    /// The file as it is [default: what the balancer is running]
    old: Option<PathBuf>,
    /// The file as it would be
    new: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(paths: &Paths, args: Args) -> Result<()> {
    let (new, old) = match &args.old {
        Some(file) => (load(&args.new)?, load(file)?),
        None => {
            let new = Source::read_file_or_pipe(&args.new)?;
            // A reload would read the new file with the balancer's variables. A fault in the file
            // is worth telling even if there is no balancer.
            let running = paths.running_file();
            let told = running.as_ref().map(|it| it.variables.clone()).unwrap_or_default();
            let new = parse(new.for_analysis(told.clone()))?;
            (new, Config::parse(running?.source.for_analysis(told))?)
        }
    };
    let old = Version::build(old, |_| None);
    let new = Version::build(new, |name| old.specs.get(name).cloned());
    let plan = Plan::between(&old, &new);
    if args.json { print(serde_json::to_string_pretty(&plan)? + "\n") } else { print(plan) }
}
