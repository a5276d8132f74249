//! The command line's end of the admin socket.

use std::io::{self, BufRead, BufReader, IsTerminal, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, bail, ensure};

use super::{Envelope, Request, Response, default_path};
use crate::text::reason;

/// A running balancer says something every second.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
/// For a stop at once by a balancer that answers before it has stopped, as the first release does.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
const STOP_POLL: Duration = Duration::from_millis(20);
/// An upgrade ends the exchanges that it finds; the new process is then asked.
const MAX_ATTEMPTS: usize = 5;
const NO_ANSWER: &str = "ringway closed the admin socket without an answer";

pub struct Client {
    /// `None` for the default paths.
    pub socket: Option<PathBuf>,
    /// The file that the balancer is expected to be running.
    pub file: Option<PathBuf>,
}

impl Client {
    /// Writes the reply to `output` as it comes. If that fails, the command still runs to its end,
    /// and its own failure comes first.
    pub fn call(&self, request: &Request, output: &mut impl Write) -> Result<()> {
        let file = self.file.as_deref().map(std::path::absolute).transpose()?;
        let envelope = Envelope { file, request: request.clone() };
        let mut output = Output { writer: output, result: Ok(()) };
        match request {
            Request::Stop { .. } => self.stop(&envelope, &mut output)?,
            Request::Upgrade => self.upgrade(&envelope, &mut output)?,
            _ => self.ask(&envelope, &mut output)?,
        }
        Ok(output.result?)
    }

    fn ask(&self, envelope: &Envelope, output: &mut Output) -> Result<()> {
        for _ in 0..MAX_ATTEMPTS {
            let (stream, _) = self.connect()?;
            if let Outcome::Complete = exchange(&stream, envelope, output)? {
                return Ok(());
            }
        }
        bail!(NO_ANSWER)
    }

    /// Returns when the old process is gone, which closes its end.
    fn upgrade(&self, envelope: &Envelope, output: &mut Output) -> Result<()> {
        let (mut stream, _) = self.connect()?;
        if let Outcome::CutShort = exchange(&stream, envelope, output)? {
            bail!("the old process ended during the upgrade; `ringway status` shows what runs now");
        }
        stream.read_to_end(&mut Vec::new()).ok();
        for lockout in self.certificate_lockouts().unwrap_or_default() {
            writeln!(io::stderr(), "warning: {lockout}").ok();
        }
        Ok(())
    }

    /// A new release may judge certificates otherwise than the old one, which has answered the
    /// upgrade and cannot know of that. So the new process is asked.
    fn certificate_lockouts(&self) -> Option<Vec<String>> {
        let status = self.fetch(&Request::Status { json: true }).ok()?;
        let mut status: serde_json::Value = serde_json::from_str(&status).ok()?;
        serde_json::from_value(status.get_mut("certificate_lockouts")?.take()).ok()
    }

    /// Follows the balancer through upgrades, but leaves alone one that has been started since.
    fn stop(&self, envelope: &Envelope, output: &mut Output) -> Result<()> {
        let (mut stream, path) = self.connect()?;
        let balancer = Balancer::at(path);
        for _ in 0..MAX_ATTEMPTS {
            if let Outcome::Complete = exchange(&stream, envelope, output)? {
                return match envelope.request {
                    Request::Stop { wait: true, graceful: true } => {
                        balancer.wait_for_exit(stream, None)
                    }
                    Request::Stop { wait: true, .. } => {
                        balancer.wait_for_exit(stream, Some(STOP_TIMEOUT))
                    }
                    _ => Ok(()),
                };
            }
            match balancer.reconnect()? {
                Some(next) => stream = next,
                None => return Ok(()),
            }
        }
        bail!(NO_ANSWER)
    }

    pub fn fetch(&self, request: &Request) -> Result<String> {
        let mut output = Vec::new();
        self.call(request, &mut output)?;
        Ok(String::from_utf8(output)?)
    }

    fn connect(&self) -> Result<(UnixStream, PathBuf)> {
        let paths = self.socket.clone().map_or_else(default_path::searched, |socket| vec![socket]);
        let mut errors = Vec::new();
        for path in &paths {
            match UnixStream::connect(path) {
                Ok(stream) => return Ok((stream, path.clone())),
                Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
                    bail!(
                        "no permission to use {}; run this as its owner or as root",
                        path.display()
                    )
                }
                Err(error) => errors.push(format!("{} ({})", path.display(), reason(&error))),
            }
        }
        let errors = errors.join(" or ");
        bail!("ringway is not running at {errors}; if it is elsewhere, give `--socket PATH`")
    }
}

/// One balancer, told from a later one at the same path by its socket's file.
struct Balancer {
    path: PathBuf,
    file: Option<FileId>,
}

/// The number of an inode is soon used again.
#[derive(PartialEq, Eq)]
struct FileId {
    inode: u64,
    made_at: SystemTime,
}

impl FileId {
    fn of(path: &Path) -> Option<Self> {
        let metadata = path.metadata().ok()?;
        Some(Self { inode: metadata.ino(), made_at: metadata.modified().ok()? })
    }
}

impl Balancer {
    fn at(path: PathBuf) -> Self {
        Self { file: FileId::of(&path), path }
    }

    /// `None` if it is no longer running.
    fn reconnect(&self) -> io::Result<Option<UnixStream>> {
        use io::ErrorKind::{ConnectionRefused, NotFound};
        match UnixStream::connect(&self.path) {
            Ok(stream) => Ok((FileId::of(&self.path) == self.file).then_some(stream)),
            Err(error) if matches!(error.kind(), NotFound | ConnectionRefused) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn wait_for_exit(&self, mut stream: UnixStream, limit: Option<Duration>) -> Result<()> {
        const STILL_RUNNING: &str = "ringway has been told to stop, but is still running";
        if stream.read(&mut [0]).is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            bail!(STILL_RUNNING);
        }
        let started = Instant::now();
        while self.reconnect()?.is_some() {
            ensure!(limit.is_none_or(|limit| started.elapsed() < limit), STILL_RUNNING);
            std::thread::sleep(STOP_POLL);
        }
        Ok(())
    }
}

/// Where a reply goes, and how writing it has gone so far.
struct Output<'a> {
    writer: &'a mut dyn Write,
    result: io::Result<()>,
}

impl Output<'_> {
    fn write(&mut self, text: &str) {
        if self.result.is_ok() {
            self.result = self.writer.write_all(text.as_bytes()).and_then(|()| self.writer.flush());
        }
    }
}

enum Outcome {
    Complete,
    CutShort,
}

fn exchange(mut stream: &UnixStream, request: &Envelope, output: &mut Output) -> Result<Outcome> {
    stream.set_read_timeout(Some(READ_TIMEOUT))?;
    let request = serde_json::to_string(request)? + "\n";
    // A refusal may be waiting behind a failed write, so that is no reason not to read.
    stream.write_all(request.as_bytes()).ok();
    let mut progress = ProgressLine { is_shown: false };
    for line in BufReader::new(stream).lines() {
        let line = match line {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                bail!("ringway does not answer")
            }
            Err(_) => break,
            Ok(line) => line,
        };
        progress.clear();
        match serde_json::from_str(&line) {
            Ok(Response::Output(text)) => output.write(&text),
            Ok(Response::Warning(text)) => {
                writeln!(io::stderr(), "warning: {text}").ok();
            }
            Ok(Response::Progress(text)) => progress.show(&text),
            Ok(Response::Done) => return Ok(Outcome::Complete),
            Ok(Response::Error(text)) => return Err(anyhow!(text)),
            Err(_) => break,
        }
    }
    Ok(Outcome::CutShort)
}

/// The line of progress on the terminal.
struct ProgressLine {
    is_shown: bool,
}

impl ProgressLine {
    fn show(&mut self, text: &str) {
        if io::stderr().is_terminal() {
            self.is_shown = write!(io::stderr(), "{text}").is_ok();
        }
    }

    fn clear(&mut self) {
        if self.is_shown {
            self.is_shown = false;
            write!(io::stderr(), "\r\x1b[K").ok();
        }
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.clear();
    }
}
