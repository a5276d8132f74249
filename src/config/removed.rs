//! The text that removed listeners and pools live by, until their last connections end.
//!
//! An upgrade makes them again from that text. If each kept the whole file that last had it, every
//! such file would stay in memory, and an upgrade would read all its certificates once more.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::tree::{Unexpanded, write_quoted};
use super::{Config, Loaded, Name, Source};

/// A valid file has a listener, and every pool that one names. These fill such gaps, and never run.
const STAND_IN_LISTENER: &str = "stand-in: {listen: 'unix:/stand-in', pool: ";
const STAND_IN_POOL: &str = "{backends: 'stand-in.invalid:1', virtual_nodes: 1}";

/// A text of this length costs little, even where the whole file is shorter.
const SHORT_TEXT_LEN: usize = 64 << 10;

impl Config {
    /// Whether a reload to `next` removes a listener or a pool.
    pub fn has_more_than(&self, next: &Config) -> bool {
        only_in(&self.listeners, &next.listeners).next().is_some()
            || only_in(&self.pools, &next.pools).next().is_some()
    }
}

impl Loaded {
    /// A valid file with the listeners and pools that a reload to `next` removes.
    pub fn removed_by(&self, next: &Config) -> Source {
        let excerpt = self.excerpt(next).map(|text| self.source.with_text(text));
        // A few rules tie a pool to the listeners that stay. Then only the whole file will do.
        let is_faithful = |excerpt: &Source| {
            Config::parse(excerpt.clone()).is_ok_and(|Loaded { config, .. }| {
                only_in(&self.config.listeners, &next.listeners)
                    .all(|(name, settings)| config.listeners.get(name) == Some(settings))
                    && only_in(&self.config.pools, &next.pools)
                        .all(|(name, settings)| config.pools.get(name) == Some(settings))
            })
        };
        excerpt.filter(is_faithful).unwrap_or_else(|| self.source.clone())
    }

    fn excerpt(&self, next: &Config) -> Option<String> {
        let file = Unexpanded::read(self.source.text())?;
        let listeners: Vec<_> = only_in(&self.config.listeners, &next.listeners).collect();
        let pools: BTreeMap<_, _> = only_in(&self.config.pools, &next.pools).collect();

        let mut yaml = String::from("{listeners: {");
        let written = file.section("listeners");
        for (name, _) in &listeners {
            write_quoted(name, &mut yaml);
            yaml += ": {";
            written.get(&***name)?.write_entries(&mut yaml);
            yaml += "},";
        }
        if listeners.is_empty() {
            yaml += STAND_IN_LISTENER;
            write_quoted(pools.keys().next()?, &mut yaml);
            yaml += "}";
        }

        yaml += "}, pools: {";
        let written = file.section("pools");
        for (name, settings) in &pools {
            let pool = written.get(&***name)?;
            write_quoted(name, &mut yaml);
            yaml += ": {";
            pool.write_entries(&mut yaml);
            // The default depends on the protocols of listeners that may not be here.
            if !pool.sets("health_check") {
                yaml += "health_check: ";
                yaml += if settings.health_check.is_some() { "on" } else { "off" };
            }
            yaml += "},";
        }
        let named: BTreeSet<_> = listeners.iter().flat_map(|(_, it)| it.pools()).collect();
        for name in named.into_iter().filter(|name| !pools.contains_key(name)) {
            write_quoted(name, &mut yaml);
            yaml += &format!(": {STAND_IN_POOL},");
        }
        yaml += "}}";
        // With its aliases written out, a part can be longer than the whole.
        let is_of_use = yaml.len() <= self.source.text().len().max(SHORT_TEXT_LEN);
        is_of_use.then_some(yaml)
    }
}

fn only_in<'a, T>(
    these: &'a BTreeMap<Name, Arc<T>>,
    others: &'a BTreeMap<Name, Arc<T>>,
) -> impl Iterator<Item = (&'a Name, &'a Arc<T>)> {
    these.iter().filter(|(name, _)| !others.contains_key(*name))
}

#[cfg(test)]
mod tests {
    use super::*;

    const STAYS: &str = "listeners:\n  stays: {listen: 1, pool: stays}\n";
    const POOL_THAT_STAYS: &str = "pools:\n  stays: {backends: [kept.test:1]}\n";

    fn parse(text: &str) -> Loaded {
        Config::parse(Source::new("file", text.as_bytes())).unwrap()
    }

    #[test]
    fn what_is_removed_keeps_its_settings_and_nothing_of_what_stays() {
        let listeners = [
            "",
            "  l: {listen: 2, pool: stays, sni_routes: {a.test: 'p \"é\" ✓'}, idle_timeout: ~}\n",
            "  l: {listen: 2, pool: 'p \"é\" ✓', protocol: udp}\n",
            "  l: {listen: 2, pool: stays, key: first_line, first_line: {pattern: '(\\w+)'}}\n",
        ];
        let pools = [
            "{backends: a:1}",
            "{<<: *shared, health_check: ~}",
            "{backends: !env '${RINGWAY_UNSET:-a}:1', health_check: off}",
            "{<<: *shared, health_check: {send: \"\\0\\r\\n\\x85\\u2028\", expect: !!binary /gA=}}",
        ];
        let next = parse(&format!("{STAYS}{POOL_THAT_STAYS}")).config;
        for listener in listeners {
            for pool in pools {
                let shared = "x-shared: &shared {backends: [{address: a:1, weight: 2}, b:1]}\n";
                let file =
                    format!("{shared}{STAYS}{listener}{POOL_THAT_STAYS}  'p \"é\" ✓': {pool}");
                let excerpt = parse(&file).removed_by(&next);
                assert!(!excerpt.text().contains("kept.test"), "{file}");
                assert_eq!(excerpt.text().contains("${"), pool.contains("${"), "{file}");
            }
        }
    }
}
