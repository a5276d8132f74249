//! What must hold for any records, and for any certificate file.

use aws_lc_rs::aead::{AES_128_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use base64::prelude::{BASE64_STANDARD, Engine};
use ringway::internals::{
    ClientTrust, Identities, Pem, Reading, Revocations, Roots, Session, Time,
};
use serde_json::{Value, json};

const APPLICATION_DATA: u8 = 23;

pub fn pem(bytes: &[u8]) {
    let identity = |bytes: &[u8]| {
        let pem = Pem::read(bytes)?;
        Identities::new(&pem, &pem.private_keys()?).map(|all| all.usable[0].validity)
    };
    // Neither line ends nor text around the blocks make a difference.
    if let Some(text) = str::from_utf8(bytes).ok().filter(|text| !text.contains('\0')) {
        let resaved = format!("Some words\r\n{}\r\nand more", text.replace('\n', "\r\n"));
        assert_eq!(identity(resaved.as_bytes()).ok(), identity(bytes).ok());
    }
    let Ok(pem) = Pem::read(bytes) else { return };
    if let (Ok(roots), Ok(lists)) = (Roots::new(&pem), Revocations::new(&pem)) {
        ClientTrust::new(roots.into(), Some(lists.into())).lockouts(false);
    }
}

/// Random bytes never pass the cipher, so the input is a script. Its first byte picks the version
/// and the role. Each step is a type, a length and a content, sealed here with no help from the
/// code under test; with the top bit of the type set, the content is sent as it is.
pub fn tls_records(script: &[u8]) {
    let Some((&mode, mut script)) = script.split_first() else { return };
    let is_tls13 = mode & 1 == 0;
    let mut session = session(is_tls13, if mode & 2 == 0 { "server" } else { "client" });
    let mut whole = session.clone();
    let (mut wire, mut sealed_data, mut opened) = (Vec::new(), Vec::new(), Vec::new());
    while let [kind, length, rest @ ..] = script {
        let content;
        (content, script) = rest.split_at(rest.len().min((*length).into()));
        let bytes = match kind & 0x80 {
            0 => seal(&session, is_tls13, *kind, content),
            _ => content.into(),
        };
        // In TLS 1.3 a type of 0 is padding, and the type is further up.
        let inner = [content, &[*kind]].concat();
        let end = inner.iter().rposition(|byte| *byte != 0).unwrap_or(0);
        if kind & 0x80 == 0 && inner[end] == APPLICATION_DATA {
            sealed_data.extend(&inner[..end]);
        }
        for piece in bytes.chunks(usize::from(mode >> 2) + 1) {
            opened.extend(open(&mut session, piece));
        }
        wire.extend(bytes);
    }
    assert!(sealed_data.starts_with(&opened), "bytes came out that were never sealed as data");
    assert_eq!((open(&mut whole, &wire), whole.reading()), (opened, session.reading()));
    assert!(session.unopened().len() < 17_000);
    if session.reading() != Reading::Open {
        let late = seal(&session, is_tls13, APPLICATION_DATA, b"late");
        assert_eq!(open(&mut session, &late), b"");
    }
}

/// In the form that an upgrade hands over.
fn session(is_tls13: bool, role: &str) -> Session {
    let keys = json!({"key": "AQID", "iv": "BAUGBwgJ", "secret": "Cg==", "sequence": 1});
    let version = if is_tls13 { "TLSv1.3" } else { "TLSv1.2" };
    let saved = json!({
        "suite": {"version": version, "cipher": "aes128_gcm"}, "role": role,
        "receive": keys, "send": keys, "blocks_sealed": 0, "reading": "open", "is_shut": false,
        "owes_key_update": false, "without_data": 0, "last_without_data": 0,
    });
    serde_json::from_value(saved).unwrap()
}

fn open(session: &mut Session, mut more: &[u8]) -> Vec<u8> {
    let mut all = Vec::new();
    while !more.is_empty() || session.has_record() {
        let wire = [session.unopened(), std::mem::take(&mut more)].concat();
        let mut plain = vec![0; wire.len()];
        let count = session.open(&wire, &mut plain, Time::default());
        all.extend(&plain[..count]);
    }
    all
}

/// The record that `session` expects next.
fn seal(session: &Session, is_tls13: bool, kind: u8, content: &[u8]) -> Vec<u8> {
    let keys = &serde_json::to_value(session).unwrap()["receive"];
    let bytes = |value: &Value| BASE64_STANDARD.decode(value.as_str().unwrap()).unwrap();
    let key = LessSafeKey::new(UnboundKey::new(&AES_128_GCM, &bytes(&keys["key"])[..16]).unwrap());
    let sequence = keys["sequence"].as_u64().unwrap().to_be_bytes();
    let mut nonce: [u8; 12] = bytes(&keys["iv"]).try_into().unwrap();
    (0..8).for_each(|at| nonce[4 + at] ^= sequence[at]);

    let header =
        |kind, length: usize| [[kind, 3, 3].as_slice(), &(length as u16).to_be_bytes()].concat();
    let (start, data, mut body) = if is_tls13 {
        let header = header(APPLICATION_DATA, content.len() + 17);
        (header.clone(), header, [content, &[kind]].concat())
    } else {
        let start = [&header(kind, content.len() + 24), &nonce[4..]].concat();
        (start, [&sequence, &header(kind, content.len())[..]].concat(), content.into())
    };
    key.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(data), &mut body)
        .unwrap();
    [start, body].concat()
}
