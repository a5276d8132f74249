//! `/etc/hosts`.

use std::collections::HashMap;
use std::net::IpAddr;

pub struct Hosts(HashMap<String, Vec<IpAddr>>);

impl Hosts {
    pub fn parse(text: &str) -> Self {
        let mut hosts: HashMap<String, Vec<IpAddr>> = HashMap::new();
        for line in text.lines() {
            let entry = line.split_once('#').map_or(line, |(entry, _comment)| entry);
            let mut words = entry.split_ascii_whitespace();
            let Some(Ok(ip)) = words.next().map(str::parse::<IpAddr>) else { continue };
            for name in words {
                hosts.entry(name.to_ascii_lowercase()).or_default().push(ip.to_canonical());
            }
        }
        Self(hosts)
    }

    /// `name` is in lower case.
    pub fn addresses(&self, name: &str) -> &[IpAddr] {
        self.0.get(name).map_or(&[], Vec::as_slice)
    }
}
