//! Subclasses of `CCC`: the two in the SDK's cc.h, and one that reports every call that it gets.

use std::sync::LazyLock;

use longhaul_bench::libudt::{Library, Program};
use longhaul_bench::{Family, Lab, PATIENCE, Process, Protocol, wait_until};

use crate::support::{STOCK_ARCHIVE, emulated_lab, in_every_pairing, source};

const PORT: u16 = 9000;

static CONTROLLED: LazyLock<Program> =
    LazyLock::new(|| Program::compile_with(&source("controlled.cpp"), ["-ludt", STOCK_ARCHIVE]).unwrap());

struct Transfer {
    client: Process,
    server: Process,
}

impl Transfer {
    fn start(lab: &Lab, controller: &str, client: &Library, server: &Library) -> Self {
        let (ip, port) = (lab.b.ip(Family::V4).to_string(), PORT.to_string());
        let mut server = CONTROLLED.spawn_on(server, &lab.b, [controller, "listen", &ip, &port]).unwrap();
        lab.b.wait_for_port(&mut server, Protocol::Udp, PORT).unwrap();
        let client = CONTROLLED.spawn_on(client, &lab.a, [controller, "connect", &ip, &port]).unwrap();
        Self { client, server }
    }

    /// The client's output and the server's, once all that was sent has arrived.
    fn finish(mut self) -> (String, String) {
        let sent = self.client.finish(PATIENCE).unwrap();
        self.server.wait_until_ready(|server| Ok(server.stdout().contains("bytes: "))).unwrap();
        let received = self.server.stdout();
        assert_eq!(figure(&received, "bytes"), figure(&sent, "bytes"));
        (sent, received)
    }
}

fn figure(log: &str, name: &str) -> u64 {
    let value = log.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": ")?.parse().ok());
    value.unwrap_or_else(|| panic!("no {name} in {log}"))
}

fn has_seen(log: &str, fact: &str) -> bool {
    log.contains(&format!("seen: {fact}\n"))
}

in_every_pairing!(cudpblast_sends_at_the_rate_set_through_its_handle);
fn cudpblast_sends_at_the_rate_set_through_its_handle(client: &Library, server: &Library) {
    let lab = emulated_lab(0.0);
    let (log, _) = Transfer::start(&lab, "blast", client, server).finish();
    // 200 kB at 8 Mbit/s. No load on the machine can make that take less time.
    assert!(figure(&log, "period").abs_diff(1500) <= 1, "{log}");
    assert!(figure(&log, "milliseconds") > 150, "{log}");
}

in_every_pairing!(ctcp_keeps_to_its_window);
fn ctcp_keeps_to_its_window(client: &Library, server: &Library) {
    let lab = emulated_lab(0.0);
    let (log, _) = Transfer::start(&lab, "tcp", client, server).finish();
    // Its `onACK` has an outdated signature and overrides nothing, so the window never opens: 140 packets
    // need 70 round trips of 4 ms.
    assert_eq!(figure(&log, "window"), 2, "{log}");
    assert!(figure(&log, "milliseconds") > 150, "{log}");
}

in_every_pairing!(every_callback_comes_with_sound_arguments);
fn every_callback_comes_with_sound_arguments(client: &Library, server: &Library) {
    let lab = emulated_lab(0.0);
    let transfer = Transfer::start(&lab, "witness", client, server);
    for (loss, fact) in [(0.0, "onACK"), (0.05, "onLoss"), (1.0, "onTimeout")] {
        lab.link().change(|path| *path = path.with_loss(loss));
        wait_until(fact, || Ok(has_seen(&transfer.client.stdout(), fact))).unwrap();
    }
    lab.link().change(|path| *path = path.with_loss(0.0));
    let (sender, receiver) = transfer.finish();

    let senders = ["init", "parameter", "onPktSent", "estimates", "answer", "close", "destroyed"];
    for (log, facts) in [(sender, &senders[..]), (receiver, &["init", "onPktReceived", "question"])] {
        assert!(facts.iter().all(|fact| has_seen(&log, fact)), "{log}");
        assert!(!log.contains("WRONG"), "{log}");
    }
}
