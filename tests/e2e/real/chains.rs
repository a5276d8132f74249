//! `openssl verify` judges which certificates pass, for generated chains, files and lists.
//!
//! `CHAIN_CASES` is how many cases run, and `CHAIN_SEED` the first one's seed.

mod generate;

use std::collections::BTreeMap;
use std::fs;

use rustls::version::{TLS12, TLS13};

use self::generate::*;
use crate::support::tls::*;
use crate::support::*;
use crate::tls::forge::*;

/// One row of the manual's table of what ringway refuses though OpenSSL takes it, with a test of
/// whether a case is of that kind.
type OnPurpose = (&'static str, fn(&Case) -> bool);

const REFUSED_ON_PURPOSE: &[OnPurpose] = &[
    ("An authority of version 3 that has no `basicConstraints`", |case| {
        case.chain[1..]
            .iter()
            .any(|it| !it.is_version_1 && it.extension(BASIC_CONSTRAINTS).is_none())
    }),
    ("A path length beside `CA:FALSE`", |case| {
        let malformed = Extension::basic_constraints(false, Some(0));
        case.chain[0].extension(BASIC_CONSTRAINTS) == Some(&malformed.value)
    }),
    (
        "A wildcard that is part of a label, or that covers a name which its issuer excludes",
        |case| {
            let leaf = &case.chain[0];
            let names = leaf.extension(ALTERNATIVE_NAMES).unwrap_or_default();
            let excluding = Extension::name_constraint(EXCLUDED, DNS, HOST.as_bytes());
            let is_excluded = case
                .chain
                .iter()
                .any(|it| it.extension(NAME_CONSTRAINTS) == Some(&excluding.value));
            let has_wildcard = names.contains(&b'*') || leaf.name.starts_with('*');
            (is_excluded && has_wildcard)
                || (case.side != Side::Client && names.windows(2).any(|it| it == b"d*"))
        },
    ),
    ("A client's common name outside its issuer's name constraints, beside a DNS name", |case| {
        let has_dns_name =
            case.chain[0].extension(ALTERNATIVE_NAMES).is_some_and(|it| it.contains(&DNS));
        let is_constrained = case.chain.iter().any(|it| it.extension(NAME_CONSTRAINTS).is_some());
        case.side == Side::Client
            && has_dns_name
            && is_constrained
            && case.chain[0].name.contains('.')
    }),
    ("A file with a delta list, or a list with an unknown critical extension", |case| {
        case.has_unsupported_list
    }),
    ("Certificates of one name that no key identifiers tell apart", |case| {
        let all = || case.chain.iter().chain(case.file.iter().map(|entry| &entry.certificate));
        let has_namesake = |one: &Signed| all().any(|it| it.name == one.name && it.der != one.der);
        let is_vague = |it: &Signed| it.is_version_1 || !it.has_key_identifiers;
        all().any(has_namesake) && all().any(is_vague)
    }),
    ("A flaw that only the settings of a `TRUSTED CERTIFICATE` would excuse", |case| {
        case.file.iter().any(|entry| entry.trust_setting.is_some())
    }),
];

#[test]
#[ignore = "needs openssl"]
fn ringway_lets_in_those_whom_openssl_lets_in() {
    let number = |name, default| std::env::var(name).map_or(default, |it| it.parse().unwrap());
    let first = number("CHAIN_SEED", 1);
    let seeds = first..first + number("CHAIN_CASES", 400);
    let (generator, bench) = (Generator::new(), Bench::new());
    let mut tally = BTreeMap::<_, u64>::new();
    let mut disagreements = Vec::new();
    for seed in seeds.clone() {
        let case = generator.case(seed);
        let verdict = judge(&case, &bench.ringway);
        let is_let_in = bench.lets_in(&case);
        let row = REFUSED_ON_PURPOSE.iter().find(|(_, applies)| applies(&case));
        let outcome = match (&verdict, is_let_in, row) {
            (Ok(how), true, _) => how,
            (Err(_), false, _) => "refused by both",
            (Ok(_), false, Some((row, _))) => row,
            _ => {
                let (side, reason) = (case.side, Bench::reason_for(&case));
                disagreements.push(format!("seed {seed}, {side:?}: {verdict:?}, but {reason}"));
                "disagreement"
            }
        };
        if is_let_in && bench.warns_of_issuer(&case) {
            disagreements.push(format!("seed {seed}: its issuer is said to let nobody in"));
        }
        *tally.entry(outcome).or_default() += 1;
    }
    eprintln!("{tally:#?}");
    assert!(disagreements.is_empty(), "{}", disagreements.join("\n"));
    let fifth = seeds.count() as u64 / 5;
    let count = |outcome| tally.get(outcome).copied().unwrap_or(0);
    assert!(count(LET_IN) >= fifth && count("refused by both") >= fifth, "the cases are one-sided");
}

#[test]
fn the_manual_lists_all_that_is_refused_on_purpose() {
    let manual = crate::docs::read("docs/certificates.md");
    for (row, _) in REFUSED_ON_PURPOSE {
        assert!(manual.contains(&format!("\n| {row} |")), "{row}");
    }
}

const LET_IN: &str = "let in by both";

/// OpenSSL's verdict: how the case passes, or what is wrong.
fn judge(case: &Case, site: &Site) -> Result<&'static str, String> {
    let openssl = OpenSsl { site, case };
    let leaf = &case.chain[0];
    let sent: String = case.sent.iter().map(Signed::pem).collect();
    let revocation = if case.lists.is_some() { "-crl_check_all -CRLfile crl" } else { "" };
    let Err(error) = openssl.verify_peer(leaf, &text_of(&case.file), &sent, revocation) else {
        return Ok(LET_IN);
    };

    // OpenSSL ends a chain at an intermediate that has trust settings, and then finds no list about
    // it. ringway goes on to the root, so the settings and the lists are judged one after the other.
    if case.lists.is_some() && case.file.iter().any(|entry| entry.trust_setting.is_some()) {
        let plain: String = case.file.iter().map(|entry| entry.certificate.pem()).collect();
        if openssl.verify_peer(leaf, &text_of(&case.file), &sent, "").is_ok()
            && openssl.verify_peer(leaf, &plain, &sent, revocation).is_ok()
        {
            return Ok("let in through a listed intermediate");
        }
    }

    // The manual's exception: a listed certificate whose issuer is not listed is an anchor.
    let is_listed = |name: &str| case.file.iter().any(|entry| entry.certificate.name == name);
    let (anchors, others): (Vec<_>, Vec<_>) = case.file.iter().partition(|entry| {
        entry.certificate.issuer == entry.certificate.name || !is_listed(&entry.certificate.issuer)
    });
    if let Some(own) = anchors.iter().find(|entry| entry.certificate.der == leaf.der) {
        openssl.verify_peer(leaf, &text_of([*own]), "", "-partial_chain")?;
        return Ok("let in as a listed leaf");
    }
    let (anchors, untrusted) = (text_of(anchors), text_of(others) + &sent);
    let shown = openssl.verify_peer(leaf, &anchors, &untrusted, "-partial_chain -show_chain")?;
    let (anchor, below) = case.chain[..shown.matches("depth=").count()].split_last().unwrap();
    // If the first verdict has gone all the way to a root, it stands. An intermediate that has its
    // root's name is no anchor while that root is listed, if key identifiers tell the two apart.
    let is_namesake =
        anchor.issuer == anchor.name && anchor.has_key_identifiers && !anchor.is_version_1;
    let lacked_issuer = error.contains("issuer certificate") || error.contains("self-signed");
    let root = case.chain.last().unwrap();
    let is_root_listed = case.file.iter().any(|entry| entry.certificate.der == root.der);
    if anchor.der == root.der || (is_namesake && is_root_listed && !lacked_issuer) {
        return Err(error);
    }
    if case.lists.is_some() {
        // `-crl_check_all` would want a list about the anchor too.
        for certificate in below {
            openssl.verify(
                certificate,
                &anchors,
                &untrusted,
                "-partial_chain -crl_check -CRLfile crl",
            )?;
        }
    }
    Ok("let in through a listed intermediate")
}

fn text_of<'a>(entries: impl IntoIterator<Item = &'a Entry>) -> String {
    let text = |Entry { certificate, trust_setting }: &Entry| match *trust_setting {
        Some((usage, is_rejected)) => certificate.trusted_pem(usage, is_rejected),
        None => certificate.pem(),
    };
    entries.into_iter().map(text).collect()
}

struct OpenSsl<'a> {
    site: &'a Site,
    case: &'a Case,
}

impl OpenSsl<'_> {
    /// With the flags that the manual gives.
    fn verify_peer(
        &self,
        leaf: &Signed,
        trusted: &str,
        untrusted: &str,
        more: &str,
    ) -> Result<String, String> {
        let purpose = match self.case.side {
            Side::Client => "sslclient".into(),
            Side::Backend { name: ADDRESS } => format!("sslserver -verify_ip {ADDRESS}"),
            Side::Backend { name } => format!("sslserver -verify_hostname {name}"),
        };
        self.verify(leaf, trusted, untrusted, &format!("-auth_level 2 -purpose {purpose} {more}"))
    }

    fn verify(
        &self,
        leaf: &Signed,
        trusted: &str,
        untrusted: &str,
        flags: &str,
    ) -> Result<String, String> {
        let lists = self.case.lists.as_deref().unwrap_or_default();
        let files = [
            ("leaf", &*leaf.pem()),
            ("trusted", trusted),
            ("untrusted", untrusted),
            ("crl", lists),
        ];
        files.iter().for_each(|(name, text)| fs::write(self.site.path(name), text).unwrap());
        let untrusted = if untrusted.is_empty() { "" } else { "-untrusted untrusted" };
        let line = format!(
            "openssl verify -no-CApath -no-CAstore -CAfile trusted {untrusted} {flags} leaf"
        );
        let ran =
            run(command(&line).current_dir(self.site.path("")).env("OPENSSL_CONF", "/dev/null"));
        // Any other failure would be the test's own.
        assert!(ran.code == Some(0) || ran.err.contains("verification failed"), "{}", ran.err);
        if ran.code == Some(0) { Ok(ran.out) } else { Err(ran.err) }
    }
}

/// A balancer that is reloaded for each case.
struct Bench {
    ringway: Ringway,
    servers: Authority,
    front: std::net::SocketAddr,
    plain: Backend,
}

impl Bench {
    fn new() -> Self {
        let ([plain], front) = (backends(), free_address());
        let (ringway, servers) = crate::tls::start(&one_pool(front, "", &[plain.entry("")], ""));
        Self { ringway, servers, front, plain }
    }

    /// A balancer logs only a few refusals in a row, so this starts a new one.
    fn reason_for(case: &Case) -> String {
        let bench = Self::new();
        if bench.lets_in(case) {
            return "ringway lets it in".into();
        }
        bench.ringway.wait_for_log("reason=\"");
        let log = bench.ringway.log();
        log.lines().find_map(|line| line.split_once("reason=\"")).unwrap().1.into()
    }

    /// Whether the last reload has said that the leaf's issuer lets nobody in. A listed leaf is let
    /// in whatever its issuer is like, and an issuer may have a twin that is sound.
    fn warns_of_issuer(&self, case: &Case) -> bool {
        let listed = || case.file.iter().map(|entry| &entry.certificate);
        let leaf = &case.chain[0];
        let mut issuers = listed().filter(|it| it.name == leaf.issuer);
        let (Some(issuer), None) = (issuers.next(), issuers.next()) else { return false };
        let warnings = self.ringway.get("/certificate_lockouts").to_string();
        issuer.der != leaf.der && warnings.contains(&format!("{} lets nobody in", issuer.label()))
    }

    /// Tries a real handshake.
    fn lets_in(&self, case: &Case) -> bool {
        fs::write(self.ringway.path("listed.pem"), text_of(&case.file)).unwrap();
        fs::write(self.ringway.path("crl"), case.lists.as_deref().unwrap_or_default()).unwrap();
        let (leaf, sent) = (&case.chain[0], case.sent.iter().collect::<Vec<_>>());
        let version = if case.is_tls13 { &TLS13 } else { &TLS12 };
        let pool = "health_check: off, eject: off, tries: 1";
        match case.side {
            Side::Client => {
                let lists = if case.lists.is_some() { "client_crl: crl" } else { "" };
                let tls = format!("tls: {{certificate: site.pem, client_ca: listed.pem, {lists}}}");
                self.ringway.write(&one_pool(self.front, &tls, &[self.plain.entry("")], pool));
                let reload = self.ringway.run("reload");
                if case.has_unsupported_list {
                    assert!(reload.failed().contains("which is not supported"));
                    return false;
                }
                reload.ok();
                let client = leaf.client(&sent, &self.servers, version);
                try_tls(self.front, &client, SERVER_NAME).and_then(|mut it| it.read_one()).is_ok()
            }
            Side::Backend { name } => {
                let backend = TlsBackend::start("a", leaf.server(&sent, version));
                let pool = format!("{pool}, tls: {{ca: listed.pem, server_name: {name}}}");
                self.ringway.reload(&one_pool(self.front, "", &[backend.entry()], &pool));
                connect(self.front).read_one().is_ok_and(|count| count == 1)
            }
        }
    }
}
