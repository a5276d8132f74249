//! `logger`, and two rsyslog collectors.

use super::*;

/// It writes each message's text to the file `messages`, and also takes TCP, for checks.
fn rsyslog(machine: &Machine) -> Daemon {
    let file = machine.files.path("messages");
    let settings = format!(
        r#"module(load="imudp") module(load="imtcp")
        input(type="imudp" port="514") input(type="imtcp" port="514")
        template(name="text" type="string" string="%msg%\n")
        action(type="omfile" file={file:?} template="text")"#
    );
    machine.write("rsyslog.conf", &settings);
    let settings = machine.files.path("rsyslog.conf");
    machine.serve(command("rsyslogd -n -i NONE -f").arg(settings), 514)
}

fn count(collector: &Machine, text: &str) -> usize {
    let messages = fs::read_to_string(collector.files.path("messages")).unwrap_or_default();
    messages.lines().filter(|line| line.trim() == text).count()
}

/// Runs `test` with a way to log, the sender's own collector and its process, and the other one.
fn with_collectors(recipe: &str, test: impl FnOnce(&dyn Fn(&str), &Machine, Daemon, &Machine)) {
    let network = Network::new();
    let machines = [1, 2].map(|number| network.join(number));
    let mut daemons = Vec::from(machines.each_ref().map(rsyslog));
    let ringway = network.start(recipe);
    let sender = network.join(CLIENTS[0]);
    let log = |text: &str| {
        sender.run(&mut command(&format!("logger --udp --server 10.0.0.{FRONT} {text}"))).ok();
    };
    let home = ringway.route("", &[format!("10.0.0.{}", CLIENTS[0])]).remove(0);
    let own = usize::from(home != machines[0].address(514).to_string());
    ["first"; 3].into_iter().for_each(log);
    wait_for("the messages", || count(&machines[own], "first") == 3);
    test(&log, &machines[own], daemons.remove(own), &machines[1 - own]);
}

#[test]
#[ignore = "needs root, iproute2 and rsyslog"]
fn each_sender_has_one_collector_and_loses_nothing_when_that_one_closes() {
    with_collectors(&block("Syslog", "yaml"), |log, _, daemon, other| {
        drop(daemon);
        ["later"; 20].into_iter().for_each(log);
        wait_for("the later messages", || count(other, "later") == 20);
    });
}

#[test]
#[ignore = "needs root, iproute2, nftables and rsyslog"]
fn with_checks_messages_leave_a_collector_whose_machine_has_died() {
    let recipe = block("Syslog", "yaml") + "    health_check: on\n";
    with_collectors(&recipe, |log, own, _daemon, other| {
        own.write(
            "off",
            "table inet off { chain in { type filter hook input priority 0; policy drop; }; }\n",
        );
        own.run(&mut command("nft -f off")).ok();
        wait_for("a message at the other collector", || {
            log("later");
            count(other, "later") > 0
        });
    });
}
