//! Each proxy's configuration: one worker, consistent hashing, and its best fair settings. Only
//! ringway checks its backends, as it does by default.

use std::net::SocketAddr;
use std::path::Path;

pub struct Plan {
    pub by_ip: SocketAddr,
    pub by_line: SocketAddr,
    pub backends: Vec<SocketAddr>,
    /// The first backend's; a reload changes it.
    pub weight: u32,
    pub connections: u64,
    pub workers: usize,
    /// Backends in a second pool, which are only checked.
    pub checked: Vec<SocketAddr>,
}

impl Plan {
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
    let Plan { by_ip, by_line, workers, .. } = plan;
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
pools:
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
    let options = [
        "splice-auto",
        "splice-request",
        "splice-response",
        "tcp-smart-accept",
        "tcp-smart-connect",
    ];
    let options: String =
        options.iter().filter(|_| is_tuned).map(|it| format!("  option {it}\n")).collect();
    let pipes = if is_tuned { "  tune.pipesize 1048576\n  maxpipes 48\n" } else { "" };
    format!(
        "global
  nbthread 1
  maxconn {connections}
{pipes}defaults
  mode tcp
  timeout connect 2s
  timeout client 1h
  timeout server 1h
  hash-type consistent
{options}listen by_ip
  bind {by_ip}
  balance source
{servers}listen by_line
  bind {by_line}
  tcp-request inspect-delay 5s
  tcp-request content accept if {{ req.len ge 16 }}
  balance hash req.payload(0,15)
{servers}"
    )
}

pub fn nginx(plan: &Plan) -> String {
    let modules = ["/usr/lib/nginx/modules", "/usr/lib64/nginx/modules"]
        .map(|it| format!("{it}/ngx_stream_module.so"));
    let module = modules.iter().find(|path| Path::new(path).exists());
    let module = module.map(|path| format!("load_module {path};")).unwrap_or_default();
    let servers = plan.each(|_, at, weight| format!("    server {at} weight={weight};\n"));
    let (by_ip, sockets) = (plan.by_ip, 2 * plan.connections);
    format!(
        "{module}
daemon off;
pid nginx.pid;
error_log stderr crit;
worker_processes 1;
events {{ worker_connections {sockets}; }}
stream {{
  upstream app {{
    hash $remote_addr consistent;
{servers}  }}
  server {{ listen {by_ip} backlog=4096; proxy_pass app; proxy_buffer_size 64k; proxy_timeout 1h; }}
}}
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
