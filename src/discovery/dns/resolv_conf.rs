//! `/etc/resolv.conf`, with the defaults and limits that glibc gives it.

use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6};
use std::os::unix::net::UnixDatagram;
use std::time::Duration;

use super::query::{Servers, Transport};
use super::search::SearchList;

const PORT: u16 = 53;
const MAX_SERVERS: usize = 3;

pub struct ResolvConf {
    pub servers: Servers,
    pub search: SearchList,
}

/// What counts beside the file.
pub struct Overrides {
    /// Its domain is searched if no other is named.
    host_name: String,
    search: Option<String>,
    options: String,
}

impl Overrides {
    pub fn of_process() -> Self {
        Self {
            host_name: rustix::system::uname().nodename().to_string_lossy().into_owned(),
            search: std::env::var("LOCALDOMAIN").ok(),
            options: std::env::var("RES_OPTIONS").unwrap_or_default(),
        }
    }
}

impl ResolvConf {
    /// Whatever is not understood is passed over.
    pub fn parse(text: &str, overrides: &Overrides) -> Self {
        let mut conf = Self { servers: Servers::in_turn(), search: SearchList::default() };
        for line in text.lines() {
            let Some((keyword, rest)) = line.split_once([' ', '\t']) else { continue };
            let mut words = rest.split_ascii_whitespace();
            match keyword {
                "nameserver" => conf.servers.addresses.extend(words.next().and_then(server)),
                "domain" => conf.set_domains(words.take(1)),
                "search" => conf.set_domains(words),
                "options" => words.for_each(|option| conf.set_option(option)),
                _ => {}
            }
        }
        if let Some(domains) = &overrides.search {
            conf.set_domains(domains.split_ascii_whitespace());
        }
        overrides.options.split_ascii_whitespace().for_each(|option| conf.set_option(option));

        if conf.search.domains.is_empty()
            && let Some((_, domain)) = overrides.host_name.split_once('.')
        {
            conf.search.domains.push(domain.into());
        }
        conf.servers.addresses.truncate(MAX_SERVERS);
        if conf.servers.addresses.is_empty() {
            conf.servers.addresses.push(SocketAddr::new(Ipv4Addr::LOCALHOST.into(), PORT));
        }
        conf
    }

    fn set_domains<'a>(&mut self, domains: impl Iterator<Item = &'a str>) {
        let domains: Vec<String> = domains.map(String::from).collect();
        if !domains.is_empty() {
            self.search.domains = domains;
        }
    }

    fn set_option(&mut self, option: &str) {
        let (name, value) = option.split_once(':').unwrap_or((option, ""));
        let number: usize = value.parse().unwrap_or(0);
        match name {
            "ndots" => self.search.ndots = number.min(15),
            "timeout" => self.servers.timeout = Duration::from_secs(number.clamp(1, 30) as u64),
            "attempts" => self.servers.attempts = number.clamp(1, 5),
            "use-vc" => self.servers.transport = Transport::Tcp,
            "no-tld-query" | "no_tld_query" => self.search.tries_single_label = false,
            _ => {}
        }
    }
}

/// An IP address, which may have a scope: `fe80::1%eth0`.
fn server(word: &str) -> Option<SocketAddr> {
    let Some((ip, scope)) = word.split_once('%') else {
        return Some(SocketAddr::new(word.parse::<IpAddr>().ok()?, PORT));
    };
    let index = scope.parse().ok().or_else(|| interface_index(scope));
    Some(SocketAddrV6::new(ip.parse().ok()?, PORT, 0, index.unwrap_or(0)).into())
}

fn interface_index(name: &str) -> Option<u32> {
    rustix::net::netdevice::name_to_index(UnixDatagram::unbound().ok()?, name).ok()
}
