//! The read-only HTTP server of `status_listen`.

use std::collections::HashMap;
use std::fmt::Display;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use anyhow::{Context, Result};
use hyper::header::{HeaderValue, LOCATION};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode, Uri};
use hyper_util::rt::TokioIo;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;
use socket2::Socket;
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::thread::Panicked;
use super::{Format, Reports, Shared};
use crate::net::accept::{Accepted, Acceptor, Clients};
use crate::net::descriptors::Use;
use crate::proxy::Workers;

const MAX_CLIENTS: u32 = 128;
/// For a whole exchange; there is one on each connection.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HEAD_LEN: usize = 16 << 10;
const PING_TIMEOUT: Duration = Duration::from_secs(3);
/// A client that has gone looks like one that has only ended its own stream, as `nc -N` does. Such
/// a client keeps its place in the queue for this long.
const HALF_CLOSED_WAIT: Duration = Duration::from_secs(1);

const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const JSON: &str = "application/json";
const METRICS: &str = "text/plain; version=0.0.4; charset=utf-8";
const POLICY: &str = "default-src 'none'; connect-src 'self'; img-src data:; \
    script-src 'unsafe-inline'; style-src 'unsafe-inline'; frame-ancestors 'none'";

static PAGE: LazyLock<String> = LazyLock::new(|| {
    include_str!("page/page.html")
        .replace("/* page.css */", include_str!("page/page.css"))
        .replace("/* page.js */", include_str!("page/page.js"))
});

#[derive(Clone)]
pub struct StatusServer {
    running: Shared,
    workers: Workers,
    reports: Arc<Reports>,
    handed_over: CancellationToken,
    permits: Arc<Semaphore>,
}

impl StatusServer {
    pub fn new(running: Shared, workers: Workers, reports: Arc<Reports>) -> Self {
        let permits = Arc::new(Semaphore::new(MAX_CLIENTS as usize));
        Self { running, workers, reports, handed_over: CancellationToken::new(), permits }
    }

    pub async fn serve(self, socket: Arc<Socket>) {
        // `serve_client` makes a copy of each client's socket.
        let clients =
            Clients { permits: self.permits.clone(), purpose: Use::Status, descriptors_each: 2 };
        let acceptor = Acceptor::new(&socket, clients).await;
        loop {
            let Accepted { socket, permit } = acceptor.next().await;
            let exchange = timeout(CLIENT_TIMEOUT, self.clone().serve_client(socket));
            tokio::spawn(async move {
                exchange.await.ok();
                drop(permit);
            });
        }
    }

    async fn serve_client(self, socket: Socket) {
        // hyper takes the socket for itself.
        let Ok(copy) = socket.try_clone().map(Arc::new) else { return };
        // Reading and writing are all that is asked of it, so it serves a unix socket too.
        let Ok(stream) = TcpStream::from_std(socket.into()) else { return };
        let service = service_fn(|request| {
            let (head, _body) = request.into_parts();
            let server = self.clone();
            let client = copy.clone();
            async move {
                tokio::select! {
                    biased;
                    () = server.handed_over.cancelled() => Ok(ask_again(&head.uri)),
                    page = server.respond(&head.method, &head.uri) => Ok(page.into_response()),
                    () = gone(&client) => Err("the client has gone"),
                }
            }
        });
        let mut http = http1::Builder::new();
        http.keep_alive(false).half_close(true).max_buf_size(MAX_HEAD_LEN);
        http.serve_connection(TokioIo::new(stream), service).await.ok();
    }

    /// This process no longer has the listeners and the pools, so what it would say is false.
    /// Its clients are sent to the one that has taken over.
    pub fn hand_over(&self) {
        self.handed_over.cancel();
    }

    /// For the sockets that are served from now on.
    pub fn take_back(&mut self) {
        self.handed_over = CancellationToken::new();
    }

    /// Ends when no request is being served.
    pub async fn idle(&self) {
        drop(self.permits.acquire_many(MAX_CLIENTS).await);
    }

    async fn respond(&self, method: &Method, uri: &Uri) -> Page {
        if !matches!(*method, Method::GET | Method::HEAD) {
            return Page::text(StatusCode::METHOD_NOT_ALLOWED, "this server is read-only");
        }
        match self.page(uri).await {
            Ok(page) => page,
            Err(error) if error.is::<Panicked>() => {
                Page::text(StatusCode::INTERNAL_SERVER_ERROR, error)
            }
            Err(error) => Page::text(StatusCode::NOT_FOUND, error),
        }
    }

    async fn page(&self, uri: &Uri) -> Result<Page> {
        let query = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        let query: HashMap<_, _> = query.collect();
        let parameter = |name| query.get(name).with_context(|| format!("`{name}` is missing"));
        Ok(match uri.path() {
            "/" => Page::ok(HTML, PAGE.clone()),
            "/healthz" => self.health().await,
            "/metrics" => Page::ok(METRICS, self.reports.status(Format::Metrics).await?),
            "/status.json" => Page::ok(JSON, self.reports.status(Format::Json).await?),
            "/ring.json" => {
                let pool = self.running.load().hashing_pool(parameter("pool")?)?;
                Page::ok(JSON, self.reports.ring(pool).await?)
            }
            "/route.json" => {
                Page::ok(JSON, self.route(parameter("pool")?, parameter("key")?).await?)
            }
            _ => anyhow::bail!("not found; try /, /status.json, /metrics or /healthz"),
        })
    }

    async fn route(&self, pool_name: &str, typed: &str) -> Result<String> {
        let running = self.running.load_full();
        let pool = running.hashing_pool(pool_name)?;
        let key = match running.loaded.config.key_listener(pool_name) {
            Some(listener) => listener.typed_key(typed.as_bytes()),
            None => typed.into(),
        };
        let backends = self.reports.routes(pool, vec![key]).await?;
        Ok(json!({"backend": backends[0]}).to_string())
    }

    async fn health(&self) -> Page {
        let workers_answer = timeout(PING_TIMEOUT, self.workers.ping()).await == Ok(true);
        if self.running.load().is_stopping {
            Page::text(StatusCode::SERVICE_UNAVAILABLE, "stopping")
        } else if workers_answer {
            Page::text(StatusCode::OK, "ok")
        } else {
            Page::text(StatusCode::SERVICE_UNAVAILABLE, "a worker does not answer")
        }
    }
}

struct Page {
    status: StatusCode,
    content_type: &'static str,
    body: String,
}

impl Page {
    fn ok(content_type: &'static str, body: String) -> Self {
        Self { status: StatusCode::OK, content_type, body }
    }

    fn text(status: StatusCode, line: impl Display) -> Self {
        Self { status, content_type: TEXT, body: format!("{line}\n") }
    }

    fn into_response(self) -> Response<String> {
        let response = Response::builder()
            .status(self.status)
            .header("content-type", self.content_type)
            .header("allow", "GET, HEAD")
            .header("cache-control", "no-store")
            .header("x-content-type-options", "nosniff")
            .header("content-security-policy", POLICY);
        response.body(self.body).expect("the headers are valid")
    }
}

async fn gone(client: &Socket) {
    loop {
        sleep(HALF_CLOSED_WAIT).await;
        let mut ended = [PollFd::new(client, PollFlags::RDHUP)];
        if poll(&mut ended, Some(&Timespec::default())) == Ok(1) {
            return;
        }
    }
}

/// A redirect to the same page. It names no path, so it cannot lead anywhere else.
fn ask_again(uri: &Uri) -> Response<String> {
    let page = Page::text(StatusCode::TEMPORARY_REDIRECT, "ringway has been upgraded; ask again");
    let mut response = page.into_response();
    let location = format!("?{}", uri.query().unwrap_or_default());
    if let Ok(location) = HeaderValue::try_from(location) {
        response.headers_mut().insert(LOCATION, location);
    }
    response
}
