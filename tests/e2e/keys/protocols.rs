//! Keys from an MQTT CONNECT packet and from an HTTP request.

use std::net::SocketAddr;

use crate::support::*;

/// Nothing here may pass by waiting for the time-out, or by falling back to the address.
const STRICT: &str = "preread: {timeout: 1h, on_missing: reject}";
const VERSIONS: [u8; 4] = [3, 4, 5, 0x84];

/// With a will and a password. In version 5 both have properties that take two bytes to measure.
fn mqtt_connect(version: u8, client_id: &str, username: Option<&str>) -> Vec<u8> {
    let string = |text: &str| [&(text.len() as u16).to_be_bytes(), text.as_bytes()].concat();
    let measured = |body: Vec<u8>| match body.len() {
        length @ ..128 => [vec![length as u8], body].concat(),
        length => [vec![length as u8 | 0x80, (length >> 7) as u8], body].concat(),
    };
    let properties = match version {
        5 => measured([vec![0x26], string("k"), string(&"v".repeat(130))].concat()),
        _ => Vec::new(),
    };
    let body = [
        string(if version == 3 { "MQIsdp" } else { "MQTT" }),
        vec![version, if username.is_some() { 0xC6 } else { 0x06 }, 0, 60],
        properties.clone(),
        string(client_id),
        properties,
        string("topic"),
        string("gone"),
        username.map_or(Vec::new(), |name| [string(name), string("password")].concat()),
    ];
    [vec![0x10], measured(body.concat())].concat()
}

fn request(target: &str, headers: &str) -> Vec<u8> {
    format!("GET {target} HTTP/1.1\r\nHost: a.test\r\n{headers}Upgrade: websocket\r\n\r\n").into()
}

/// Makes a client's first bytes for a key.
type Opening = Box<dyn Fn(&str) -> Vec<u8>>;

struct Case {
    settings: &'static str,
    opening: Opening,
    /// How many bytes after the key it takes to know that the key has ended.
    lookahead: usize,
}

fn cases() -> Vec<Case> {
    let mut cases = vec![
        Case {
            settings: "key: http, http: {header: X-Room}",
            opening: Box::new(|key| request("/", &format!("X-Rooms: 1\r\nx-ROOM: \t{key} \r\n"))),
            lookahead: 3,
        },
        Case {
            settings: "key: http, http: {cookie: room}",
            opening: Box::new(|key| {
                let second = format!("cookie: rooms=1; a=room=2; room=\"{key}\"; room=3\r\n");
                request("/", &format!("Cookie: Room=0\r\n{second}"))
            }),
            lookahead: 2,
        },
        Case {
            settings: "key: http, http: {query: room}",
            opening: Box::new(|key| request(&format!("/room=0?a&myroom=1&room={key}&room=2"), "")),
            lookahead: 1,
        },
    ];
    for version in VERSIONS {
        cases.push(Case {
            settings: "key: mqtt_client_id",
            opening: Box::new(move |key| mqtt_connect(version, key, Some("user"))),
            lookahead: 0,
        });
        cases.push(Case {
            settings: "key: mqtt_username",
            opening: Box::new(move |key| mqtt_connect(version, "id", Some(key))),
            lookahead: 0,
        });
    }
    cases
}

/// The backend that gets these bytes, which must reach it untouched.
#[track_caller]
fn reaches(front: SocketAddr, bytes: &[u8]) -> String {
    let mut client = connect_from([127, 0, 0, 9], front);
    client.put(bytes);
    let name = client.line();
    assert_eq!(client.exactly(bytes.len()), bytes);
    name
}

#[test]
fn a_key_is_chosen_once_its_bytes_are_in_and_every_byte_is_passed_on() {
    let backends = backends::<3>();
    for Case { settings, opening, lookahead } in cases() {
        let (ringway, front) =
            Ringway::front(&format!("{settings}, {STRICT}"), &entries(&backends), "");
        for backend in &backends {
            let key = ringway.key_of(&backend.name);
            let bytes = opening(&key);
            assert_eq!(reaches(front, &bytes), backend.name, "{settings}");

            let start = bytes.windows(key.len()).position(|it| it == key.as_bytes()).unwrap();
            let (needed, rest) = bytes.split_at(start + key.len() + lookahead);
            let mut client = send(front, needed);
            assert_eq!(client.line(), backend.name, "{settings}");
            client.put(rest);
            assert_eq!(client.exactly(bytes.len()), bytes);
        }
    }
}

#[test]
fn an_opening_can_come_byte_by_byte_and_across_an_upgrade() {
    let backends = backends::<3>();
    for Case { settings, opening, .. } in cases().into_iter().take(5) {
        let (ringway, front) =
            Ringway::front(&format!("{settings}, {STRICT}"), &entries(&backends), "");
        let bytes = opening(&ringway.key_of("b"));
        let mut halfway = send(front, &bytes[..12]);
        let mut trickling = connect(front);
        let process = ringway.process();
        for byte in bytes.chunks(1) {
            trickling.put(byte);
            process.wait_until_idle();
        }
        ringway.upgrade();
        halfway.put(&bytes[12..]);
        for mut client in [halfway, trickling] {
            assert_eq!(client.line(), "b", "{settings}");
            assert_eq!(client.exactly(bytes.len()), bytes);
        }
    }
}

#[test]
fn after_a_reload_the_new_key_is_found_in_what_had_been_passed_over() {
    let backends = backends::<3>();
    let settings = |http: &str| format!("key: http, http: {{{http}}}, {STRICT}");
    for now in ["header: Room", "cookie: X-Room", "query: X-Room"] {
        let (ringway, front) = Ringway::front(&settings("header: X-Room"), &entries(&backends), "");
        let key = ringway.key_of("b");
        let head =
            format!("GET /?X-Room={key} HTTP/1.1\r\nRoom: {key}\r\nCookie: X-Room={key}\r\nA");
        let mut client = send(front, head);
        ringway.wait_until("/listeners/app/active", 1);
        ringway.process().wait_until_idle();
        ringway.reload(&one_pool(front, &settings(now), &entries(&backends), ""));
        client.put("ccept");
        assert_eq!(client.line(), "b", "{now}");
    }
}

#[test]
fn every_spelling_of_a_query_value_is_one_key() {
    let backends = backends::<4>();
    let settings = format!("key: http, http: {{query: 'the room'}}, {STRICT}");
    let (ringway, front) = Ringway::front(&settings, &entries(&backends), "");
    for number in 0..8 {
        let home = ringway.route("", &[format!("café {number}")]).remove(0);
        for pair in ["the+room=caf%C3%A9+", "the%20room=caf%c3%a9%20", "the+room=café+"] {
            assert_eq!(reaches(front, &request(&format!("/?{pair}{number}"), "")), home);
        }
    }
}

#[test]
fn a_missing_empty_or_malformed_key_follows_preread_at_once() {
    let long = "x".repeat(600);
    let mut overruns_its_packet = mqtt_connect(4, "id", Some("user"));
    overruns_its_packet[1] = 13;
    let not_mqtt = [
        request("/", ""),
        mqtt_connect(6, "id", Some("user")),
        mqtt_connect(4, &long, Some(&long)),
        overruns_its_packet,
        vec![0x10, 0xFF, 0xFF, 0xFF, 0xFF],
        b"\x10\x20\0\x04MX".into(),
    ];
    let not_http = [
        request("/", ""),
        request("/?room=", "room:  \r\nCookie: room=\"\"\r\n"),
        request(&format!("/{long}?room=a"), "room: a\r\nCookie: room=a\r\n"),
        [request("/#?room=a", ""), b"room: a\r\nCookie: room=a\r\n".into()].concat(),
        mqtt_connect(4, "id", None),
        b"PRI * HTTP/2.0\r\n".into(),
        b"SSH-2.0-x\r\n".into(),
    ];
    let cases = [
        ("key: mqtt_client_id", [&not_mqtt[..], &[mqtt_connect(5, "", None)]].concat()),
        ("key: mqtt_username", [&not_mqtt[..], &[mqtt_connect(4, "id", Some(""))]].concat()),
        ("key: mqtt_username", vec![mqtt_connect(3, "id", None)]),
        ("key: http, http: {header: room}", not_http.to_vec()),
        ("key: http, http: {cookie: room}", not_http.to_vec()),
        ("key: http, http: {query: room}", not_http.to_vec()),
    ];
    let backends = backends::<3>();
    for (settings, openings) in cases {
        let lenient = format!("{settings}, preread: {{timeout: 1h, max_bytes: 512}}");
        let (ringway, front) = Ringway::front(&lenient, &entries(&backends), "");
        let home = ringway.route("", &["127.0.0.9".into()]).remove(0);
        openings.iter().for_each(|bytes| assert_eq!(reaches(front, bytes), home));

        ringway.reload(&ringway.read("balancer.yaml").replace("512}", "512, on_missing: reject}"));
        openings.iter().for_each(|bytes| send(front, bytes).assert_closed());
        assert_eq!(ringway.get("/listeners/app/refused/no_key"), openings.len(), "{settings}");
    }
}

#[test]
fn the_access_log_shows_only_the_start_of_a_key() {
    let backends = backends::<1>();
    for Case { settings, opening, .. } in cases().into_iter().take(5) {
        let front = free_address();
        let yaml = one_pool(front, settings, &entries(&backends), "");
        let ringway = Ringway::start(&(yaml + "log: {access: stdout}\n"));
        reaches(front, &opening("twelve-bytes-and-a-secret"));
        wait_for("the access log", || ringway.read("stdout").contains("closed_by"));
        assert!(ringway.read("stdout").contains(" key=twelve-bytes... "), "{settings}");
    }
}

#[test]
fn plan_warns_of_another_part_of_the_request_but_not_of_a_headers_letter_case() {
    let file = |http| {
        one_pool(7000, &format!("key: http, http: {{{http}}}"), &["127.0.0.1:7101".into()], "")
    };
    let site = Site::new(file("header: X-Room"));
    let plan = |http| {
        std::fs::write(site.path("new.yaml"), file(http)).unwrap();
        site.run("plan balancer.yaml new.yaml").ok()
    };
    let warning = "THE KEY CHANGES from http, header x-room to http, cookie room";
    assert!(plan("cookie: room").contains(warning));
    assert!(plan("cookie: room").contains("listener app: changed http"));
    assert!(!plan("header: x-room").contains("THE KEY CHANGES"));
}

#[test]
fn settings_that_name_no_single_key_are_refused() {
    let cases = [
        ("key: http", "`key: http` needs a part of the request"),
        ("key: http, http: {header: a, query: b}", "only one part of the request"),
        ("key: http, http: {header: 'X-Room:'}", "not a header's or a cookie's name"),
        ("http: {header: a}", "add `key: http`"),
        ("key: mqtt_client_id, sni_routes: {a.test: app}", "TLS hides this key"),
    ];
    for (settings, message) in cases {
        let site = Site::new(one_pool(7000, settings, &["127.0.0.1:7101".into()], ""));
        let said = site.run("check").failed();
        assert!(said.contains(message), "{said}");
    }
}

#[test]
fn an_http_client_that_stays_silent_is_closed_unless_the_file_says_otherwise() {
    let [a] = backends();
    let front = |more: &str| {
        let settings =
            format!("key: http, http: {{cookie: room}}, preread: {{timeout: 200ms, {more}}}");
        Ringway::front(&settings, &[a.entry("")], "")
    };
    let (ringway, address) = front("");
    let _silent = connect(address);
    ringway.wait_until("/listeners/app/refused/no_key", 1);
    let _slow = ringway.process().while_stopped(|| send(address, "GET / HT"));
    ringway.wait_for_backend("a", "active", 1);

    let (ringway, address) = front("on_timeout: client_ip");
    let _silent = connect(address);
    ringway.wait_for_backend("a", "active", 1);
}
