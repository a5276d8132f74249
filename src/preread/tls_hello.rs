//! Reads the server name and the offered protocols from a TLS ClientHello (RFC 8446 section 4.1.2,
//! RFC 6066 section 3, RFC 7301 section 3.1).
//!
//! A TLS library would judge the whole hello, and turn away the TLS 1.0 devices that a gateway
//! must still route. Judging is the backend's job, so this only skips to those two.

use super::{Bookmark, Scan};

const HANDSHAKE_RECORD: u8 = 22;
const MAJOR_VERSION: u8 = 3;
const CLIENT_HELLO: u8 = 1;
const SERVER_NAME: u16 = 0;
const ALPN: u16 = 16;
const HOST_NAME: u8 = 0;
/// A message begins with its type, and three bytes of length.
const MESSAGE_HEADER: usize = 4;
const MAX_NAME_LEN: usize = 255;

/// What is malformed is left out.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Hello {
    /// In lower case, without a final dot.
    pub server_name: Option<String>,
    /// The client's favourite first. None is empty.
    pub protocols: Vec<Vec<u8>>,
}

/// The whole records that have been read. A hello can be cut into records anywhere, its own header
/// included.
#[derive(Default)]
pub(super) struct RecordsRead {
    /// Where they end.
    end: usize,
    /// How many bytes of the message they carry.
    carried: usize,
    header: [u8; MESSAGE_HEADER],
}

impl RecordsRead {
    fn add(&mut self, fragment: &[u8]) {
        for (place, byte) in self.header.iter_mut().skip(self.carried).zip(fragment) {
            *place = *byte;
        }
        self.carried += fragment.len();
    }

    fn has_message(&self) -> bool {
        let [_, high, middle, low] = self.header;
        self.carried >= MESSAGE_HEADER + u32::from_be_bytes([0, high, middle, low]) as usize
    }
}

pub fn scan(bytes: &[u8], bookmark: &mut Bookmark) -> Scan<Hello> {
    let progress = &mut bookmark.hello;
    let mut records = Reader(bytes.get(progress.end..).unwrap_or_default());
    while !progress.has_message() {
        if !records.0.iter().zip([HANDSHAKE_RECORD, MAJOR_VERSION]).all(|(a, b)| *a == b) {
            return Scan::Absent;
        }
        let Some(Reader(fragment)) = records.record() else {
            return Scan::Incomplete;
        };
        if fragment.is_empty() || (progress.carried == 0 && fragment[0] != CLIENT_HELLO) {
            return Scan::Absent;
        }
        progress.add(fragment);
        progress.end = bytes.len() - records.0.len();
    }
    bytes.get(..progress.end).map(Reader).and_then(read_hello).into()
}

fn read_hello(mut records: Reader) -> Option<Hello> {
    let mut message = Vec::new();
    while let Some(Reader(fragment)) = records.record() {
        message.extend_from_slice(fragment);
    }
    extensions(&message)?;
    let content = |kind| extension(&message, kind).map(|(_, content)| content);
    Some(Hello {
        server_name: content(SERVER_NAME).and_then(server_name),
        protocols: content(ALPN).and_then(protocols).unwrap_or_default(),
    })
}

fn extensions(message: &[u8]) -> Option<Reader<'_>> {
    let mut hello = Reader(message.get(1..)?).vector(3)?;
    hello.take(2 + 32)?; // version and random
    hello.vector(1)?; // session id
    hello.vector(2)?; // cipher suites
    hello.vector(1)?; // compression methods
    hello.vector(2)
}

/// Finds an extension in a whole hello, and returns where it starts and what it holds.
pub fn extension(message: &[u8], wanted: u16) -> Option<(usize, &[u8])> {
    let mut extensions = extensions(message)?;
    loop {
        let kind = extensions.take(2)?;
        let Reader(content) = extensions.vector(2)?;
        if kind == wanted.to_be_bytes() {
            return Some((kind.as_ptr().addr() - message.as_ptr().addr(), content));
        }
    }
}

fn protocols(extension: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut list = Reader(extension).vector(2)?;
    let mut protocols = Vec::new();
    while !list.0.is_empty() {
        let Reader(protocol) = list.vector(1).filter(|protocol| !protocol.0.is_empty())?;
        protocols.push(protocol.into());
    }
    Some(protocols)
}

/// The name in that extension, whatever its bytes are.
pub fn raw_server_name(extension: &[u8]) -> Option<&[u8]> {
    let mut names = Reader(extension).vector(2)?;
    let kind = names.take(1)?;
    let Reader(name) = names.vector(2)?;
    (kind == [HOST_NAME]).then_some(name)
}

/// The name in that extension, as [`Hello`] has it.
pub fn server_name(extension: &[u8]) -> Option<String> {
    let name = raw_server_name(extension)?;
    let name = name.strip_suffix(b".").unwrap_or(name);
    let is_valid =
        (1..=MAX_NAME_LEN).contains(&name.len()) && name.iter().all(u8::is_ascii_graphic);
    is_valid.then(|| String::from_utf8_lossy(name).to_ascii_lowercase())
}

#[derive(Clone, Copy)]
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    /// What the next record carries.
    fn record(&mut self) -> Option<Self> {
        self.take(1 + 2)?; // type and version
        self.vector(2)
    }

    /// Bytes that follow their own length, which takes `width` bytes.
    fn vector(&mut self, width: usize) -> Option<Self> {
        let length = self.take(width)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        self.take(length).map(Reader)
    }
}
