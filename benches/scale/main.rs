//! What grows with the number of clients: memory for each, the longest pause, and an upgrade's time.
//!
//! A machine's limit on descriptors seldom allows many, and only root could raise it. So the runs
//! take place in an emulated guest, whose kernel is its own.

#[path = "../../tests/support/mod.rs"]
mod support;

mod backends;
mod fleet;
mod guest;
mod run;

use std::path::PathBuf;

use clap::Parser;

#[derive(Parser)]
struct Args {
    /// The guest's kernel, such as /boot/vmlinuz-VERSION-cloud-amd64 [default: run on this machine]
    #[arg(long, value_name = "FILE")]
    kernel: Option<PathBuf>,
    /// How many clients, for each run [default: as many as fit, and a tenth of that]
    #[arg(long, value_name = "COUNTS", value_delimiter = ',')]
    clients: Vec<usize>,
    /// Cargo passes this to every benchmark
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> anyhow::Result<()> {
    let Args { kernel, mut clients, .. } = Args::parse();
    if clients.is_empty() {
        let descriptors = support::raise_descriptor_limit() as usize;
        let here = (descriptors.saturating_sub(2000) / 2).min(20_000);
        let most = if kernel.is_some() { guest::max_clients() } else { here };
        clients = vec![most / 10, most];
    }
    match kernel {
        Some(kernel) => guest::run(&kernel, &clients),
        None => {
            run::print_table(&clients);
            Ok(())
        }
    }
}
