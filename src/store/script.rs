//! The two scripts that the server runs. Each takes and gives many lines as one string, so a
//! route costs this process no command of its own.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use redis::{Cmd, FromRedisValue, Value, cmd};

use super::connection::Connection;
use super::failure::Failure;
use super::layout;
use crate::clock::Time;
use crate::config;
use crate::pool::StoreClock;

static EXCHANGE: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("exchange.lua")));
static SCAN: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("scan.lua")));

struct Script {
    text: &'static str,
    /// What a server that has run it knows it by.
    sha1: String,
}

pub struct Scripts {
    connection: Connection,
    base: String,
    /// What the log calls this instance, until it connects again.
    instance: String,
    /// The last entry of the log that has been read; empty if there was none.
    position: Vec<u8>,
}

/// The answer to [`Scripts::exchange`].
pub struct Exchanged {
    pub clock: StoreClock,
    /// Others' changes, and whatever has outdone one of this instance's.
    pub lines: Vec<u8>,
    /// The log no longer reaches back to the last reading.
    pub has_gap: bool,
    pub has_more: bool,
    /// Nothing was written.
    pub is_full: bool,
    /// How many drains and enables the store has.
    pub commands: u64,
}

/// What to write.
pub enum Write<'a> {
    Lines(&'a [u8]),
    /// An empty entry in the log, to see whether writes work.
    Probe,
    /// Even a replica answers this.
    Nothing,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Table {
    Drains,
    Routes,
}

pub struct Page {
    pub lines: Vec<u8>,
    /// The cursor of the next page; `None` at the end.
    pub next: Option<u64>,
}

impl Script {
    fn new(text: &'static str) -> Self {
        let sha1 = digest(&SHA1_FOR_LEGACY_USE_ONLY, text.as_bytes());
        Self { text, sha1: sha1.as_ref().iter().map(|byte| format!("{byte:02x}")).collect() }
    }

    /// The text is sent only to a server that lacks it.
    async fn run(
        &self,
        connection: &mut Connection,
        arguments: &[&[u8]],
    ) -> Result<Value, Failure> {
        let request = |command: &str, script: &str| -> Cmd {
            let mut request = cmd(command);
            request.arg(script).arg(0).arg(arguments);
            request
        };
        match connection.ask(&request("EVALSHA", &self.sha1)).await {
            Err(Failure::NoScript) => connection.ask(&request("EVAL", self.text)).await,
            answer => answer,
        }
    }
}

impl Scripts {
    pub fn new(connection: Connection, settings: &config::Store) -> Self {
        let base = layout::base(&settings.prefix.0);
        let instance = format!("{:016x}", fastrand::u64(..));
        Self { connection, base, instance, position: Vec::new() }
    }

    pub fn has_log(&self) -> bool {
        !self.position.is_empty()
    }

    pub async fn exchange(&mut self, write: Write<'_>) -> Result<Exchanged, Failure> {
        let (lines, mode): (&[u8], &[u8]) = match write {
            Write::Lines(lines) => (lines, b"write"),
            Write::Probe => (b"", b"probe"),
            Write::Nothing => (b"", b"read"),
        };
        let arguments =
            [self.base.as_bytes(), self.instance.as_bytes(), &self.position, lines, mode];
        let answer = EXCHANGE.run(&mut self.connection, &arguments).await?;
        let [there, position, is_whole, has_more, is_full, commands, lines] = items(answer)?;
        self.position = bytes(position)?;
        Ok(Exchanged {
            clock: StoreClock { here: Time::now(), there: number(there)? },
            lines: bytes(lines)?,
            has_gap: number(is_whole)? == 0,
            has_more: number(has_more)? == 1,
            is_full: number(is_full)? == 1,
            commands: number(commands)?,
        })
    }

    pub async fn scan(&mut self, table: Table, cursor: u64) -> Result<Page, Failure> {
        let table = match table {
            Table::Drains => "drains",
            Table::Routes => "routes",
        };
        let cursor = cursor.to_string();
        let arguments = [&*self.base, table, &*cursor].map(str::as_bytes);
        let [next, lines] = items(SCAN.run(&mut self.connection, &arguments).await?)?;
        Ok(Page { lines: bytes(lines)?, next: Some(number(next)?).filter(|next| *next != 0) })
    }
}

fn items<const COUNT: usize>(value: Value) -> Result<[Value; COUNT], Failure> {
    let Value::Array(items) = value else { return Err(Failure::Garbled) };
    items.try_into().map_err(|_| Failure::Garbled)
}

fn bytes(value: Value) -> Result<Vec<u8>, Failure> {
    let Value::BulkString(bytes) = value else { return Err(Failure::Garbled) };
    Ok(bytes)
}

fn number(value: Value) -> Result<u64, Failure> {
    u64::from_redis_value(value).map_err(|_| Failure::Garbled)
}
