//! The balancer's end of the admin socket.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use socket2::Socket;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, BufReader};
use tokio::net::UnixStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use tracing::warn;

use super::caller::Caller;
use super::commands::Commands;
use super::stage::{CurrentStage, Stage};
use super::{Envelope, MAX_REQUEST_LEN, Request, Response, default_path};
use crate::config::Problems;
use crate::control::event::Events;
use crate::control::{Task, bind, spawn};
use crate::net::accept::{Accepted, Acceptor, Clients};
use crate::net::descriptors::{Held, Use};
use crate::proxy::Workers;
use crate::report::{Reports, Shared};
use crate::text::reason;

const MAX_CLIENTS: u32 = 64;
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// How long an exit waits for replies that are being written.
const REPLY_GRACE: Duration = Duration::from_millis(100);

/// The listening socket, and where it is.
pub struct AdminSocket {
    pub path: PathBuf,
    pub socket: Arc<Socket>,
    _descriptor: Held,
}

impl AdminSocket {
    pub fn new(path: PathBuf, socket: Socket) -> Self {
        Self { path, socket: socket.into(), _descriptor: Held::new(Use::Listeners, 1) }
    }

    fn open(path: &Path) -> Result<Self> {
        let explain = |error: io::Error| {
            anyhow!("cannot open the admin socket {}: {}", path.display(), reason(&error))
        };
        let socket = bind::unix(path, 0o600).map_err(explain)?;
        socket.listen(bind::BACKLOG).map_err(explain)?;
        Ok(Self::new(path.into(), socket))
    }
}

pub struct Server {
    pub bound: Option<AdminSocket>,
    commands: Arc<Commands>,
    permits: Arc<Semaphore>,
    task: Option<Task>,
}

impl Server {
    pub fn new(
        file: &Path,
        running: Shared,
        workers: Workers,
        reports: Arc<Reports>,
        events: &Events,
    ) -> Self {
        let commands = Commands {
            file: file.into(),
            running,
            workers,
            reports,
            events: events.sender.clone(),
            stop: events.stop.clone(),
            stage: CurrentStage::default(),
        };
        let permits = Arc::new(Semaphore::new(MAX_CLIENTS as usize));
        Self { bound: None, commands: Arc::new(commands), permits, task: None }
    }

    /// A path that was asked for must work. A default one that is taken only draws a warning, so
    /// that a second balancer can run beside the first.
    pub fn bind(&mut self, given: Option<&Path>) -> Result<()> {
        if let Some(path) = given {
            self.bound = Some(AdminSocket::open(path)?);
            return Ok(());
        }
        for path in default_path::own() {
            if default_path::prepare(&path).is_err() {
                continue;
            }
            match AdminSocket::open(&path) {
                Ok(bound) => self.bound = Some(bound),
                Err(error) => warn!("{error}; give `--socket PATH` to use commands"),
            }
            return Ok(());
        }
        warn!("there is no folder for the admin socket; give `--socket PATH`");
        Ok(())
    }

    pub fn serve(&mut self) {
        let Some(bound) = &self.bound else { return };
        let listening = bound.socket.clone();
        let clients =
            Clients { permits: self.permits.clone(), purpose: Use::Admin, descriptors_each: 1 };
        let commands = self.commands.clone();
        self.task = Some(spawn(async move {
            let acceptor = Acceptor::new(&listening, clients).await;
            loop {
                let Accepted { socket, permit } = acceptor.next().await;
                let commands = commands.clone();
                tokio::spawn(async move {
                    serve_client(socket, &commands).await.ok();
                    drop(permit);
                });
            }
        }));
    }

    pub fn set_stage(&self, stage: Stage) {
        self.commands.stage.set(stage);
    }

    /// Leaves new clients to the process that has taken over.
    pub fn stop_accepting(&mut self) {
        self.task = None;
    }

    /// Gives replies under way a moment to go out.
    pub async fn finish(&mut self) {
        self.stop_accepting();
        timeout(REPLY_GRACE, self.permits.acquire_many(MAX_CLIENTS)).await.ok();
    }

    pub async fn close(&mut self) {
        if let Some(bound) = self.bound.take() {
            std::fs::remove_file(bound.path).ok();
        }
        self.set_stage(Stage::Stopped);
        self.finish().await;
    }
}

async fn serve_client(client: Socket, commands: &Commands) -> Result<()> {
    let mut caller = Caller(UnixStream::from_std(client.into())?);
    let result = match read_request(&mut caller.0).await {
        Ok(envelope) => {
            // These two report a change that this process made. For any other, an end with no
            // answer has the caller ask the successor.
            let is_for_successor = !matches!(envelope.request, Request::Upgrade | Request::Reload);
            tokio::select! {
                biased;
                () = commands.stage.reached(&[Stage::HandedOver]), if is_for_successor => return Ok(()),
                result = commands.run(envelope, &mut caller) => result,
            }
        }
        Err(error) => Err(error),
    };
    let last = match result {
        Ok(()) => Response::Done,
        Err(error) if error.is::<Problems>() => Response::Error(format!(
            "{error}\n\nnothing was applied; the old configuration keeps serving"
        )),
        Err(error) => Response::Error(format!("{error:#}")),
    };
    caller.send(last).await
}

async fn read_request(stream: &mut UnixStream) -> Result<Envelope> {
    let peer = stream.peer_cred()?.uid();
    let owner = rustix::process::geteuid().as_raw();
    ensure!(peer == 0 || peer == owner, "only root and the user that runs ringway may command it");

    let mut reader = BufReader::new(stream.take(MAX_REQUEST_LEN));
    let mut line = Vec::new();
    let read = timeout(REQUEST_TIMEOUT, reader.read_until(b'\n', &mut line)).await;
    let length = read.ok().context("no request came in time")??;
    ensure!((length as u64) < MAX_REQUEST_LEN, "the request is longer than the limit of 1 MiB");
    serde_json::from_slice(&line).context("this version of ringway does not understand the request")
}
