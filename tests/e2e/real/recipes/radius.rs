//! FreeRADIUS and `radclient`.

use super::*;

/// It accepts everybody, and names itself in its answer.
fn server(machine: &Machine) -> Daemon {
    let number = machine.number;
    let settings = format!(
        "libdir = /usr/lib/freeradius
        pidfile = pid
        client ringway {{ \n ipaddr = 10.0.0.{FRONT} \n secret = shared \n }}
        modules {{ \n always ok {{ \n rcode = ok \n }} \n }}
        server default {{
            listen {{ \n type = auth \n ipaddr = * \n port = 1812 \n }}
            listen {{ \n type = acct \n ipaddr = * \n port = 1813 \n }}
            authorize {{
                update {{ \n control:Auth-Type := Accept \n reply:Reply-Message := 10.0.0.{number} \n }}
            }}
            accounting {{ \n ok \n }}
        }}\n"
    );
    machine.write("radiusd.conf", &settings);
    // It refuses a folder that everybody may write to.
    fs::set_permissions(machine.files.path(""), fs::Permissions::from_mode(0o700)).unwrap();
    machine.serve_udp(&mut command("freeradius -f -d . -l stdout"), 1813)
}

#[test]
#[ignore = "needs root, iproute2 and FreeRADIUS"]
fn a_device_logs_in_and_accounts_at_one_server_and_outlives_it() {
    let network = Network::new();
    let (machines, device) = ([1, 2].map(|number| network.join(number)), network.join(CLIENTS[0]));
    let mut servers = Vec::from(machines.each_ref().map(server));
    let ringway = network.start(&block("RADIUS", "yaml"));
    device.write("request", "User-Name = alice, User-Password = word, Acct-Status-Type = Start\n");
    let send = |kind: &str| {
        let line = format!("radclient -x -r 1 -t 20 -f request 10.0.0.{FRONT} {kind} shared");
        device.run(&mut command(&line)).ok()
    };

    let home = ringway.route("", &[format!("10.0.0.{}", CLIENTS[0])]).remove(0);
    let own = usize::from(home != machines[0].address(1812).to_string());
    let name_of = |index: usize| format!("Reply-Message = \"10.0.0.{}\"", machines[index].number);
    for _ in 0..5 {
        assert!(send("auth").contains(&name_of(own)));
        assert!(send("acct").contains("Received Accounting-Response"));
    }
    assert_eq!(ringway.get(&field("radius", machines[own].address(1812), "connections")), 10);

    servers.remove(own);
    assert!(send("auth").contains(&name_of(1 - own)));
    assert!(send("acct").contains("Received Accounting-Response"));
}
