//! The lab itself, against the real kernel.

use std::io::{self, ErrorKind};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::path::Path;
use std::time::Duration;
use std::{env, fs, thread};

use longhaul_bench::libudt::Relay;
use longhaul_bench::load::{MIB, Payload, download, ping};
use longhaul_bench::{
    Conditions, Direction, Family, INTERFACE, Lab, Loss, PATIENCE, Process, Rate, Route, Scratch, Site,
    require_root, wait_until,
};

const MS: Duration = Duration::from_millis(1);

#[test]
fn both_families_cross_the_link_with_its_delay() {
    require_root!();
    let lab = Lab::builder().link(Conditions::wan(Rate::mbit(100), 20 * MS)).build().unwrap();
    for family in [Family::V4, Family::V6] {
        let pings = ping(&lab.a, lab.b.ip(family), 5, 50 * MS).unwrap();
        assert_eq!(pings.round_trips.len(), 5);
        assert!(pings.round_trips[0] >= 20 * MS, "{pings:?}");
    }
    assert_eq!(lab.link().counters(Direction::BToA).delivered, 10);
}

#[test]
fn an_outage_can_begin_and_end_while_the_link_runs() {
    require_root!();
    let lab = Lab::builder().link(Conditions::default()).build().unwrap();
    let receiver = lab.b.bind_udp(SocketAddr::new(lab.b.ip(Family::V6), 0)).unwrap();
    let sender = lab.a.bind_udp(SocketAddr::new(lab.a.ip(Family::V6), 0)).unwrap();
    sender.connect(receiver.local_addr().unwrap()).unwrap();

    lab.link().change(|link| link.loss = Loss::OUTAGE);
    sender.send(b"lost").unwrap();
    wait_until("it is lost", || Ok(lab.link().counters(Direction::AToB).lost == 1)).unwrap();
    lab.link().change(|link| link.loss = Loss::NONE);
    sender.send(b"kept").unwrap();

    let mut datagram = [0; 4];
    receiver.recv(&mut datagram).unwrap();
    assert_eq!(&datagram, b"kept");
    assert_eq!((lab.a.udp_counters().unwrap().sent, lab.b.udp_counters().unwrap().received), (2, 1));
}

#[test]
fn jumbo_frames_cross_a_link_with_several_queues() {
    require_root!();
    let lab = Lab::builder().mtu(9000).queues(2).link(Conditions::default()).build().unwrap();
    lab.a.run(&format!("ping -c 1 -M do -s 8972 {}", lab.b.ip(Family::V4))).unwrap();
    assert_eq!(
        lab.a.run(&format!("ls /sys/class/net/{INTERFACE}/queues")).unwrap(),
        "rx-0\nrx-1\ntx-0\ntx-1\n"
    );
}

#[test]
fn offloads_are_off_unless_kept() {
    require_root!();
    for (builder, state) in [(Lab::builder(), "off"), (Lab::builder().keep_offloads(), "on")] {
        let features =
            builder.build().unwrap().b.run(&format!("ethtool --show-offload {INTERFACE}")).unwrap();
        assert!(features.contains(&format!("tx-checksumming: {state}")), "{features}");
    }
}

#[test]
fn the_libudt_relay_carries_a_download_and_passes_on_a_close() {
    require_root!();
    let relay = Relay::compile().unwrap();
    for family in [Family::V4, Family::V6] {
        let lab = Lab::builder().build().unwrap();
        let route = Route::to(&lab.b, family);
        let _ends = [relay.start_far(&lab.b, &route).unwrap(), relay.start_near(&lab.a, &route).unwrap()];
        let payload = Payload::new(8 * MIB);
        let received = download(&lab.a, &lab.b, &route, payload.clone(), 8 * MIB).unwrap();
        assert_eq!(received.digest, payload.digest());

        let listener = lab.b.listen(route.target).unwrap();
        let client = lab.a.connect(route.entrance).unwrap();
        let (server, _) = listener.accept().unwrap();
        client.shutdown(Shutdown::Write).unwrap();
        assert_eq!(io::read_to_string(server).unwrap(), "");
    }
}

#[test]
fn a_listener_keeps_a_burst_of_silent_clients_until_they_are_accepted() {
    const CLIENTS: usize = 400;
    require_root!();
    let lab = Lab::builder().build().unwrap();
    let address = Family::V4.loopback(7000);
    let listener = lab.a.listen(address).unwrap();
    let connect_all = || (0..CLIENTS).map(|_| Ok(TcpStream::connect_timeout(&address, PATIENCE)?)).collect();
    let _clients: Vec<_> = lab.a.enter(connect_all).unwrap();
    assert_eq!(listener.incoming().take(CLIENTS).map_while(Result::ok).count(), CLIENTS);
}

#[test]
fn sigkill_leaves_no_child_and_no_file() {
    const VICTIM: &str = "LONGHAUL_TEST_VICTIM";
    if env::var_os(VICTIM).is_some() {
        let (child, scratch) = (Site::HOST.spawn("sleep", ["60"]).unwrap(), Scratch::new().unwrap());
        eprintln!("{}\n{}", child.id(), scratch.path("").display());
        return thread::sleep(Duration::from_secs(60));
    }

    let mut command = Site::HOST.command(env::current_exe().unwrap());
    command.env(VICTIM, "1").args(["--nocapture", "--exact", "sigkill_leaves_no_child_and_no_file"]);
    let mut victim = Process::spawn(command).unwrap();
    victim.wait_until_ready(|victim| Ok(victim.stderr().matches('\n').count() == 2)).unwrap();
    let log = victim.stderr();
    let (child, directory) = log.trim_end().split_once('\n').unwrap();
    // An orphan may stay a zombie for a while, but a zombie has no executable.
    let child_runs =
        || !fs::read_link(format!("/proc/{child}/exe")).is_err_and(|e| e.kind() == ErrorKind::NotFound);
    assert!(child_runs() && Path::new(directory).exists());

    victim.kill().unwrap();
    wait_until("both have gone", || Ok(!child_runs() && !Path::new(directory).exists())).unwrap();
}
