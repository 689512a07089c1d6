//! A log, a file or an API client that is stuck holds up nothing else.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::Path;

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Config, Datapath, Family, Key, PATIENCE, Process, Route, Scratch, Signal, Site, require_root, wait_until,
};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::stat::Mode;
use nix::unistd::mkfifo;

use crate::support::{
    Flow, Pair, assert_new_flow_is_reset, await_counter, await_log, bare_lab, binary, start_gateway,
    tunnel_plan,
};

fn request(socket: &Path, path: &str) -> UnixStream {
    let mut client = UnixStream::connect(socket).unwrap();
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    client.write_all(format!("GET {path} HTTP/1.1\r\n\r\n").as_bytes()).unwrap();
    client
}

fn get(socket: &Path, path: &str) -> String {
    io::read_to_string(request(socket, path)).unwrap()
}

/// Holds both ends, so that whoever opens the other finds a partner that does nothing.
fn hold(fifo: &Path) -> File {
    File::options().read(true).write(true).open(fifo).unwrap()
}

#[test]
fn a_log_that_is_not_read_costs_only_lines_and_says_so() {
    require_root!();
    let (lab, scratch) = (bare_lab(), Scratch::new().unwrap());
    let route = Route::to(&lab.b, Family::V4);
    let plan = tunnel_plan(&lab, &route, Datapath::Udp);
    let [config, pipe, api] = ["b.toml", "log", "api.sock"].map(|name| scratch.path(name));
    fs::write(&config, plan.far.config().to_string()).unwrap();
    mkfifo(&pipe, Mode::S_IRWXU).unwrap();
    let holder = hold(&pipe);
    let mut command = lab.b.command("sh");
    command.args(["-c", r#"exec "$0" run "$1" --log-level debug 2>"$2""#]).args([binary(), &config, &pipe]);
    let mut far = Process::spawn(command).unwrap();
    far.wait_until_ready(|_| Ok(UnixStream::connect(&api).is_ok())).unwrap();
    let (log, near) = (File::open(&pipe).unwrap(), plan.near.start().unwrap());
    drop(holder);
    near.wait_for_peer("up").unwrap();

    // Each request is logged with its path.
    let fill_the_log = || {
        for _ in 0..200 {
            assert!(get(&api, &"/x".repeat(3500)).starts_with("HTTP/1.1 404"));
        }
    };
    fill_the_log();
    assert_new_flow_is_reset(&lab.a, &route);
    Flow::open(&lab, &route).exchange(MIB);
    let metrics = get(&api, "/metrics").replace("{}", "");
    let dropped = metrics.lines().find_map(|line| line.strip_prefix("longhaul_log_lines_dropped_total "));
    assert!(dropped.unwrap().parse::<u64>().unwrap() > 0);

    assert!(BufReader::new(&log).lines().any(|line| line.unwrap().contains("log lines were dropped")));
    fill_the_log();
    far.signal(Signal::SIGTERM).unwrap();
    assert!(far.wait(PATIENCE).unwrap().success());
}

#[test]
fn a_key_file_that_never_answers_delays_no_signal() {
    let (key, scratch) = (Key::generate(binary()).unwrap(), Scratch::new().unwrap());
    let with_key =
        |file: &Path| Config::new(Datapath::Udp).gateway(&format!("key_file = '{}'", file.display()));
    let mut gateway = start_gateway(&Site::HOST, &with_key(&key.file()));
    let fifo = scratch.path("fifo");
    mkfifo(&fifo, Mode::S_IRWXU).unwrap();
    gateway.rewrite(&with_key(&fifo)).unwrap();
    gateway.process.signal(Signal::SIGHUP).unwrap();
    await_log(&gateway, "a pipe that nothing writes to");

    let _silent_writer = hold(&fifo);
    gateway.process.signal(Signal::SIGHUP).unwrap();
    let is_reading = || {
        let descriptors = fs::read_dir(format!("/proc/{}/fd", gateway.process.id()))?;
        Ok(descriptors.flatten().any(|entry| fs::read_link(entry.path()).is_ok_and(|file| file == fifo)))
    };
    wait_until("the gateway has opened the pipe", is_reading).unwrap();
    gateway.process.signal(Signal::SIGTERM).unwrap();
    assert!(gateway.process.wait(PATIENCE).unwrap().success());
    assert_eq!(gateway.process.stderr().matches("not reloaded").count(), 1);
}

/// One test, because the flows take most of its time.
#[test]
fn a_burst_after_an_outage_loses_no_flow_and_unread_lists_of_it_take_little_memory() {
    const FLOWS: usize = 6000;
    const STUCK_CLIENTS: usize = 50;
    require_root!();
    let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files).unwrap();
    let lab = bare_lab();
    lab.b.sysctl("net/core/somaxconn", &FLOWS.to_string()).unwrap();
    let mut pair = Pair::tunnel(lab, Datapath::Udp, |_| {});
    let _target = pair.lab.b.listen(pair.route.target).unwrap();

    pair.far.process.signal(Signal::SIGSTOP).unwrap();
    let entrance = pair.route.entrance;
    let connect_all = || (0..FLOWS).map(|_| Ok(TcpStream::connect(entrance)?)).collect();
    let _clients: Vec<_> = pair.lab.a.enter(connect_all).unwrap();
    pair.far.process.signal(Signal::SIGCONT).unwrap();
    await_counter(&pair.far, "flows_opened", FLOWS as u64);
    wait_until("all have connected", || Ok(!pair.far.get("/v1/flows")?.contains("connecting"))).unwrap();
    let answer = pair.near.get("/v1/flows").unwrap();
    assert_eq!(answer.matches(r#""state":"open""#).count(), FLOWS);

    let before = pair.near.process.peak_memory().unwrap();
    let mut stuck = Vec::from_iter((0..STUCK_CLIENTS).map(|_| request(&pair.near.api_socket(), "/v1/flows")));
    assert_eq!(pair.near.status().unwrap().flows_open, FLOWS as u64);
    for client in &mut stuck {
        client.read_exact(&mut [0]).unwrap();
    }
    let grown = pair.near.process.peak_memory().unwrap().saturating_sub(before);
    assert!(grown < (STUCK_CLIENTS * answer.len() * 2 / 3) as u64, "it grew by {} MiB", grown / MIB);
    assert_eq!(pair.near.get("/v1/flows").unwrap().matches(r#""state":"open""#).count(), FLOWS);
}
