//! Sessions against rustls itself, and against records that no honest peer sends.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::sync::Arc;

use fastrand::Rng;
use rustls::crypto::{CryptoProvider, aws_lc_rs};
use rustls::{ClientConfig, ClientConnection, Connection, ServerConfig, ServerConnection};

use super::*;
use crate::tls::{Client, Handshake, Identities, Pem, Roots, Server, ServerRules, Verify};

/// One of ours, with rustls at the other end.
struct Pair {
    ours: Box<Session>,
    theirs: Connection,
}

/// Both roles in every suite.
fn pairs() -> Vec<Pair> {
    let made = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
    let pem = Pem::read((made.cert.pem() + &made.signing_key.serialize_pem()).as_bytes()).unwrap();
    let identity =
        Arc::new(Identities::new(&pem, &pem.private_keys().unwrap()).unwrap().usable.remove(0));
    let roots = Arc::new(Roots::new(&pem).unwrap());
    let server = Arc::new(Server::new(ServerRules {
        listener: "a",
        identities: vec![identity],
        clients: None,
        is_strict: false,
        versions: Version::Tls12..=Version::Tls13,
        groups: Vec::new(),
        tickets: Some(crate::tls::TicketSource::Process),
        protocols: Vec::new(),
        routed_protocols: Vec::new(),
    }));
    let client = Client::new(crate::tls::ClientRules {
        verify: Verify::ChainAndName(roots),
        identity: None,
        groups: Vec::new(),
        protocols: Vec::new(),
    });

    let mut pairs = Vec::new();
    for suite in
        aws_lc_rs::ALL_CIPHER_SUITES.iter().filter(|it| !format!("{it:?}").contains("_RSA_"))
    {
        let provider =
            CryptoProvider { cipher_suites: vec![*suite], ..aws_lc_rs::default_provider() };
        let (provider, versions) = (Arc::new(provider), [suite.version()]);

        let builder = ClientConfig::builder_with_provider(provider.clone());
        let builder = builder.with_protocol_versions(&versions).unwrap();
        let mut store = rustls::RootCertStore::empty();
        store.add_parsable_certificates(pem.certificates.clone());
        let config = builder.with_root_certificates(store).with_no_client_auth();
        let theirs = ClientConnection::new(config.into(), "a.test".try_into().unwrap()).unwrap();
        pairs.push(Pair::new(Handshake::accept(server.clone()), theirs.into()));

        let builder = ServerConfig::builder_with_provider(provider);
        let builder = builder.with_protocol_versions(&versions).unwrap().with_no_client_auth();
        let config = builder.with_single_cert(pem.certificates.clone(), pem.keys[0].clone_key());
        let theirs = ServerConnection::new(config.unwrap().into()).unwrap();
        let dial = crate::tls::Dial { name: "a.test", protocol: None, proxy_header: Vec::new() };
        pairs.push(Pair::new(client.connect(dial).unwrap(), theirs.into()));
    }
    assert_eq!(pairs.len(), 12);
    pairs
}

fn pairs_of(version: Version) -> impl Iterator<Item = Pair> {
    pairs().into_iter().filter(move |pair| pair.ours.version() == version)
}

impl Pair {
    fn new(mut handshake: Handshake, mut theirs: Connection) -> Self {
        theirs.set_buffer_limit(None);
        let mut received = Vec::new();
        while !handshake.is_done() {
            received.extend(sent_by(&mut theirs));
            received.drain(..handshake.take(&received).unwrap());
            read_by(&mut theirs, handshake.unsent()).unwrap();
            handshake.mark_sent(handshake.unsent().len());
        }
        let mut ours = handshake.finish(&received).unwrap().0;
        assert_eq!(open(&mut ours, &sent_by(&mut theirs)), b"");
        Self { ours, theirs }
    }

    /// A peer that can seal anything. rustls is of no use beside it.
    fn forger(&self) -> Session {
        let ours = &self.ours;
        Session::new(ours.suite, ours.role, ours.send.clone(), ours.receive.clone())
    }
}

fn sent_by(peer: &mut Connection) -> Vec<u8> {
    let mut wire = Vec::new();
    while peer.wants_write() {
        peer.write_tls(&mut wire).unwrap();
    }
    wire
}

fn read_by(peer: &mut Connection, mut wire: &[u8]) -> Result<Vec<u8>, rustls::Error> {
    let mut plain = Vec::new();
    while !wire.is_empty() {
        peer.read_tls(&mut wire).unwrap();
        peer.process_new_packets()?;
        peer.reader().read_to_end(&mut plain).ok();
    }
    Ok(plain)
}

fn open_at(session: &mut Session, mut more: &[u8], now: Time) -> Vec<u8> {
    let mut all = Vec::new();
    while !more.is_empty() || session.has_record() {
        let wire = [session.unopened(), std::mem::take(&mut more)].concat();
        let mut plain = vec![0; wire.len()];
        let count = session.open(&wire, &mut plain, now);
        all.extend(&plain[..count]);
    }
    all
}

fn open(session: &mut Session, more: &[u8]) -> Vec<u8> {
    open_at(session, more, Time::default())
}

fn seal(session: &mut Session, plain: &[u8]) -> Vec<u8> {
    let mut wire = Vec::new();
    session.seal(plain, &mut wire).unwrap();
    wire
}

fn forge(session: &mut Session, kind: u8, content: &[u8]) -> Vec<u8> {
    let mut wire = Vec::new();
    session.seal_record(kind, content, &mut None, &mut wire).unwrap();
    wire
}

fn random_bytes(random: &mut Rng) -> Vec<u8> {
    let edges = [1, 16_383, 16_384, 16_385, 40_000];
    let length =
        if random.u8(..8) == 0 { random.choice(edges).unwrap() } else { random.usize(1..300) };
    let mut bytes = vec![0; length];
    // Zeros at the end look like padding.
    random.fill(&mut bytes[..length.saturating_sub(2)]);
    bytes
}

/// Opens `wire` in random pieces, and now and then crosses to "another process" between two.
fn open_in_pieces(session: &mut Box<Session>, mut wire: &[u8], random: &mut Rng) -> Vec<u8> {
    let mut plain = Vec::new();
    while !wire.is_empty() {
        let most = random.choice([3, 100, 50_000]).unwrap();
        let piece = wire.split_off(..random.usize(1..=most).min(wire.len())).unwrap();
        plain.extend(open(session, piece));
        if random.u8(..4) == 0 {
            *session = serde_json::from_str(&serde_json::to_string(session).unwrap()).unwrap();
        }
    }
    plain
}

#[test]
fn any_data_split_anyhow_crosses_both_ways_between_key_updates_and_no_nonce_comes_twice() {
    for (seed, Pair { mut ours, mut theirs }) in pairs().into_iter().enumerate() {
        let random = &mut Rng::with_seed(seed as u64);
        let mut used = HashSet::new();
        for _ in 0..150 {
            let mut expected = Vec::new();
            for _ in 0..random.u8(..4) {
                if ours.version() == Version::Tls13 && random.u8(..4) == 0 {
                    theirs.refresh_traffic_keys().unwrap();
                }
                let data = random_bytes(random);
                theirs.writer().write_all(&data).unwrap();
                expected.extend(data);
            }
            assert!(open_in_pieces(&mut ours, &sent_by(&mut theirs), random) == expected, "{seed}");

            let (key, owed) = (ours.send.key.0, ours.owes_key_update);
            let data = random_bytes(random);
            assert!(read_by(&mut theirs, &seal(&mut ours, &data)).unwrap() == data, "{seed}");
            assert_eq!(ours.send.key.0 != key, owed);
            assert!(used.insert((ours.send.key.0, ours.send.nonce(ours.send.sequence - 1))));
        }

        theirs.send_close_notify();
        open(&mut ours, &[sent_by(&mut theirs), b"ignored".into()].concat());
        ours.note_end();
        assert_eq!(ours.reading(), Reading::Closed);
        let mut last = Vec::new();
        (0..2).for_each(|_| ours.shut(&mut last));
        read_by(&mut theirs, &last).unwrap();
        assert_eq!(theirs.reader().read(&mut [0]).unwrap(), 0);
        assert_eq!(ours.seal(b"late", &mut last), Err(Fault::Unexpected));
    }
}

#[test]
fn damage_anywhere_delivers_the_records_before_it_and_nothing_else() {
    for (seed, Pair { ours, mut theirs }) in pairs().into_iter().enumerate() {
        let random = &mut Rng::with_seed(seed as u64);
        let texts: [&[u8]; 3] = [b"first", b"second", b"third"];
        let records = texts.map(|text| {
            theirs.writer().write_all(text).unwrap();
            sent_by(&mut theirs)
        });
        let [first, second, third] = records.each_ref().map(Vec::as_slice);
        let mut wires = vec![[first, third].concat(), [first, first, second].concat()];
        for at in 0..second.len() {
            let mut flipped = second.to_vec();
            flipped[at] ^= 1 << random.u8(..8);
            wires.push([first, &flipped, third].concat());
            wires.extend((at > 0).then(|| [first, &second[..at]].concat()));
        }
        for wire in wires {
            let mut ours = ours.clone();
            assert_eq!(open_in_pieces(&mut ours, &wire, random), b"first");
            ours.note_end();
            assert!(matches!(ours.reading(), Reading::Failed(_)));
            assert_eq!(open(&mut ours, second), b"");
        }
    }
}

#[test]
fn padding_is_taken_off_as_rustls_takes_it_off() {
    let random = &mut Rng::with_seed(1);
    for mut pair in pairs_of(Version::Tls13) {
        let mut forger = pair.forger();
        for _ in 0..50 {
            let mut data = random_bytes(random);
            data.truncate(MAX_PLAIN_TEXT - 1);
            let mut padded = [&data[..], &[APPLICATION_DATA]].concat();
            padded.resize(random.usize(padded.len()..=MAX_PLAIN_TEXT), 0);
            assert!(
                open_in_pieces(&mut pair.ours, &forge(&mut forger, 0, &padded), random) == data
            );
            assert!(read_by(&mut pair.theirs, &forge(&mut pair.ours, 0, &padded)).unwrap() == data);
        }
    }
}

/// Forged records, each with its type, and what they must come to.
type Case<'a> = (&'a [(u8, &'a [u8])], Reading);

fn assert_outcomes(version: Version, role: Role, cases: &[Case]) {
    for pair in pairs_of(version).filter(|pair| pair.ours.role == role) {
        for (records, expected) in cases {
            let (mut ours, mut forger) = (pair.ours.clone(), pair.forger());
            for (kind, content) in *records {
                assert_eq!(open(&mut ours, &forge(&mut forger, *kind, content)), b"");
            }
            assert_eq!(ours.reading(), *expected, "{records:?}");
        }
    }
}

#[test]
fn what_the_rfcs_forbid_is_refused_and_what_they_allow_is_not() {
    use Fault::*;
    use Reading::*;

    let update: &[u8] = &[KEY_UPDATE, 0, 0, 1, 0];
    let ticket: &[u8] = &[NEW_SESSION_TICKET, 0, 0, 2, 7, 7];
    let always: [Case; 9] = [
        (&[(APPLICATION_DATA, &[1; MAX_PLAIN_TEXT + 1])], Failed(TooLong)),
        (&[(APPLICATION_DATA, b"")], Open),
        (&[(HANDSHAKE, b"")], Failed(Unexpected)),
        (&[(20, &[1])], Failed(Unexpected)),
        (&[(HANDSHAKE, &[1, 0, 0, 90])], Failed(Unexpected)),
        (&[(ALERT, &[WARNING])], Failed(Malformed)),
        (&[(ALERT, &[FATAL, 40])], Failed(Alert(40))),
        (&[(ALERT, &[WARNING, USER_CANCELED]), (ALERT, &[WARNING, CLOSE_NOTIFY])], Closed),
        (&[(HANDSHAKE, &update[..2]), (APPLICATION_DATA, b"between")], Failed(Unexpected)),
    ];
    for role in [Role::Client, Role::Server] {
        assert_outcomes(Version::Tls12, role, &always);
        assert_outcomes(Version::Tls13, role, &always);
        let new: [Case; 7] = [
            (&[(0, &[0, 0])], Failed(Unexpected)),
            (&[(ALERT, &[WARNING, 100])], Failed(Alert(100))),
            (&[(HANDSHAKE, &update[..3]), (HANDSHAKE, &update[3..])], Open),
            (&[(HANDSHAKE, &[update, update].concat())], Failed(Unexpected)),
            (&[(HANDSHAKE, &[KEY_UPDATE, 0, 0, 1, 2])], Failed(IllegalValue)),
            (&[(HANDSHAKE, &[KEY_UPDATE, 0, 0, 0])], Failed(Malformed)),
            (&[(HANDSHAKE, update), (APPLICATION_DATA, b"the old key")], Failed(Damaged)),
        ];
        assert_outcomes(Version::Tls13, role, &new);
        let old: [Case; 2] =
            [(&[(HANDSHAKE, update)], Failed(Unexpected)), (&[(ALERT, &[WARNING, 100])], Open)];
        assert_outcomes(Version::Tls12, role, &old);
    }
    let tickets: [Case; 2] = [
        (
            &[(HANDSHAKE, &[ticket, &ticket[..5]].concat()), (HANDSHAKE, &[&[7], update].concat())],
            Open,
        ),
        (&[(HANDSHAKE, &[NEW_SESSION_TICKET, 0xFF, 0, 0])], Failed(Malformed)),
    ];
    assert_outcomes(Version::Tls13, Role::Client, &tickets);
    assert_outcomes(Version::Tls13, Role::Server, &[(&[(HANDSHAKE, ticket)], Failed(Unexpected))]);
    let request: &[(u8, &[u8])] = &[(HANDSHAKE, &[HELLO_REQUEST, 0, 0, 0])];
    assert_outcomes(Version::Tls12, Role::Client, &[(request, Open)]);
    assert_outcomes(Version::Tls12, Role::Server, &[(request, Failed(Unexpected))]);
}

#[test]
fn records_without_data_are_bounded_in_a_row_which_data_or_a_pause_ends() {
    let idle: [(u8, &[u8]); 2] = [(APPLICATION_DATA, b""), (ALERT, &[WARNING, USER_CANCELED])];
    for pair in pairs() {
        let (mut forger, mut ours) = (pair.forger(), pair.ours);
        let mut row = |forger: &mut Session, length: u8, now| {
            for (kind, content) in idle.iter().cycle().take(length.into()) {
                open_at(&mut ours, &forge(forger, *kind, content), now);
            }
            open_at(&mut ours, &if length == 0 { seal(forger, b"x") } else { Vec::new() }, now);
            ours.reading()
        };
        let now = Time::default() + PAUSE;
        for (length, now) in [(MAX_WITHOUT_DATA, now), (0, now), (MAX_WITHOUT_DATA, now)] {
            assert_eq!(row(&mut forger, length, now), Reading::Open);
        }
        assert_eq!(row(&mut forger, MAX_WITHOUT_DATA, now + PAUSE), Reading::Open);
        assert_eq!(row(&mut forger, 1, now + PAUSE), Reading::Failed(Fault::NoData));
    }
}

#[test]
fn a_worn_key_is_replaced_or_else_seals_no_more() {
    for Pair { mut ours, mut theirs } in pairs() {
        let key = ours.send.key.0;
        ours.blocks_sealed = MAX_BLOCKS - blocks(b"last");
        assert_eq!(read_by(&mut theirs, &seal(&mut ours, b"last")).unwrap(), b"last");
        assert_eq!(ours.send.key.0, key);

        let mut wire = Vec::new();
        let wears = ours.suite.cipher != Cipher::Chacha20Poly1305;
        if wears && ours.version() == Version::Tls12 {
            assert_eq!(ours.seal(b"more", &mut wire), Err(Fault::KeysUsedUp));
        } else {
            assert_eq!(read_by(&mut theirs, &seal(&mut ours, b"more")).unwrap(), b"more");
            assert_eq!(ours.send.key.0 != key, wears);
            ours.send.sequence = u64::MAX;
            assert_eq!(ours.seal(b"no number is left", &mut wire), Err(Fault::KeysUsedUp));
        }
        assert_eq!(wire, b"");
    }
}

/// With a connection's own 392, this and its client's names are what an idle one with TLS costs.
#[test]
fn a_session_stays_small() {
    assert!(size_of::<Session>() <= 352, "{}", size_of::<Session>());
}
