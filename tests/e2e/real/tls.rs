//! Other people's TLS, on both sides.

use std::fs::{self, File};
use std::io::Write;
use std::net::{Shutdown, SocketAddr};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::Command;

use crate::support::*;
use crate::tls::{TLS, front, start};

/// A program that is typed at, and whose output goes to a file.
struct Dialogue<'a> {
    input: UnixStream,
    site: &'a Site,
    program: Daemon,
}

impl<'a> Dialogue<'a> {
    fn start(site: &'a Site, line: &str) -> Self {
        let (input, theirs) = UnixStream::pair().unwrap();
        let output = File::create(site.path("output")).unwrap();
        let mut program = inside(site, line);
        program.stdin(OwnedFd::from(theirs)).stderr(output.try_clone().unwrap()).stdout(output);
        Self { input, site, program: Daemon(program.process_group(0).spawn().unwrap()) }
    }

    fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.site.path("output")).unwrap()).into()
    }

    #[track_caller]
    fn expect(&self, text: &str) {
        wait_for(&format!("{text:?} in the output"), || self.output().contains(text));
    }

    #[track_caller]
    fn say(&mut self, line: &str, answer: &str) {
        self.input.write_all(format!("{line}\n").as_bytes()).unwrap();
        self.expect(answer);
    }

    #[track_caller]
    fn assert_echoes(&mut self, line: &str) {
        self.say(line, &format!("{line}\n"));
    }

    /// Ends its input, and returns whether it then succeeds.
    fn finish(mut self) -> bool {
        self.input.shutdown(Shutdown::Write).unwrap();
        self.program.0.wait().unwrap().success()
    }
}

impl Drop for Dialogue<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.output());
        }
    }
}

fn inside(site: &Site, line: &str) -> Command {
    let mut program = command(line);
    program.current_dir(site.path("")).env("OPENSSL_CONF", "/dev/null");
    program
}

fn s_client<'a>(site: &'a Site, front: SocketAddr, more: &str) -> Dialogue<'a> {
    let verified = "-CAfile ca.pem -verify_return_error -verify_hostname site.test";
    Dialogue::start(site, &format!("openssl s_client -connect {front} {verified} {more}"))
}

#[test]
#[ignore = "needs openssl"]
fn openssl_is_served_in_every_suite_with_padding_key_updates_and_upgrades() {
    let [a] = backends();
    let (ringway, front, _) = front("", &[a.entry("")], "");
    let new = ["AES_128_GCM_SHA256", "AES_256_GCM_SHA384", "CHACHA20_POLY1305_SHA256"];
    for suite in new.map(|suite| format!("TLS_{suite}")) {
        let mut client =
            s_client(&ringway, front, &format!("-ciphersuites {suite} -record_padding 512"));
        client.assert_echoes("one");
        client.say("K", "KEYUPDATE");
        client.assert_echoes("two");
        ringway.upgrade();
        client.assert_echoes(&"three".repeat(10_000));
        client.expect(&format!("Cipher is {suite}"));
        assert!(client.finish());
        assert!(ringway.read("output").contains("Max Early Data: 0"));
    }
    for suite in ["AES128-GCM-SHA256", "AES256-GCM-SHA384", "CHACHA20-POLY1305"] {
        let mut client = s_client(&ringway, front, &format!("-tls1_2 -cipher ECDHE-ECDSA-{suite}"));
        client.assert_echoes("one");
        ringway.upgrade();
        client.assert_echoes("two");
        client.say("R", "alert unexpected message");
        assert!(!client.finish());
    }
    ringway.wait_for_log("renegotiation is refused");
}

#[test]
#[ignore = "needs openssl"]
fn openssl_resumes_after_an_upgrade() {
    let [a] = backends();
    let (ringway, front, _) = front("", &[a.entry("")], "");
    for version in ["-tls1_2", "-tls1_3"] {
        for (session, said) in [("-sess_out", "New, TLS"), ("-sess_in", "Reused, TLS")] {
            let mut client = s_client(&ringway, front, &format!("{version} {session} session"));
            client.assert_echoes("hello");
            client.expect(said);
            assert!(client.finish());
            ringway.upgrade();
        }
    }
}

#[test]
#[ignore = "needs openssl"]
fn a_server_name_that_is_no_host_name_gets_the_first_certificate_and_can_be_the_key() {
    let (backends, front) = (backends::<4>(), free_address());
    let listener = "tls: {certificate: site.pem, client_ca: ca.pem}, key: sni";
    let (ringway, _) = start(&one_pool(front, listener, &entries(&backends), ""));
    let names = ["Site.test:8883", "[::1]", "123456789012", "broker.1", "1"];
    let homes = ringway.route("", &names.map(str::to_lowercase));
    // With the last, the client is asked for a second hello.
    let ways = ["-tls1_2", "-tls1_3 -groups X25519", "-tls1_3 -groups X448:X25519"];
    for (name, home) in names.iter().zip(homes) {
        for way in ways {
            for (session, said) in [("-sess_out", "New, TLS"), ("-sess_in", "Reused, TLS")] {
                let words = format!("-servername {name} -cert site.pem {way} {session} session");
                let mut client = s_client(&ringway, front, &words);
                client.assert_echoes("hello");
                client.expect(said);
                client.expect(&format!("{home}\nhello\n"));
                assert!(client.finish());
            }
        }
    }
}

#[test]
#[ignore = "needs openssl and gnutls-bin"]
fn no_record_is_larger_than_the_client_has_asked_for() {
    let talker = Backend::at(&("x".repeat(5000) + "end"), free_address());
    let (ringway, front, _) = front("", &[talker.address().to_string()], "");
    let assert_lengths = |output: String, pattern: &str, radix| {
        let pattern = regex::Regex::new(pattern).unwrap();
        let length = |it: regex::Captures| usize::from_str_radix(&it[1].replace(' ', ""), radix);
        let longest = pattern.captures_iter(&output).map(|it| length(it).unwrap()).max().unwrap();
        // The cipher adds up to 24 bytes.
        assert!((512..=512 + 24).contains(&longest), "{longest}");
    };
    for version in ["1_2", "1_3"] {
        let client = s_client(&ringway, front, &format!("-tls{version} -maxfraglen 512 -msg"));
        client.expect("xend\n");
        assert_lengths(client.output(), r"<<< .*RecordHeader.*\n +.. 03 03 (.. ..)", 16);
    }
    // `max_fragment_length` has only powers of two, so GnuTLS asks by `record_size_limit`.
    let port = front.port();
    let words =
        format!("stdbuf -oL gnutls-cli -d 5 --insecure --recordsize 514 -p {port} 127.0.0.1");
    let client = Dialogue::start(&ringway, &words);
    client.expect("xend\n");
    assert_lengths(client.output(), r"packet received. Epoch \d+, length: (\d+)", 10);
}

#[test]
#[ignore = "needs openssl"]
fn the_files_that_openssl_writes_serve_or_are_refused_by_name() {
    let ([a], front) = (backends(), free_address());
    let yaml = |listener| one_pool(front, listener, &[a.entry("")], "");
    let (ringway, _) = start(&yaml(TLS));
    let openssl = |words: &str| run(&mut inside(&ringway, &format!("openssl {words}"))).ok();
    ringway.write(&yaml("tls: {certificate: ca.pem, private_key: key}"));
    let keys = [
        "genrsa -traditional -out key 2048",
        "ecparam -genkey -name secp384r1 -out key",
        "ecparam -genkey -name secp521r1 -out key",
        "genpkey -algorithm ed25519 -out key",
    ];
    for making in keys {
        openssl(making);
        openssl("req -x509 -key key -subj /CN=site.test -text -out ca.pem");
        ringway.run("reload").ok();
        s_client(&ringway, front, "").assert_echoes("hello");
    }
    for form in ["", "-traditional"] {
        openssl(&format!("genrsa {form} -aes128 -passout pass:secret -out key 2048"));
        assert!(ringway.run("reload").failed().contains("holds an encrypted key"));
    }
}

#[test]
#[ignore = "needs gnutls-bin"]
fn gnutls_is_served_with_a_certificate_of_its_own_and_changes_its_keys() {
    let ([a], front) = (backends(), free_address());
    let listener = "tls: {certificate: site.pem, client_ca: ca.pem}, key: client_certificate";
    let (ringway, _) = start(&one_pool(front, listener, &[a.entry("")], ""));
    for version in ["1.2", "1.3"] {
        let line = format!(
            "stdbuf -oL gnutls-cli --x509cafile ca.pem --x509certfile site.pem --x509keyfile site.pem \
             --verify-hostname site.test --priority NORMAL:-VERS-ALL:+VERS-TLS{version} \
             --inline-commands -p {} 127.0.0.1",
            front.port()
        );
        let mut client = Dialogue::start(&ringway, &line);
        client.assert_echoes("one");
        if version == "1.3" {
            client.say("^rekey^", "Rekey was completed");
        }
        ringway.upgrade();
        client.assert_echoes("two");
        client.expect(&format!("(TLS{version}"));
        assert!(client.finish());
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn curl_gets_a_large_file_from_openssls_server_with_tls_on_both_sides() {
    let (front, backend) = (free_address(), free_address());
    let listener = format!("{TLS}, key: http, http: {{header: Host}}");
    let pool =
        "tls: {ca: ca.pem, server_name: site.test, certificate: site.pem}, health_check: off";
    let (ringway, _) = start(&one_pool(front, &listener, &[backend.to_string()], pool));
    let content = "0123456789abcdef".repeat(1 << 18);
    fs::write(ringway.path("large"), &content).unwrap();
    for version in ["-tls1_2", "-tls1_3"] {
        let server = format!(
            "openssl s_server -accept {backend} -cert site.pem -CAfile ca.pem -Verify 2 \
             -verify_return_error {version} -WWW"
        );
        let _server = Daemon::serving(&mut inside(&ringway, &server), backend.port());
        let curl = format!(
            "curl -fsS --noproxy * --cacert ca.pem --connect-to ::{front} https://site.test/large"
        );
        assert!(run(&mut inside(&ringway, &curl)).ok() == content);
    }
}

#[test]
#[ignore = "needs redis-server and redis-tools"]
fn redis_cli_reaches_a_redis_that_speaks_tls_and_is_checked_over_it() {
    let (front, backend) = (free_address(), free_address());
    let pool = "tls: {ca: ca.pem, server_name: site.test, certificate: site.pem}, \
        health_check: {interval: 50ms, start: down, send: \"PING\\r\\n\", expect: +PONG}";
    let members = [format!("{{address: \"{backend}\", name: redis}}")];
    let (ringway, _) = start(&one_pool(front, TLS, &members, pool));
    let server = format!(
        "redis-server --port 0 --bind 127.0.0.1 --tls-port {} --tls-cert-file site.pem \
         --tls-key-file site.pem --tls-ca-cert-file ca.pem --logfile redis.log",
        backend.port()
    );
    let _server = Daemon::serving(&mut inside(&ringway, &server), backend.port());
    ringway.wait_for_backend("redis", "state", "up");

    let cli = |words: &str| {
        inside(&ringway, &format!("redis-cli --tls --cacert ca.pem -p {} {words}", front.port()))
    };
    let value = "v".repeat(1 << 20);
    assert_eq!(run_with_input(&mut cli("-x set key"), value.as_bytes()).ok(), "OK\n");
    assert!(run(&mut cli("get key")).ok() == value + "\n");
    assert!(!ringway.read("redis.log").contains("Error"));
}
