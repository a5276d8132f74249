//! ringway and its peers, each with one worker that ends TLS in front of one backend.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rcgen::KeyPair;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use rustls::ClientConfig;
use rustls::client::Resumption;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{default_provider, kx_group};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::support::tls::{Authority, SERVER_NAME, named};
use crate::support::{BINARY, Daemon, Process, Site, free_address};

const MAX_CONNECTIONS: usize = 9000;

#[derive(Clone, Copy)]
pub enum Kind {
    /// With more settings for its listener.
    Ringway(&'static str),
    Haproxy,
    Nginx,
}

/// A certificate, and a client that trusts it.
pub struct Credentials {
    pem: String,
    pub client: Client,
}

/// It makes a full handshake each time, and leaves the proxy no choice of group.
#[derive(Clone)]
pub struct Client(Arc<ClientConfig>);

impl Credentials {
    pub fn new(key: KeyPair) -> Self {
        let authority = Authority::new();
        let provider = CryptoProvider { kx_groups: vec![kx_group::X25519], ..default_provider() };
        let builder = ClientConfig::builder_with_provider(provider.into());
        let builder = builder.with_safe_default_protocol_versions().unwrap();
        let mut client = builder.with_root_certificates(authority.roots()).with_no_client_auth();
        client.resumption = Resumption::disabled();
        Self {
            pem: authority.sign(named("", &[SERVER_NAME]), key).pem(),
            client: Client(client.into()),
        }
    }
}

impl Client {
    pub async fn connect(&self, front: SocketAddr) -> std::io::Result<TlsStream<TcpStream>> {
        let socket = TcpStream::connect(front).await?;
        socket.set_nodelay(true)?;
        TlsConnector::from(self.0.clone()).connect(SERVER_NAME.try_into().unwrap(), socket).await
    }
}

pub struct Proxy {
    pub front: SocketAddr,
    daemon: Daemon,
    _site: Site,
}

impl Proxy {
    /// `None` if the program is not installed. It is held to one core.
    pub fn start(kind: Kind, backend: SocketAddr, credentials: &Credentials) -> Option<Self> {
        let front = free_address();
        let site = Site::new(kind.configuration(front, backend));
        fs::write(site.path("site.pem"), &credentials.pem).unwrap();
        let (program, flags) = match kind {
            Kind::Ringway(_) => (BINARY.into(), "--socket admin.sock -c"),
            Kind::Haproxy => (find("haproxy")?, "-db -f"),
            Kind::Nginx => (find("nginx")?, "-e stderr -p . -c"),
        };
        let mut command = Command::new(program);
        command.args(flags.split(' ')).arg(site.file()).current_dir(site.path(""));
        command.env("OPENSSL_CONF", "/dev/null").stderr(File::create(site.path("log")).unwrap());
        let daemon = on_first_core(|| Daemon::serving(&mut command, front.port()));
        Some(Self { front, daemon, _site: site })
    }

    pub fn process(&self) -> Process {
        self.daemon.process()
    }
}

impl Kind {
    fn configuration(self, front: SocketAddr, backend: SocketAddr) -> String {
        match self {
            Self::Ringway(more) => format!(
                "workers: 1
listeners:
  app: {{listen: {front}, pool: app, tls: {{certificate: site.pem}}, {more}}}
pools:
  app: {{backends: [{backend}], health_check: off}}
"
            ),
            Self::Haproxy => format!(
                "global
  nbthread 1
  maxconn {MAX_CONNECTIONS}
listen app
  bind {front} ssl crt site.pem
  timeout connect 5s
  timeout client 1h
  timeout server 1h
  server only {backend}
"
            ),
            Self::Nginx => {
                let module = "/usr/lib/nginx/modules/ngx_stream_module.so";
                let load = if fs::exists(module).unwrap() {
                    format!("load_module {module};")
                } else {
                    String::new()
                };
                let connections = 2 * MAX_CONNECTIONS;
                format!(
                    "{load} daemon off; master_process off; pid nginx.pid;
events {{ worker_connections {connections}; }}
stream {{ server {{
  listen {front} ssl backlog=4096; proxy_pass {backend};
  ssl_certificate site.pem; ssl_certificate_key site.pem; ssl_protocols TLSv1.3;
}} }}
"
                )
            }
        }
    }
}

/// Servers are often in folders that an ordinary user's `PATH` lacks.
fn find(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let folders =
        std::env::split_paths(&path).chain(["/usr/local/sbin".into(), "/usr/sbin".into()]);
    let found = folders.map(|folder| folder.join(program)).find(|path| path.is_file());
    if found.is_none() {
        eprintln!("{program} is not installed, and is left out");
    }
    found
}

/// A child starts on the cores of the thread that makes it.
fn on_first_core<T>(start: impl FnOnce() -> T) -> T {
    let all = sched_getaffinity(None).unwrap();
    let mut first = CpuSet::new();
    first.set((0..CpuSet::MAX_CPU).find(|core| all.is_set(*core)).unwrap());
    sched_setaffinity(None, &first).unwrap();
    let started = start();
    sched_setaffinity(None, &all).unwrap();
    started
}
