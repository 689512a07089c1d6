//! The SDK's example programs, each compiled once from the installed package.

use std::fs::File;
use std::io;
use std::path::Path;
use std::sync::LazyLock;

use longhaul_bench::libudt::{Library, Program, send_rates};
use longhaul_bench::load::{Digest, MIB, Payload};
use longhaul_bench::{Direction, Family, Lab, PATIENCE, Process, Protocol, Scratch, require_root};

use crate::support::{NO_ARGUMENTS, OURS, emulated_lab, in_every_pairing};

const PORT: u16 = 9000;

static APPCLIENT: LazyLock<Program> = LazyLock::new(|| Program::example("appclient").unwrap());
static APPSERVER: LazyLock<Program> = LazyLock::new(|| Program::example("appserver").unwrap());
static RECVFILE: LazyLock<Program> = LazyLock::new(|| Program::example("recvfile").unwrap());
static SENDFILE: LazyLock<Program> = LazyLock::new(|| Program::example("sendfile").unwrap());

/// Starts a server in site `b`, and returns it with the arguments that lead a client there.
fn serve(program: &Program, library: &Library, lab: &Lab) -> (Process, [String; 2]) {
    let mut server = program.spawn_on(library, &lab.b, [PORT.to_string()]).unwrap();
    lab.b.wait_for_port(&mut server, Protocol::Udp, PORT).unwrap();
    (server, [lab.b.ip(Family::V4).to_string(), PORT.to_string()])
}

in_every_pairing!(appclient_feeds_appserver);
fn appclient_feeds_appserver(client: &Library, server: &Library) {
    let lab = emulated_lab(0.0);
    let (server, target) = serve(&APPSERVER, server, &lab);
    let mut client = APPCLIENT.spawn_on(client, &lab.a, target).unwrap();
    // It reports the ACKs of each second in its fifth column.
    let is_acknowledged = |line: &str| line.split_whitespace().nth(4)?.parse::<u32>().ok().filter(|&n| n > 0);
    client
        .wait_until_ready(|client| Ok(client.stdout().lines().find_map(is_acknowledged).is_some()))
        .unwrap();
    assert!(send_rates(&client).iter().any(|&rate| rate > 0.0));
    let log = server.stdout() + &client.stdout();
    assert!(log.contains("new connection: 192.0.2.1:"), "{log}");
    assert!(!log.contains("recv:") && !log.contains("send:"), "{log}");
}

in_every_pairing!(recvfile_fetches_from_sendfile);
fn recvfile_fetches_from_sendfile(client: &Library, server: &Library) {
    // Several blocks of either library's, and not a whole number of packets.
    let payload = || Payload::new(MIB + 1);
    let scratch = Scratch::new().unwrap();
    let (original, copy) = (scratch.path("original"), scratch.path("copy"));
    io::copy(&mut payload(), &mut File::create(&original).unwrap()).unwrap();

    let lab = emulated_lab(0.01);
    let (_server, [ip, port]) = serve(&SENDFILE, server, &lab);
    let arguments = [Path::new(&ip), Path::new(&port), &original, &copy];
    RECVFILE.spawn_on(client, &lab.a, arguments).unwrap().finish(PATIENCE).unwrap();
    assert_eq!(Digest::of(File::open(copy).unwrap()).unwrap(), payload().digest());
    assert!(lab.link().counters(Direction::BToA).lost > 0);
}

/// It is its own peer: 200 connections under epoll, 50 rendezvous, and 1,000 connections from 40 threads.
#[test]
fn the_sdks_test_program_passes() {
    require_root!();
    let site = Lab::builder().build().unwrap().a;
    // Its TCP clients race their listener, and it hangs if one is refused. Unanswered, they try again.
    site.run("nft add table ip race").unwrap();
    site.run("nft add chain ip race out { type filter hook output priority 0 ; }").unwrap();
    site.run("nft add rule ip race out tcp sequence 0 tcp flags rst drop").unwrap();

    let program = Program::example("test").unwrap();
    let log = program.spawn_on(&OURS, &site, NO_ARGUMENTS).unwrap().finish(2 * PATIENCE).unwrap();
    // It exits with 0 whatever happens, but prints only three lines for each test that goes well.
    assert_eq!(log.lines().filter(|line| line.ends_with(" completed.")).count(), 4, "{log}");
    assert_eq!(log.lines().count(), 12, "{log}");
}
