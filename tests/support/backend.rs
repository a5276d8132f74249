//! A backend that says its name, and then echoes.

use std::io::{self, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Mutex, Weak};
use std::thread::JoinHandle;

use socket2::{SockAddr, Socket, Type};

use super::{PATIENCE, free_address, wait_for};

pub struct Backend {
    pub name: String,
    at: SockAddr,
    listener: Option<(Arc<Socket>, JoinHandle<()>)>,
    clients: Arc<Mutex<Vec<Weak<Socket>>>>,
    accepted: Arc<AtomicUsize>,
}

/// Backends called `a`, `b`, `c` and so on.
pub fn backends<const N: usize>() -> [Backend; N] {
    std::array::from_fn(|index| {
        Backend::at(&char::from(b'a' + index as u8).to_string(), free_address())
    })
}

/// Their entries for a pool's `backends`.
pub fn entries<'a>(backends: impl IntoIterator<Item = &'a Backend>) -> Vec<String> {
    backends.into_iter().map(|backend| backend.entry("")).collect()
}

impl Backend {
    pub fn at(name: &str, address: SocketAddr) -> Self {
        Self::new(name, address.into())
    }

    pub fn unix(name: &str, path: &Path) -> Self {
        Self::new(name, SockAddr::unix(path).unwrap())
    }

    fn new(name: &str, at: SockAddr) -> Self {
        let mut backend = Self {
            name: name.into(),
            at,
            listener: None,
            clients: Arc::default(),
            accepted: Arc::default(),
        };
        backend.start();
        backend
    }

    pub fn address(&self) -> SocketAddr {
        self.at.as_socket().unwrap()
    }

    /// With `more` settings.
    pub fn entry(&self, more: &str) -> String {
        let address = match self.at.as_pathname() {
            Some(path) => format!("unix:{}", path.display()),
            None => self.address().to_string(),
        };
        format!("{{address: \"{address}\", name: \"{}\", {more}}}", self.name)
    }

    pub fn accepted(&self) -> usize {
        self.accepted.load(SeqCst)
    }

    pub fn start(&mut self) {
        let socket = Arc::new(Socket::new(self.at.domain(), Type::STREAM, None).unwrap());
        socket.set_reuse_address(true).unwrap();
        socket.bind(&self.at).unwrap();
        socket.listen(4096).unwrap();
        let (listener, clients, accepted) =
            (socket.clone(), self.clients.clone(), self.accepted.clone());
        let greeting = format!("{}\n", self.name);
        let accept = move || {
            while let Ok((client, _)) = listener.accept() {
                accepted.fetch_add(1, SeqCst);
                let (client, greeting) = (Arc::new(client), greeting.clone());
                let mut clients = clients.lock().unwrap();
                if clients.len().is_multiple_of(64) {
                    clients.retain(|client| client.strong_count() > 0);
                }
                clients.push(Arc::downgrade(&client));
                let thread = std::thread::Builder::new().stack_size(128 << 10);
                thread.spawn(move || echo(&client, &greeting)).unwrap();
            }
        };
        self.listener = Some((socket, std::thread::spawn(accept)));
    }

    /// Refuses new clients, and goes on serving those that it has.
    pub fn stop(&mut self) {
        if let Some((listener, thread)) = self.listener.take() {
            listener.shutdown(Shutdown::Both).unwrap();
            thread.join().unwrap();
        }
    }

    /// Stops, and hangs up on everyone.
    pub fn kill(&mut self) {
        self.stop();
        for client in self.clients.lock().unwrap().drain(..).filter_map(|client| client.upgrade()) {
            client.set_linger(Some(std::time::Duration::ZERO)).ok();
            client.shutdown(Shutdown::Both).ok();
        }
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.kill();
    }
}

fn echo(mut client: &Socket, greeting: &str) -> io::Result<()> {
    client.set_tcp_nodelay(true).ok();
    client.write_all(greeting.as_bytes())?;
    let mut buffer = vec![0; 64 << 10];
    loop {
        match client.read(&mut buffer)? {
            0 => return client.shutdown(Shutdown::Write),
            count => client.write_all(&buffer[..count])?,
        }
    }
}

/// The next connection to a socket on which a test plays the backend.
#[track_caller]
pub fn accept(listener: &TcpListener) -> TcpStream {
    socket2::SockRef::from(listener).set_read_timeout(Some(PATIENCE)).unwrap();
    let (stream, _) = listener.accept().expect("no connection came");
    stream.set_write_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

/// A backend whose queue is full, so that connects to it hang until it is opened.
pub struct BlackHole {
    pub address: SocketAddr,
    listener: Socket,
    _filler: TcpStream,
}

impl BlackHole {
    pub fn new() -> Self {
        let (listener, address) = super::server();
        let listener = Socket::from(OwnedFd::from(listener));
        listener.listen(0).unwrap();
        let _filler = TcpStream::connect(address).unwrap();
        let mut ready = [rustix::event::PollFd::new(&listener, rustix::event::PollFlags::IN)];
        wait_for("the queue to fill", || {
            rustix::event::poll(&mut ready, Some(&Default::default())) == Ok(1)
        });
        Self { address, listener, _filler }
    }

    pub fn entry(&self, name: &str) -> String {
        format!("{{address: \"{}\", name: {name}}}", self.address)
    }

    pub fn open(self) -> TcpListener {
        self.listener.listen(128).unwrap();
        self.listener.accept().unwrap();
        self.listener.into()
    }
}
