//! `ringway plan`.

use std::path::PathBuf;

use anyhow::Result;

use super::{Places, load, print};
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

pub fn run(places: &Places, args: Args) -> Result<()> {
    let new = load(&args.new)?;
    let old =
        Version::build(args.old.map_or_else(|| places.running(), |old| load(&old))?, |_| None);
    let plan = Plan::between(&old, &Version::build(new, |name| old.blueprints.get(name).cloned()));
    if args.json { print(serde_json::to_string_pretty(&plan)? + "\n") } else { print(plan) }
}
