//! A configuration's text, and reading it from a file.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use rustix::fs::{OFlags, fcntl_setfl};
use serde::{Deserialize, Serialize};

use super::tree::{Environment, Text, Variables};
use crate::text;

/// Room for 200,000 backends.
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// The path, as the user gave it.
    name: Arc<str>,
    text: Text,
}

/// What a path may lead to.
#[derive(Clone, Copy, PartialEq)]
enum Accept {
    File,
    FileOrPipe,
}

impl Source {
    pub fn new(name: &str, bytes: &[u8]) -> Self {
        let text = Text { written: text::decode(bytes).into(), environment: Environment::Balancer };
        Self { name: name.into(), text }
    }

    /// Reads a regular file. A running balancer must not wait on a pipe.
    pub fn read(path: &Path) -> io::Result<Self> {
        Self::read_accepting(path, Accept::File)
    }

    /// Reads a regular file or a pipe, such as `/dev/stdin`.
    pub fn read_file_or_pipe(path: &Path) -> io::Result<Self> {
        Self::read_accepting(path, Accept::FileOrPipe)
    }

    fn read_accepting(path: &Path, accept: Accept) -> io::Result<Self> {
        let name = text::Escaped(path.as_os_str().as_encoded_bytes()).to_string();
        let bytes = read_bounded(path, accept).map_err(|error| {
            io::Error::new(error.kind(), format!("cannot read {name}: {error}"))
        })?;
        Ok(Self::new(&name, &bytes))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    pub fn text(&self) -> &Text {
        &self.text
    }

    /// Another text, with this one's name and environment.
    pub(super) fn with_text(&self, text: String) -> Self {
        let text = Text { written: text.into(), environment: self.text.environment.clone() };
        Self { name: self.name.clone(), text }
    }

    /// To be checked by a command, whose environment may not be the balancer's.
    pub fn for_check(mut self) -> Self {
        self.text.environment = Environment::Check;
        self
    }

    /// To be read by a command that needs no secret. `told` are the running balancer's variables.
    pub fn for_analysis(mut self, told: Variables) -> Self {
        self.text.environment = Environment::Analysis(told);
        self
    }

    /// The variables of the settings that hold no secret.
    pub fn public_variables(&self) -> Variables {
        self.text.expanded().variables.public
    }

    /// A line that tells where a command got the file's variables, if it has any.
    pub fn environment_note(&self) -> Option<String> {
        let note = self.text.environment.note(&self.text.expanded().variables)?;
        Some(format!("note: {}: {note}\n", self.name))
    }
}

/// A regular file that the configuration names.
pub(super) fn read_file(path: &Path) -> io::Result<Vec<u8>> {
    read_bounded(path, Accept::File)
}

fn read_bounded(path: &Path, accept: Accept) -> io::Result<Vec<u8>> {
    // Opening a named pipe would otherwise wait for a writer.
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    let kind = metadata.file_type();
    let is_pipe = kind.is_fifo() || kind.is_socket();
    let is_accepted = kind.is_file() || (is_pipe && accept == Accept::FileOrPipe);
    if !is_accepted {
        return Err(io::Error::other("it is not a regular file"));
    }
    fcntl_setfl(&file, OFlags::empty())?;
    // A buffer that grew would leave copies of a private key behind.
    let mut bytes = Vec::with_capacity(metadata.len().min(MAX_FILE_BYTES) as usize + 1);
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        let limit = MAX_FILE_BYTES >> 20;
        return Err(io::Error::other(format!("it is larger than the limit of {limit} MiB")));
    }
    Ok(bytes)
}
