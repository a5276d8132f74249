//! The status page and `key: http`, in Chromium.

use std::io::{BufRead, BufReader, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;

use serde_json::{Value, json};

use super::alone;
use crate::status::with_status;
use crate::support::*;

struct Browser {
    _driver: Daemon,
    address: SocketAddr,
    session: String,
}

impl Browser {
    fn start(site: &Site) -> Self {
        let address = free_address();
        let mut driver = command(&format!("chromedriver --port={}", address.port()));
        let _driver = Daemon::serving(driver.env("TMPDIR", site.path("")), address.port());
        let quiet = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking \
                     --disable-component-update --disable-sync";
        // Chromium does not start as root with its sandbox on.
        let unsandboxed = rustix::process::geteuid().is_root().then_some("--no-sandbox");
        let flags: Vec<_> = quiet.split_whitespace().chain(unsandboxed).collect();
        let mut browser = Self { _driver, address, session: "/session".into() };
        let opened = browser.post(
            "",
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": flags}}}}),
        );
        browser.session = format!("/session/{}", opened["sessionId"].as_str().unwrap());
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        let (code, answer) =
            http(self.address, "POST", &format!("{}{path}", self.session), &body.to_string());
        assert_eq!(code, 200, "{answer}");
        serde_json::from_str::<Value>(&answer).unwrap()["value"].take()
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    fn type_into(&self, selector: &str, text: &str) {
        let found = self.post("/element", json!({"using": "css selector", "value": selector}));
        let id = found.as_object().unwrap().values().next().unwrap().as_str().unwrap();
        self.post(&format!("/element/{id}/value"), json!({"text": text}));
    }

    fn wait_for_text(&self, selector: &str, text: &str) {
        let shown =
            || self.evaluate(&format!("document.querySelector('{selector}')?.textContent ?? ''"));
        wait_for(&format!("{text} in {selector}"), || shown().as_str().unwrap().contains(text));
    }

    fn count(&self, selector: &str) -> Value {
        self.evaluate(&format!("document.querySelectorAll('{selector}').length"))
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_page_is_live_and_a_name_like_a_tag_stays_text() {
    const TAG: &str = "<img src=x onerror=document.title=1>";
    let (_alone, backend) = (alone(), Backend::at(TAG, free_address()));
    let others = (1..200).map(|n| format!("{{address: {}, name: node-{n}}}", backend.address()));
    let members: Vec<_> = others.chain([backend.entry("weight: 5")]).collect();
    let (ringway, front, status) = with_status(&members, "health_check: off");
    let browser = Browser::start(&ringway);
    browser.post("/url", json!({"url": format!("http://{status}/")}));
    browser.wait_for_text("#tally", "200 of 200 up");
    assert_eq!([browser.count("#backends tr"), browser.count("#arcs path")], [200, 200]);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);

    let key = ringway.key_of(TAG);
    browser.type_into("#key", &key);
    browser.wait_for_text("#route", TAG);
    let _held = hold(front, &key);
    browser.wait_for_text("#backends tr.found", "1 / 17");

    run(ringway.command(BINARY).args(["drain", "app", TAG])).ok();
    browser.wait_for_text("#backends tr", &format!("{TAG}draining"));
    browser.wait_for_text("#events", TAG);
    browser.type_into("#filter", "node-19");
    assert_eq!([browser.count("#backends tr"), browser.count("img")], [11, 0]);
    assert_eq!(browser.evaluate("document.title"), "ringway");

    browser.post("/window/rect", json!({"width": 1240, "height": 900}));
    let overflow =
        "(it => it.scrollWidth - it.clientWidth)(document.querySelector('.backends .scroll'))";
    assert_eq!(browser.evaluate(overflow), 0, "a laptop's screen shows every column");

    let backgrounds = ["light", "dark"].map(|scheme| {
        let features = json!({"features": [{"name": "prefers-color-scheme", "value": scheme}]});
        browser.post(
            "/goog/cdp/execute",
            json!({"cmd": "Emulation.setEmulatedMedia", "params": features}),
        );
        browser.evaluate("getComputedStyle(document.body).backgroundColor")
    });
    assert_ne!(backgrounds[0], backgrounds[1]);

    assert_eq!(browser.evaluate("document.querySelector('#store').hidden"), true);
    let (_apart, status) = crate::store::with_absent_store();
    browser.post("/url", json!({"url": format!("http://{status}/")}));
    browser.wait_for_text("#summary", "store down");
    browser.wait_for_text("#store:not([hidden])", "unix:absent is out of step");
    http(browser.address, "DELETE", &browser.session, "");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_connection_that_chromium_opened_ahead_does_not_take_a_request_past_its_cookie() {
    let _alone = alone();
    let members = ["a", "b"].map(|name| format!("{{address: {}, name: {name}}}", web_server(name)));
    let listener = "key: http, http: {cookie: room}, preread: {timeout: 1s}";
    let (ringway, front) =
        Ringway::front(listener, &members, "health_check: off, bounded_load: off");
    let home = if ringway.route("", &["127.0.0.1".into()]) == ["a"] { "b" } else { "a" };

    let browser = Browser::start(&ringway);
    let url = format!("http://{front}/");
    let cookie = json!({"name": "room", "value": ringway.key_of(home), "url": url});
    browser.post("/goog/cdp/execute", json!({"cmd": "Network.setCookie", "params": cookie}));
    browser.post("/url", json!({"url": url}));
    let count = |pointer| ringway.get(pointer).as_u64().unwrap_or_default();
    let timed_out = || count("/listeners/app/refused/no_key") + count("/pools/app/active");
    ringway.wait_until("/listeners/app/active", 0);
    let before = timed_out();
    browser.evaluate(
        "void document.head.append(Object.assign(document.createElement('link'), \
         {rel: 'preconnect', href: location.href}))",
    );
    wait_for("the spare connection to use up its time", || timed_out() > before);
    assert_eq!(browser.evaluate("fetch('/').then(answer => answer.text())"), home);
    http(browser.address, "DELETE", &browser.session, "");
}

/// Answers one request on each connection, with its name.
fn web_server(name: &'static str) -> SocketAddr {
    let (listener, address) = server();
    let head = "HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nCache-Control: no-store\r\n\
                Connection: close\r\n\r\n";
    let serve = move |mut client: &TcpStream| {
        BufReader::new(client).lines().map_while(Result::ok).find(String::is_empty)?;
        client.write_all(format!("{head}{name}").as_bytes()).ok()
    };
    thread::spawn(move || {
        for client in listener.incoming().flatten() {
            thread::spawn(move || serve(&client));
        }
    });
    address
}
