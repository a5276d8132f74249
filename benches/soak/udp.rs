//! Checked sessions over UDP. A reply is the backend's name, the port that the datagram came
//! from, and the datagram. Only one is on its way at a time, so no buffer has reason to drop it.

use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crate::clients::Errand;
use crate::fleet;
use crate::ledger::{Ledger, Visit};
use crate::settings::SESSION_IDLE_TIMEOUT;
use crate::support::stream::{PERIOD, Pattern};
use crate::support::uninterrupted;

const HEADER: usize = 3;
const LARGEST: usize = 8000;
/// A reply that is this late is given up if there is an excuse, and is otherwise waited for.
const LATE: Duration = Duration::from_millis(500);
const LOST: Duration = Duration::from_secs(10);

pub struct DatagramBackend {
    address: SocketAddr,
    is_stopped: Arc<AtomicBool>,
    is_silent: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl DatagramBackend {
    pub fn start(name: u8, address: SocketAddr) -> Self {
        let socket = UdpSocket::bind(address).unwrap();
        let is_stopped = Arc::new(AtomicBool::new(false));
        let is_silent = Arc::new(AtomicBool::new(false));
        let (stop, silence) = (is_stopped.clone(), is_silent.clone());
        let serve = move || {
            let mut reply = [name; HEADER + LARGEST];
            while let Ok((length, sender)) = socket.recv_from(&mut reply[HEADER..])
                && !stop.load(SeqCst)
            {
                reply[1..HEADER].copy_from_slice(&sender.port().to_be_bytes());
                if !silence.load(SeqCst) {
                    socket.send_to(&reply[..HEADER + length], sender).ok();
                }
            }
        };
        Self { address, is_stopped, is_silent, thread: Some(std::thread::spawn(serve)) }
    }

    /// A silent backend neither answers nor refuses.
    pub fn set_silent(&self, is_silent: bool) {
        self.is_silent.store(is_silent, SeqCst);
    }
}

impl Drop for DatagramBackend {
    fn drop(&mut self) {
        self.is_stopped.store(true, SeqCst);
        let waker = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        waker.send_to(&[], self.address).unwrap();
        self.thread.take().unwrap().join().ok();
    }
}

pub fn visit(
    front: SocketAddr,
    errand: &Errand,
    visit: &mut Visit,
    ledger: &Ledger,
    rng: &mut fastrand::Rng,
) -> io::Result<usize> {
    // Each comes from an address of its own, so that none takes up a session that another has left.
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    let source = Ipv4Addr::from(0x7F40_0001 + SERIAL.fetch_add(1, SeqCst) % 1_000_000);
    let socket = UdpSocket::bind((source, 0))?;
    socket.connect(front)?;
    visit.has_asked = true;

    let mut asked_at = Instant::now();
    let first_header = exchange(&socket, errand.first_line.as_bytes(), visit, ledger)?;
    visit.backend = fleet::index_of(first_header[0]);
    let (began, mut bytes) = (Instant::now(), 0);
    while !errand.is_over(began) {
        std::thread::sleep(Duration::from_millis(rng.u64(..10)));
        let length = if rng.bool() { rng.usize(..100) } else { rng.usize(..=LARGEST) };
        let datagram = Pattern(rng.usize(..PERIOD)).peek(length);
        let asked_before = std::mem::replace(&mut asked_at, Instant::now());
        if exchange(&socket, datagram, visit, ledger)? != first_header {
            // On a starved machine, this thread can be silent for so long that its session ends.
            if asked_before.elapsed() >= SESSION_IDLE_TIMEOUT {
                ledger.say(format_args!("a client stalled, and its session timed out"));
                break;
            }
            return Err(io::Error::other("the session changed its backend or its port"));
        }
        bytes += length;
    }
    Ok(bytes)
}

fn exchange(
    socket: &UdpSocket,
    datagram: &[u8],
    visit: &Visit,
    ledger: &Ledger,
) -> io::Result<[u8; HEADER]> {
    let mut reply = [0; HEADER + LARGEST + 1];
    let sent_at = Instant::now();
    socket.send(datagram)?;
    socket.set_read_timeout(Some(LATE))?;
    let length = match uninterrupted(|| socket.recv(&mut reply)) {
        Err(error) if error.kind() == ErrorKind::WouldBlock && ledger.excuse(visit).is_none() => {
            // Whatever happens to the backends from here on comes too late to excuse it.
            socket.set_read_timeout(Some(LOST))?;
            let lost = |_| io::Error::new(ErrorKind::InvalidData, "a datagram was lost");
            let length = uninterrupted(|| socket.recv(&mut reply)).map_err(lost)?;
            ledger.note_late_reply(sent_at.elapsed());
            length
        }
        other => other?,
    };
    match reply[..length].split_first_chunk() {
        Some((header, echo)) if echo == datagram => Ok(*header),
        _ => Err(io::Error::new(ErrorKind::InvalidData, "a wrong datagram")),
    }
}
