//! What no client can bring about, and so cannot be tested through the binary.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use crate::clock::Time;
use crate::config::{Config, Source};
use crate::pool::{Pool, PoolSpec};
use crate::proxy::{Backlog, Listener, Listening, Routes, Workers};

#[tokio::test]
async fn a_panic_ends_one_connection_and_no_other() {
    let [front, back] = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
    let (address, backend) = (front.local_addr().unwrap(), back.local_addr().unwrap());
    let yaml = format!(
        "listeners: {{l: {{listen: {address}, pool: p, key: first_line}}}}\npools: {{p: {{backends: [{backend}]}}}}"
    );
    let config = Config::parse(Source::new("", yaml.as_bytes())).unwrap().config;
    let pool = Pool::new(
        "p".into(),
        PoolSpec::new(config.pools["p"].clone(), None),
        Vec::new(),
        Time::now(),
    );
    let listener = Listener::new(
        "l".into(),
        Routes::new(config.listeners["l"].clone(), |_| Some(pool.clone())),
    );
    front.set_nonblocking(true).unwrap();
    let workers = Workers::start(1).unwrap();
    let listening = Listening { socket: Arc::new(front.into()), listener: listener.clone() };
    workers.listen(vec![vec![listening]], Backlog::Serve).await;

    let [mut bystander, mut culprit] = [(); 2].map(|()| TcpStream::connect(address).unwrap());
    bystander.write_all(b"calm\n").unwrap();
    let (mut served, _) = back.accept().unwrap();
    culprit.write_all(b"panic\n").unwrap();
    assert_eq!(culprit.read(&mut [0]).unwrap_err().kind(), std::io::ErrorKind::ConnectionReset);

    served.write_all(b"!").unwrap();
    assert_eq!(bystander.read(&mut [0]).unwrap(), 1);
    assert!(workers.ping().await);
    assert_eq!(listener.active(), 1);
}
