//! Each proxy's configuration: one worker, consistent hashing, and its best fair settings. Only
//! ringway checks its backends, as it does by default.

use std::net::SocketAddr;
use std::path::Path;

use crate::engine::{Endpoint, Transport};
use crate::rows::Listener;

pub struct Plan {
    /// Besides plain TCP, which every proxy listens for.
    pub transport: Transport,
    pub by_ip: SocketAddr,
    pub by_line: SocketAddr,
    pub tls: SocketAddr,
    /// A second listener with TLS. Only this ringway has it, since older ones lack `groups`.
    pub tls_with_groups: Option<SocketAddr>,
    pub udp: SocketAddr,
    pub one_query: SocketAddr,
    pub backends: Vec<SocketAddr>,
    /// The first backend's; a reload changes it.
    pub weight: u32,
    pub connections: u64,
    pub workers: usize,
    /// Backends in a second pool, which are only checked.
    pub checked: Vec<SocketAddr>,
}

impl Plan {
    pub fn endpoint(&self, listener: Listener) -> Endpoint {
        let address = match listener {
            Listener::ByIp => self.by_ip,
            Listener::ByLine => self.by_line,
            Listener::Tls | Listener::StockTls => self.tls,
            Listener::StockTlsWithGroups => self.tls_with_groups.unwrap_or(self.tls),
            Listener::Udp => self.udp,
            Listener::OneQuery => self.one_query,
        };
        Endpoint { address, transport: listener.transport() }
    }

    fn each(&self, line: impl Fn(usize, SocketAddr, u32) -> String) -> String {
        let weight = |index| if index == 0 { self.weight } else { 1 };
        self.backends
            .iter()
            .enumerate()
            .map(|(index, at)| line(index, *at, weight(index)))
            .collect()
    }
}

pub fn ringway(plan: &Plan) -> String {
    let Plan { by_ip, by_line, tls, udp, one_query, workers, connections, .. } = plan;
    let sessions = format!("pool: app, protocol: udp, max_connections: {connections}");
    let more = match plan.transport {
        Transport::Tcp => String::new(),
        Transport::Tls => {
            let listener = |name, at, more| {
                format!(
                    "  {name}: {{listen: {at}, pool: app, tls: {{certificate: site.pem, {more}}}}}\n"
                )
            };
            let groups = "groups: [X25519MLKEM768, X25519, P-256, P-384]";
            let with_groups = plan.tls_with_groups.map(|at| listener("groups", at, groups));
            listener("tls", *tls, "") + &with_groups.unwrap_or_default()
        }
        Transport::Udp => format!(
            "  udp: {{listen: {udp}, {sessions}}}
  one_query: {{listen: {one_query}, {sessions}, udp: {{replies: 1}}}}
"
        ),
    };
    let backends =
        plan.each(|_, at, weight| format!("      - {{address: {at}, weight: {weight}}}\n"));
    let checked: Vec<_> = plan.checked.iter().map(ToString::to_string).collect();
    let checked = if checked.is_empty() {
        String::new()
    } else {
        format!("  checked: {{backends: [{}]}}\n", checked.join(", "))
    };
    // A reload is asked for by a signal, as with the others, so the file is not watched as well.
    format!(
        "workers: {workers}
watch: false
listeners:
  by_ip: {{listen: {by_ip}, pool: app}}
  by_line: {{listen: {by_line}, pool: app, key: first_line}}
{more}pools:
  app:
    backends:
{backends}{checked}"
    )
}

/// Its first line has a fixed length here, which spares it the search for a newline.
pub fn haproxy(plan: &Plan, is_tuned: bool) -> String {
    let Plan { by_ip, by_line, connections, .. } = plan;
    let servers =
        plan.each(|index, at, weight| format!("  server s{index} {at} weight {weight}\n"));
    let has_tls = plan.transport == Transport::Tls;
    let splices = ["splice-auto", "splice-request", "splice-response"];
    let splices = splices.into_iter().filter(|_| !has_tls);
    let options = splices.chain(["tcp-smart-accept", "tcp-smart-connect"]).filter(|_| is_tuned);
    let options: String = options.map(|it| format!("  option {it}\n")).collect();
    let tuning = match is_tuned {
        false => "",
        // TLS cannot be spliced. An idle connection holds no buffer, so large ones cost it nothing.
        true if has_tls => "  tune.bufsize 262144\n",
        true => "  tune.pipesize 1048576\n  maxpipes 48\n",
    };
    // Sessions resume by tickets alone, so a cache of them would be wasted work.
    let cache = if has_tls { "  tune.ssl.cachesize 0\n" } else { "" };
    let tls =
        if has_tls { format!("  bind {} ssl crt site.pem\n", plan.tls) } else { String::new() };
    format!(
        "global
  nbthread 1
  maxconn {connections}
  stats socket unix@admin.sock level admin
{tuning}{cache}defaults
  mode tcp
  timeout connect 2s
  timeout client 1h
  timeout server 1h
  hash-type consistent
{options}listen by_ip
  bind {by_ip}
{tls}  balance source
{servers}listen by_line
  bind {by_line}
  tcp-request inspect-delay 5s
  tcp-request content accept if {{ req.len ge 16 }}
  balance hash req.payload(0,15)
{servers}"
    )
}

/// A connection keeps its two buffers while it is idle, so small ones save memory and slow bulk down.
pub fn nginx(plan: &Plan, is_lean: bool) -> String {
    let modules = ["/usr/lib/nginx/modules", "/usr/lib64/nginx/modules"]
        .map(|it| format!("{it}/ngx_stream_module.so"));
    let module = modules.iter().find(|path| Path::new(path).exists());
    let module = module.map(|path| format!("load_module {path};")).unwrap_or_default();
    let servers = plan.each(|_, at, weight| format!("    server {at} weight={weight};\n"));
    let Plan { by_ip, tls, udp, one_query, .. } = plan;
    let sockets = 2 * plan.connections;
    let buffer = if is_lean { "2k" } else { "64k" };
    let more = match plan.transport {
        Transport::Tcp => String::new(),
        Transport::Tls => format!(
            "  server {{
    listen {tls} ssl backlog=4096; proxy_pass app; proxy_timeout 1h;
    ssl_certificate site.pem; ssl_certificate_key site.pem; ssl_protocols TLSv1.2 TLSv1.3;
  }}
"
        ),
        Transport::Udp => format!(
            "  server {{ listen {udp} udp; proxy_pass app; proxy_timeout 1m; }}
  server {{ listen {one_query} udp; proxy_pass app; proxy_requests 1; proxy_responses 1; }}
"
        ),
    };
    // It reads one datagram each time that it wakes, unless told to take all that wait.
    let batches = if plan.transport == Transport::Udp { "on" } else { "off" };
    format!(
        "{module}
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes 1;
events {{ worker_connections {sockets}; multi_accept {batches}; }}
stream {{
  proxy_buffer_size {buffer};
  upstream app {{
    hash $remote_addr consistent;
{servers}  }}
  server {{ listen {by_ip} backlog=4096; proxy_pass app; proxy_timeout 1h; }}
{more}}}
"
    )
}

pub fn envoy(plan: &Plan, folder: &Path) -> String {
    let (port, clusters) = (plan.by_ip.port(), folder.join("clusters.yaml"));
    format!(
        "node: {{id: bench, cluster: bench}}
stats_config: {{stats_matcher: {{reject_all: true}}}}
dynamic_resources:
  cds_config: {{path_config_source: {{path: {}}}}}
static_resources:
  listeners:
  - address: {{socket_address: {{address: 127.0.0.1, port_value: {port}}}}}
    filter_chains:
    - filters:
      - name: envoy.filters.network.tcp_proxy
        typed_config:
          '@type': type.googleapis.com/envoy.extensions.filters.network.tcp_proxy.v3.TcpProxy
          stat_prefix: app
          cluster: app
          hash_policy: [{{source_ip: {{}}}}]
",
        clusters.display()
    )
}

/// Replacing this file is Envoy's lightest way to change a weight.
pub fn envoy_clusters(plan: &Plan) -> String {
    let endpoints = plan.each(|_, at, weight| {
        let address =
            format!("{{socket_address: {{address: {}, port_value: {}}}}}", at.ip(), at.port());
        format!("      - {{load_balancing_weight: {weight}, endpoint: {{address: {address}}}}}\n")
    });
    format!(
        "resources:
- '@type': type.googleapis.com/envoy.config.cluster.v3.Cluster
  name: app
  lb_policy: RING_HASH
  circuit_breakers: {{thresholds: [{{max_connections: 100000, max_pending_requests: 100000}}]}}
  load_assignment:
    cluster_name: app
    endpoints:
    - lb_endpoints:
{endpoints}"
    )
}
