//! Unmodified programs through a tunnel, at 1% loss.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use longhaul_bench::load::{Digest, MIB, Payload, iperf3};
use longhaul_bench::{Datapath, Direction, Family, PATIENCE, Process, Protocol, Scratch, Site};

use crate::support::{Pair, Via, cases, emulated_lab, mode, short_path};

const FILE_BYTES: u64 = 8 * MIB;

cases!(curl_rsync_and_iperf3_work:
    xdp_ipv4(Datapath::Xdp, Family::V4, "xdp-copy"),
    xdp_ipv6(Datapath::Xdp, Family::V6, "xdp-copy"),
    udp_ipv4(Datapath::Udp, Family::V4, "udp"),
    udp_ipv6(Datapath::Udp, Family::V6, "udp"),
);
fn curl_rsync_and_iperf3_work(datapath: Datapath, family: Family, expected_mode: &str) {
    let pair = Pair::across(Via::Tunnel, emulated_lab(short_path().with_loss(0.01)), family, datapath);
    assert_eq!(pair.gateways().map(mode), [expected_mode; 2]);
    let files = Scratch::new().unwrap();
    io::copy(&mut Payload::new(FILE_BYTES), &mut File::create(files.path("original")).unwrap()).unwrap();

    download_over_tls(&pair, &files);
    upload_by_rsync(&pair, &files);
    for options in ["--time 1 --parallel 32", "--time 1 --reverse"] {
        let goodput = iperf3(&pair.lab.a, &pair.lab.b, &pair.route, options).unwrap();
        assert!(goodput > 0.0, "iperf3 {options} moved nothing");
    }
    for direction in [Direction::AToB, Direction::BToA] {
        assert!(pair.lab.link().counters(direction).lost > 0);
    }
}

fn download_over_tls(Pair { lab, route, .. }: &Pair, files: &Scratch) {
    let certify = format!(
        "openssl req -x509 -newkey ed25519 -nodes -keyout tls.key -out tls.crt -subj /CN=lab \
         -addext subjectAltName=IP:{}",
        route.entrance.ip()
    );
    spawn_among(files, &lab.b, &certify).finish(PATIENCE).unwrap();
    let serve = format!("openssl s_server -WWW -key tls.key -cert tls.crt -accept {}", route.target);
    let mut server = spawn_among(files, &lab.b, &serve);
    lab.b.wait_for_port(&mut server, Protocol::Tcp, route.target.port()).unwrap();

    let mut client = lab.a.curl();
    client.current_dir(files.path(".")).args(["--cacert", "tls.crt", "--output", "downloaded"]);
    client.arg(format!("https://{}/original", route.entrance));
    Process::spawn(client).unwrap().finish(PATIENCE).unwrap();
    assert_is_a_copy(&files.path("downloaded"));
}

fn upload_by_rsync(Pair { lab, route, .. }: &Pair, files: &Scratch) {
    let module = format!("path = {}\nread only = no\nuid = 0\ngid = 0", files.path(".").display());
    let settings = format!("log file = rsyncd.log\nreverse lookup = no\n[files]\n{module}\n");
    fs::write(files.path("rsyncd.conf"), settings).unwrap();
    let (ip, port) = (route.target.ip(), route.target.port());
    let serve = format!("rsync --daemon --no-detach --config rsyncd.conf --address {ip} --port {port}");
    let mut server = spawn_among(files, &lab.b, &serve);
    lab.b.wait_for_port(&mut server, Protocol::Tcp, port).unwrap();

    let upload = format!("rsync original rsync://{}/files/uploaded", route.entrance);
    spawn_among(files, &lab.a, &upload).finish(PATIENCE).unwrap();
    assert_is_a_copy(&files.path("uploaded"));
}

/// Starts a command line, split at spaces, in the directory of `files`.
fn spawn_among(files: &Scratch, site: &Site, line: &str) -> Process {
    let mut words = line.split_whitespace();
    let mut command = site.command(words.next().unwrap());
    command.args(words).current_dir(files.path("."));
    Process::spawn(command).unwrap()
}

#[track_caller]
fn assert_is_a_copy(file: &Path) {
    assert_eq!(Digest::of(File::open(file).unwrap()).unwrap(), Payload::new(FILE_BYTES).digest());
}
