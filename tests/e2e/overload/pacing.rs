//! A listener's `connect_rate`. The rates are so low that no test depends on being quick.

use std::net::{SocketAddr, TcpStream};
use std::time::{Duration, Instant};

use crate::support::*;

fn paced(front: SocketAddr, rate: &str, backend: &Backend) -> String {
    let listener = format!("key: first_line, deny: 127.0.0.9, connect_rate: {rate}");
    one_pool(front, &listener, &[backend.entry("")], "health_check: off")
}

#[test]
fn clients_wait_in_the_kernel_through_reloads_and_an_upgrade_and_none_is_lost() {
    let ([a], front) = (backends(), free_address());
    let ringway = Ringway::start(&paced(front, "1/h", &a));
    let mut clients: Vec<_> = (0..20).map(|_| send(front, "key\n")).collect();
    ringway.wait_until("/listeners/app/active", 1);
    ringway.run("reload").ok();
    ringway.process().wait_until_idle();
    assert_eq!(ringway.get("/listeners/app/connections"), 1);
    // The new process starts with a turn of its own.
    ringway.upgrade();
    ringway.wait_until("/listeners/app/active", 2);

    assert!(ringway.reload(&paced(front, "100/s", &a)).contains("connect_rate"));
    clients.iter_mut().for_each(|client| assert_eq!(client.line(), "a"));
}

#[test]
fn clients_are_accepted_no_faster_than_the_rate_by_all_workers_together() {
    let ([a], front) = (backends(), free_address());
    let _ringway = Ringway::start(&(paced(front, "50/s", &a) + "workers: 4\n"));
    let began = Instant::now();
    let mut clients: Vec<_> = (0..55).map(|_| send(front, "key\n")).collect();
    clients.iter_mut().for_each(|client| assert_eq!(client.line(), "a"));
    // Five may come at once.
    assert!(began.elapsed() >= Duration::from_secs(1));
}

#[test]
fn a_client_that_is_refused_or_has_left_uses_no_turn() {
    let ([a], front) = (backends(), free_address());
    let ringway = Ringway::start(&(paced(front, "1/h", &a) + "workers: 1\n"));
    let mut last = ringway.process().while_stopped(|| {
        for _ in 0..50 {
            connect(front);
            connect_from([127, 0, 0, 9], front).put("key\n");
        }
        send(front, "key\n")
    });
    assert_eq!(last.line(), "a");
}

#[test]
fn once_several_clients_have_given_up_those_about_to_give_up_are_turned_away() {
    let ([a], front) = (backends(), free_address());
    let ringway = Ringway::start(&(paced(front, "100/s", &a) + "workers: 1\n"));
    let process = ringway.process();
    let behind = |impatient_count| -> Vec<TcpStream> {
        process.while_stopped(|| {
            let impatient: Vec<_> = (0..impatient_count).map(|_| connect(front)).collect();
            let behind = (0..5).map(|_| send(front, "key\n")).collect();
            // This is the clients' own time-out.
            std::thread::sleep(Duration::from_secs(1));
            drop(impatient);
            behind
        })
    };
    behind(1).iter_mut().for_each(|client| assert_eq!(client.line(), "a"));
    behind(5).iter_mut().for_each(Talk::assert_closed);
    ringway.wait_until("/listeners/app/refused/queue_timeout", 5);
    assert_eq!(ask(front, "key"), "a");
}
