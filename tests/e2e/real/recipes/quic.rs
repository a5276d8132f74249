//! ngtcp2's HTTP/3 client and server.

use super::*;
use crate::support::tls::Authority;

const CLIENTS_BEHIND_NAT: usize = 20;

fn server(machine: &Machine) -> Daemon {
    Authority::new().furnish(&machine.files);
    machine.write("name", &machine.number.to_string());
    machine.serve_udp(&mut command("gtlsserver --quiet * 443 site.pem site.pem"), 443)
}

#[test]
#[ignore = "needs root, iproute2 and ngtcp2's client and server"]
fn connections_outlive_a_change_of_port_behind_one_nat() {
    let network = Network::new();
    let (machines, nat) = ([1, 2].map(|number| network.join(number)), network.join(CLIENTS[0]));
    let _servers = machines.each_ref().map(server);
    let ringway = network.start(&block("QUIC", "yaml"));
    let download = |number: usize| {
        let folder = nat.files.path(&number.to_string());
        fs::create_dir(&folder).unwrap();
        let mut client = command(&format!(
            "gtlsclient --quiet --change-local-addr=1s --nat-rebinding --delay-stream=3s \
             --timeout=20s --exit-on-all-streams-close --download=. 10.0.0.{FRONT} 443 https://site.test/name"
        ));
        (nat.host.inside(|| Begun::start(client.current_dir(&folder))), folder)
    };
    let downloads: Vec<_> = (0..CLIENTS_BEHIND_NAT).map(download).collect();
    ringway.upgrade();

    let home = ringway.route("", &[format!("10.0.0.{}", CLIENTS[0])]).remove(0);
    for (client, folder) in downloads {
        client.finish().ok();
        let name = fs::read_to_string(folder.join("name")).expect("a connection was lost");
        assert_eq!(format!("10.0.0.{name}:443"), home);
    }
    assert_eq!(ringway.get("/listeners/quic/connections"), 2 * CLIENTS_BEHIND_NAT);
}
