//! `longhaul cat`.

use std::ffi::OsStr;
use std::net::Shutdown;
use std::time::Duration;

use longhaul_bench::load::{Digest, MIB, Payload};
use longhaul_bench::{Family, Protocol, Route, Scratch, require_root, wait_until};
use socket2::SockRef;

use super::*;
use crate::libudt::RELAY;

/// A running `cat`, with `length` bytes for its input and a file for its output.
struct Cat {
    process: Process,
    scratch: Scratch,
}

impl Cat {
    fn start(site: &Site, cat: &Command, length: u64) -> Self {
        let scratch = Scratch::new().unwrap();
        io::copy(&mut Payload::new(length), &mut fs::File::create(scratch.path("in")).unwrap()).unwrap();
        Self { process: redirected(site, cat, &scratch), scratch }
    }

    fn plain(site: &Site, line: &str, length: u64) -> Self {
        Self::start(site, Command::new(binary()).args(line.split(' ')), length)
    }

    #[track_caller]
    fn assert_receives(self, length: u64) {
        self.process.finish(PATIENCE).unwrap();
        let output = fs::File::open(self.scratch.path("out")).unwrap();
        assert_eq!(Digest::of(output).unwrap(), Payload::new(length).digest());
    }
}

fn redirected(site: &Site, cat: &Command, scratch: &Scratch) -> Process {
    let folder = scratch.path("");
    let shell = [OsStr::new("-c"), OsStr::new(r#"exec "$@" <"$0/in" >"$0/out""#), folder.as_os_str()];
    site.spawn("sh", shell.into_iter().chain([cat.get_program()]).chain(cat.get_args())).unwrap()
}

#[test]
fn two_cats_meet_under_a_name() {
    require_root!();
    let pair = tunnel();
    let listener = Cat::start(&Site::HOST, &command(&pair.far, "cat --listen @echo"), 0);
    let caller = Cat::start(&Site::HOST, &command(&pair.near, "cat --peer other @echo"), 3 * MIB);
    caller.assert_receives(0);
    listener.assert_receives(3 * MIB);

    assert_contains(
        &stderr_of_failure(command(&pair.near, "cat --peer other ::1:22")),
        "[::1]:22 through other",
    );
    assert_contains(&stderr_of_failure(command(&pair.near, "cat db:22")), "add --peer");
    assert_contains(&stderr_of_failure(command(&pair.near, "cat --listen db:22")), "takes @NAME");
}

/// As ssh uses its ProxyCommand: over pipes, which stay open.
#[test]
fn each_direction_ends_alone_and_a_cut_is_a_failure() {
    require_root!();
    let pair = tunnel();
    let listener = pair.lab.b.listen(pair.route.target).unwrap();
    let scratch = Scratch::new().unwrap();
    for name in ["in", "out"] {
        nix::unistd::mkfifo(&scratch.path(name), nix::sys::stat::Mode::S_IRWXU).unwrap();
    }
    let cat = command(&pair.near, &format!("cat --peer other {}", pair.route.target));
    let mut cat = redirected(&Site::HOST, &cat, &scratch);
    let mut input = fs::File::create(scratch.path("in")).unwrap();
    let output = fs::File::open(scratch.path("out")).unwrap();

    let (mut server, _) = listener.accept().unwrap();
    server.write_all(b"no newline").unwrap();
    server.shutdown(Shutdown::Write).unwrap();
    assert_eq!(io::read_to_string(output).unwrap(), "no newline");
    input.write_all(b"still").unwrap();
    server.read_exact(&mut [0; 5]).unwrap();

    SockRef::from(&server).set_linger(Some(Duration::ZERO)).unwrap();
    drop(server);
    assert_eq!(cat.wait(PATIENCE).unwrap().code(), Some(1));
    assert_contains(&cat.stderr(), "cut off");
}

#[test]
fn plain_udt_needs_no_gateway() {
    require_root!();
    let lab = bare_lab();
    let listener = Cat::plain(&lab.b, "cat --listen udt://[::]:9100", MIB);
    wait_until("it listens", || lab.b.is_listening(Protocol::Udp, 9100)).unwrap();
    Cat::plain(&lab.a, "cat udt://192.0.2.2:9100", 2 * MIB).assert_receives(MIB);
    listener.assert_receives(2 * MIB);

    let one = Cat::plain(&lab.a, "cat --rendezvous 0.0.0.0:9101 udt://192.0.2.2:9102", 0);
    Cat::plain(&lab.b, "cat --rendezvous 0.0.0.0:9102 udt://192.0.2.1:9101", MIB).assert_receives(0);
    one.assert_receives(MIB);
}

#[test]
fn plain_udt_reaches_stock_libudt() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let (listener, _relay) = (lab.b.listen(route.target).unwrap(), RELAY.start_far(&lab.b, &route).unwrap());
    let cat = Cat::plain(&lab.a, &format!("cat udt://{}", route.crossing), MIB);
    let (mut server, _) = listener.accept().unwrap();
    assert_eq!(Digest::of((&server).take(MIB)).unwrap(), Payload::new(MIB).digest());
    io::copy(&mut Payload::new(2 * MIB), &mut server).unwrap();
    drop(server);
    cat.assert_receives(2 * MIB);
}
