//! The clients. Each has a key of its own. One in twenty speaks TLS, and one in twenty UDP.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream, UdpSocket};
use std::time::Duration;

use rustls::ClientConfig;

use crate::support::tls::{SERVER_NAME, TlsClient, tls_on};

/// Each is an address of the listeners, and so gives a whole range of source ports.
pub const FRONTS: u8 = 100;
/// So many are on their way at once.
const BATCH: usize = 100;
/// An emulated machine is slow, and a slow answer is not a lost one.
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Ports {
    pub plain: u16,
    pub tls: u16,
}

pub struct Client {
    link: Link,
    key: usize,
    /// The number of the backend that first answered.
    pub backend: u8,
}

enum Link {
    Plain(TcpStream),
    Tls(Box<TlsClient>),
    Udp(UdpSocket),
}

pub fn front(number: u8, port: u16) -> SocketAddr {
    (Ipv4Addr::new(127, 2, number, 1), port).into()
}

/// Connects `count` clients, each of which has had an answer.
pub fn connect(count: usize, ports: &Ports, tls: &ClientConfig) -> Vec<Client> {
    let mut clients = Vec::with_capacity(count);
    for start in (0..count).step_by(BATCH) {
        clients.extend((start..count.min(start + BATCH)).map(|key| Client::dial(key, ports, tls)));
        let batch = &mut clients[start..];
        for (answer, client) in ask_all(batch).into_iter().zip(batch) {
            client.backend =
                answer.unwrap_or_else(|| panic!("client {} was not served", client.key));
        }
    }
    clients
}

/// How many no longer reach the backend that they began with.
pub fn count_lost(clients: &mut [Client]) -> usize {
    let lost_in = |batch: &mut [Client]| {
        let answers = ask_all(batch);
        batch.iter().zip(answers).filter(|(client, answer)| *answer != Some(client.backend)).count()
    };
    clients.chunks_mut(BATCH).map(lost_in).sum()
}

fn ask_all(batch: &mut [Client]) -> Vec<Option<u8>> {
    batch.iter_mut().for_each(Client::ask);
    batch.iter_mut().map(Client::answer).collect()
}

impl Client {
    fn dial(key: usize, ports: &Ports, tls: &ClientConfig) -> Self {
        let number = (key / 20 % usize::from(FRONTS)) as u8;
        let stream = |port| {
            let stream = TcpStream::connect(front(number, port)).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            stream.set_nodelay(true).unwrap();
            stream
        };
        let link = match key % 20 {
            0 => Link::Tls(Box::new(tls_on(stream(ports.tls), tls, SERVER_NAME))),
            1 => {
                let socket = UdpSocket::bind((Ipv4Addr::new(127, 3, number, 1), 0)).unwrap();
                socket.connect(front(number, ports.plain)).unwrap();
                socket.set_read_timeout(Some(PATIENCE)).unwrap();
                Link::Udp(socket)
            }
            _ => Link::Plain(stream(ports.plain)),
        };
        Self { link, key, backend: 0 }
    }

    /// A failure shows when the answer does not come.
    pub fn ask(&mut self) {
        let line = format!("key-{}\n", self.key).into_bytes();
        let sent = match &mut self.link {
            Link::Plain(stream) => stream.write_all(&line),
            Link::Tls(stream) => stream.write_all(&line),
            Link::Udp(socket) => socket.send(&line).map(drop),
        };
        sent.ok();
    }

    pub fn answer(&mut self) -> Option<u8> {
        let mut answer = [0];
        let received = match &mut self.link {
            Link::Plain(stream) => stream.read(&mut answer),
            Link::Tls(stream) => stream.read(&mut answer),
            Link::Udp(socket) => socket.recv(&mut answer),
        };
        (received.ok()? == 1).then_some(answer[0])
    }
}
