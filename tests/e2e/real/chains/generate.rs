//! Random chains, files of authorities and revocation lists. Most have a flaw or an oddity.

use std::sync::Arc;

use fastrand::Rng;

use crate::tls::forge::*;

/// What a backend's certificate is checked against.
pub const HOST: &str = "db.fleet.test";
pub const ADDRESS: &str = "192.0.2.7";

const DISTRIBUTION_POINTS: &str = "2.5.29.31";
const NO_OCSP_CHECK: &str = "1.3.6.1.5.5.7.48.1.5";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Client,
    Backend { name: &'static str },
}

/// A certificate in the file of authorities.
pub struct Entry {
    pub certificate: Signed,
    /// A use, and whether the certificate is rejected for it, and not trusted.
    pub trust_setting: Option<(&'static str, bool)>,
}

pub struct Case {
    pub side: Side,
    /// From the leaf to the root.
    pub chain: Vec<Signed>,
    /// What the peer sends after its leaf.
    pub sent: Vec<Signed>,
    pub file: Vec<Entry>,
    pub lists: Option<String>,
    pub has_unsupported_list: bool,
    pub is_tls13: bool,
}

/// Keys that take long to make are used again and again, but once in a chain.
pub struct Generator {
    keys: Vec<Vec<Arc<Key>>>,
}

const MAX_AUTHORITIES: usize = 3;

impl Generator {
    pub fn new() -> Self {
        let kinds = [Kind::P384, Kind::Rsa(2048), Kind::Rsa(2048), Kind::Ed25519, Kind::Rsa(1024)];
        Self { keys: (0..=MAX_AUTHORITIES).map(|_| kinds.map(Key::new).into()).collect() }
    }

    pub fn case(&self, seed: u64) -> Case {
        let dice = &mut Dice { rng: Rng::with_seed(seed), calm: 1 + seed as u32 % 4 };
        let side = match dice.chance(60) {
            true => Side::Client,
            false => Side::Backend { name: if dice.chance(85) { HOST } else { ADDRESS } },
        };
        let authorities = dice.pick(&[0, 1, 1, 1, 2, 2, 2, 2, 3, MAX_AUTHORITIES]);
        let mut drafts = vec![dice.leaf(side)];
        drafts.extend((1..=authorities).map(|depth| dice.authority(depth)));
        for (depth, draft) in drafts.iter_mut().enumerate() {
            *draft = dice.vary(draft.clone());
            if dice.chance(20) {
                // The test's own end of TLS cannot sign with the short key, which is the last.
                let keys = &self.keys[depth];
                draft.key = dice.pick(&keys[..keys.len() - usize::from(depth == 0)]);
            }
        }
        if authorities > 0 && dice.chance(4) {
            let depth = dice.rng.usize(..authorities);
            drafts[depth].name = drafts[depth + 1].name.clone();
        }
        let issuer = |depth: usize| &drafts[authorities.min(depth + 1)];
        let chain: Vec<_> =
            (0..=authorities).map(|depth| drafts[depth].clone().signed_by(issuer(depth))).collect();

        let mut sent: Vec<_> = chain[1..].iter().filter(|_| !dice.is_odd(15)).cloned().collect();
        if dice.chance(10) {
            sent.push(Draft::authority("stranger").self_signed());
        }
        dice.rng.shuffle(&mut sent);
        let file = dice.file(&chain);
        let has_lists = side == Side::Client && dice.chance(45);
        let mut lists = has_lists.then(|| dice.lists(&chain, &file));
        let has_unsupported_list = has_lists && dice.is_odd(6);
        if let Some(lists) = lists.as_mut().filter(|_| has_unsupported_list) {
            let (delta, unknown) = ("2.5.29.27", "1.2.3.4.5");
            let extensions =
                vec![Extension::critical(dice.pick(&[delta, unknown]), der(2, &[&[1]]))];
            *lists += &List { extensions, ..List::empty() }.signed_by(issuer(0));
        }
        Case { side, chain, sent, file, lists, has_unsupported_list, is_tls13: dice.chance(50) }
    }
}

struct Dice {
    rng: Rng,
    /// Oddities are this many times rarer. In a case with several flaws, each hides the others.
    calm: u32,
}

impl Dice {
    fn chance(&mut self, percent: u8) -> bool {
        self.rng.u8(..100) < percent
    }

    fn is_odd(&mut self, percent: u8) -> bool {
        self.rng.u32(..100 * self.calm) < percent.into()
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.rng.usize(..choices.len())].clone()
    }

    /// With this chance, gives the draft one of these extensions.
    fn maybe(&mut self, percent: u8, draft: Draft, choices: &[Extension]) -> Draft {
        if self.is_odd(percent) { draft.with(self.pick(choices)) } else { draft }
    }

    fn leaf(&mut self, side: Side) -> Draft {
        let name = self.pick(&[HOST, HOST, HOST, "*.fleet.test", "db.other.test", "device 7"]);
        let own_address: &[u8] = &[192, 0, 2, 7];
        let usual = Extension::names(&[(DNS, HOST.as_bytes()), (IP, own_address)]);
        let mut leaf = Draft::leaf(name);
        if self.chance(if side == Side::Client { 40 } else { 70 }) {
            leaf = leaf.with(usual);
        }
        let names: [&[(u8, &[u8])]; 9] = [
            &[(DNS, b"DB.Fleet.test")],
            &[(DNS, b"*.fleet.test")],
            &[(DNS, b"d*.fleet.test")],
            &[(DNS, b"*.test")],
            &[(DNS, b"db.other.test"), (IP, own_address)],
            &[(DNS, HOST.as_bytes()), (IP, &[198, 51, 100, 1])],
            &[(URI, b"spiffe://fleet.test/db")],
            &[(URI, b"spiffe://other.test/db"), (DNS, HOST.as_bytes())],
            &[(EMAIL, b"db@other.test")],
        ];
        leaf = self.maybe(25, leaf, &names.map(Extension::names));
        let constraints = [(true, None), (true, Some(0)), (true, None), (false, Some(0))];
        leaf = self.maybe(
            15,
            leaf,
            &constraints.map(|(flag, length)| Extension::basic_constraints(flag, length)),
        );
        let usages =
            [SIGNS_DATA, SIGNS_DATA, SIGNS_DATA | ENCIPHERS, ENCIPHERS, SIGNS_CERTIFICATES];
        leaf = self.maybe(30, leaf, &usages.map(Extension::key_usage));
        leaf = self.maybe(30, leaf, &extended_key_usages());
        if self.chance(15) {
            leaf = leaf.without(BASIC_CONSTRAINTS);
        }
        Draft { is_version_1: self.chance(10), ..leaf }
    }

    fn authority(&mut self, depth: usize) -> Draft {
        let mut draft = Draft::authority(&format!("authority {depth}"));
        let lengths = [0, 0, 1, 2].map(|length| Extension::basic_constraints(true, Some(length)));
        draft = self.maybe(15, draft, &lengths);
        draft = self.maybe(3, draft, &[Extension::basic_constraints(false, None)]);
        let usages =
            [SIGNS_CERTIFICATES, SIGNS_DATA, SIGNS_DATA | SIGNS_CERTIFICATES | SIGNS_LISTS];
        draft = self.maybe(8, draft, &usages.map(Extension::key_usage));
        draft = self.maybe(8, draft, &extended_key_usages());
        let constraints: [(u8, u8, &[u8]); 9] = [
            (PERMITTED, DNS, b"fleet.test"),
            (PERMITTED, DNS, b".fleet.test"),
            (PERMITTED, DNS, b"other.test"),
            (EXCLUDED, DNS, b"other.test"),
            (EXCLUDED, DNS, HOST.as_bytes()),
            (PERMITTED, URI, b"fleet.test"),
            (PERMITTED, IP, &[192, 0, 2, 0, 255, 255, 255, 0]),
            (EXCLUDED, IP, &[192, 0, 2, 0, 255, 255, 255, 0]),
            (PERMITTED, EMAIL, b"fleet.test"),
        ];
        let constraints =
            constraints.map(|(part, kind, name)| Extension::name_constraint(part, kind, name));
        draft = self.maybe(15, draft, &constraints);
        for (percent, id) in [(25, KEY_USAGE), (3, BASIC_CONSTRAINTS)] {
            if self.chance(percent) {
                draft = draft.without(id);
            }
        }
        Draft { is_version_1: self.chance(4), ..draft }
    }

    /// What may happen to a certificate at any depth.
    fn vary(&mut self, mut draft: Draft) -> Draft {
        let null = der(5, &[]);
        let place = der(0xA0, &[&der(0xA0, &[&der(URI, &[b"http://fleet.test/crl"])])]);
        let points = sequence(&[&sequence(&[&place])]);
        let extensions = [
            Extension::critical_policy(),
            Extension::critical_policy(),
            Extension::plain("1.2.3.4.5", null.clone()),
            Extension::critical("1.2.3.4.5", null.clone()),
            Extension::critical(NO_OCSP_CHECK, null),
            Extension::plain(DISTRIBUTION_POINTS, points.clone()),
            Extension::critical(DISTRIBUTION_POINTS, points),
            // An explicit policy is required, and `anyPolicy` does not count.
            Extension::critical("2.5.29.36", sequence(&[&der(0x80, &[&[0]])])),
            Extension::critical("2.5.29.54", der(2, &[&[0]])),
            // Netscape's type of certificate: for servers only.
            Extension::plain("2.16.840.1.113730.1.1", der(3, &[&[6, 0x40]])),
        ];
        draft = self.maybe(15, draft, &extensions);
        if self.is_odd(6) {
            draft.days = self.pick(&[(-400, -30), (-400, -30), (30, 400)]);
        }
        if self.chance(15) {
            let [longest, usual] =
                [true, false].map(|has_longest_salt| Hash::Pss { has_longest_salt });
            draft.hash = self.pick(&[Hash::Sha1, Hash::Sha512, longest, longest, usual]);
        }
        Draft { has_key_identifiers: self.chance(75), has_wrong_signature: self.is_odd(2), ..draft }
    }

    fn file(&mut self, chain: &[Signed]) -> Vec<Entry> {
        let root = chain.len() - 1;
        let mut listed = Vec::new();
        for (depth, certificate) in chain.iter().enumerate() {
            let percent = if depth == root {
                80
            } else if depth == 0 {
                12
            } else {
                45
            };
            listed.extend(self.chance(percent).then(|| certificate.clone()));
        }
        if root > 0 && self.chance(12) {
            listed = chain[1..].into();
            let depth = self.rng.usize(1..=root);
            listed.push(self.twin(&chain[depth], chain.get(depth + 1)));
        }
        if listed.is_empty() || self.chance(15) {
            listed.push(Draft::authority("bystander").self_signed());
        }
        self.rng.shuffle(&mut listed);
        let entry = |certificate| {
            let usage = self.pick(&[CLIENT_AUTH, SERVER_AUTH, "2.5.29.37.0"]);
            Entry { certificate, trust_setting: self.chance(4).then(|| (usage, self.chance(40))) }
        };
        listed.into_iter().map(entry).collect()
    }

    /// The same authority once more: with other dates, or with another key.
    fn twin(&mut self, of: &Signed, issuer: Option<&Signed>) -> Signed {
        let mut twin = Draft { serial: of.serial + 1, ..of.draft.clone() };
        match self.chance(50) {
            true => twin.days = self.pick(&[(-400, -30), (-1, 900)]),
            false => twin.key = Key::new(Kind::P256),
        }
        match issuer {
            Some(issuer) => twin.signed_by(issuer),
            None => twin.self_signed(),
        }
    }

    fn lists(&mut self, chain: &[Signed], file: &[Entry]) -> String {
        let mut lists = vec![List::empty().signed_by(&Draft::authority("nobody"))];
        let listed = file.iter().map(|entry| &entry.certificate);
        let twins = listed.filter(|it| chain.iter().all(|other| !Arc::ptr_eq(&it.key, &other.key)));
        lists.extend(
            twins.map(|twin| List { days: (-1, Some(90)), ..List::empty() }.signed_by(twin)),
        );
        for (below, authority) in chain.iter().zip(&chain[1..]) {
            if self.chance(10) {
                // An older list, which has been replaced.
                let revoked = if self.chance(50) { vec![below.serial] } else { Vec::new() };
                lists.push(
                    List { revoked, days: (-20, Some(90)), ..List::empty() }.signed_by(authority),
                );
            }
            if !self.is_odd(12) {
                lists.push(self.list(below).signed_by(authority));
            }
        }
        self.rng.shuffle(&mut lists);
        lists.concat()
    }

    fn list(&mut self, below: &Signed) -> List {
        let mut list = List::empty();
        list.revoked.extend(self.chance(40).then_some(7));
        list.revoked.extend(self.is_odd(8).then_some(below.serial));
        if self.chance(10) {
            list.days = self.pick(&[(-9, Some(-1)), (1, Some(9)), (-2, None)]);
        }
        if self.chance(10) {
            // The list is only for leaves, or only for authorities.
            let only = |tag| Extension::critical("2.5.29.28", sequence(&[&der(tag, &[&[0xFF]])]));
            list.extensions.push(self.pick(&[only(0x81), only(0x82)]));
        }
        List { is_version_1: self.chance(12), has_wrong_signature: self.is_odd(3), ..list }
    }
}

fn extended_key_usages() -> [Extension; 7] {
    let both: &[_] = &[CLIENT_AUTH, SERVER_AUTH];
    let (any, code_signing) = ("2.5.29.37.0", "1.3.6.1.5.5.7.3.3");
    [both, both, both, &[CLIENT_AUTH], &[SERVER_AUTH], &[any], &[code_signing]]
        .map(Extension::extended_key_usage)
}
