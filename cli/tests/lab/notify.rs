//! What the gateway tells systemd, whose part a socket of the test plays.

use std::fs;
use std::os::unix::net::UnixDatagram;
use std::ptr;

use longhaul_bench::{PATIENCE, Process, Scratch, Signal, require_root, wait_until};
use nix::libc;

use crate::support::{bare_lab, binary};

struct Supervised {
    gateway: Process,
    socket: UnixDatagram,
    _folder: Scratch,
}

impl Supervised {
    fn start(environment: &[(&str, &str)]) -> Self {
        let folder = Scratch::new().unwrap();
        fs::write(folder.path("a.toml"), "[gateway]\ndatapath = 'udp'\ncores = [0, 1]\n").unwrap();
        let socket = UnixDatagram::bind(folder.path("notify")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut command = bare_lab().a.command("sh");
        command
            .args(["-c", r#"WATCHDOG_PID=$$ exec "$0" run "$1""#])
            .arg(binary())
            .arg(folder.path("a.toml"));
        command.env("NOTIFY_SOCKET", folder.path("notify")).envs(environment.iter().copied());
        Self { gateway: Process::spawn(command).unwrap(), socket, _folder: folder }
    }

    fn next(&self) -> Option<String> {
        let mut message = [0; 256];
        let len = self.socket.recv(&mut message).ok()?;
        Some(String::from_utf8_lossy(&message[..len]).trim().to_owned())
    }

    fn thread(&self, name: &str) -> libc::pid_t {
        let mut threads = fs::read_dir(format!("/proc/{}/task", self.gateway.id())).unwrap().flatten();
        let thread =
            threads.find(|thread| fs::read_to_string(thread.path().join("comm")).unwrap().trim() == name);
        thread.unwrap().file_name().to_str().unwrap().parse().unwrap()
    }
}

/// Holds one thread of our child still, as a bug might, until dropped.
struct Frozen(libc::pid_t);

impl Frozen {
    fn new(thread: libc::pid_t) -> Self {
        let frozen = Self(thread);
        assert!(frozen.trace(libc::PTRACE_SEIZE) && frozen.trace(libc::PTRACE_INTERRUPT));
        frozen
    }

    fn trace(&self, request: libc::c_uint) -> bool {
        // SAFETY: none of the requests used here reads or writes memory.
        unsafe { libc::ptrace(request, self.0, ptr::null_mut::<u8>(), ptr::null_mut::<u8>()) == 0 }
    }
}

impl Drop for Frozen {
    fn drop(&mut self) {
        // This succeeds once the thread has stopped.
        _ = wait_until("the thread is let go", || Ok(self.trace(libc::PTRACE_DETACH)));
    }
}

#[test]
fn systemd_hears_of_the_start_a_reload_and_the_stop() {
    require_root!();
    let mut service = Supervised::start(&[]);
    assert_eq!(service.next().unwrap(), "READY=1");
    service.gateway.signal(Signal::SIGHUP).unwrap();
    assert!(service.next().unwrap().starts_with("RELOADING=1\nMONOTONIC_USEC="));
    assert_eq!(service.next().unwrap(), "READY=1");
    service.gateway.signal(Signal::SIGTERM).unwrap();
    assert_eq!(service.next().unwrap(), "STOPPING=1");
    assert!(service.gateway.wait(PATIENCE).unwrap().success());
}

#[test]
fn the_watchdog_starves_while_one_worker_hangs() {
    require_root!();
    let service = Supervised::start(&[("WATCHDOG_USEC", "400000")]);
    assert_eq!([service.next().unwrap(), service.next().unwrap()], ["READY=1", "WATCHDOG=1"]);

    let frozen = Frozen::new(service.thread("worker-1"));
    let unread = || std::iter::from_fn(|| service.next()).count();
    let await_complaints = |more| {
        let count = || service.gateway.stderr().matches("a worker does not answer").count();
        let target = count() + more;
        wait_until("the gateway misses its worker", || Ok(count() >= target)).unwrap();
    };
    service.socket.set_nonblocking(true).unwrap();
    await_complaints(2);
    unread();
    await_complaints(3);
    assert_eq!(unread(), 0);

    drop(frozen);
    service.socket.set_nonblocking(false).unwrap();
    assert_eq!(service.next().unwrap(), "WATCHDOG=1");
}

#[test]
fn a_reload_that_waits_for_a_stuck_worker_delays_no_signal() {
    require_root!();
    let mut service = Supervised::start(&[]);
    assert_eq!(service.next().unwrap(), "READY=1");
    let frozen = Frozen::new(service.thread("worker-1"));
    service.gateway.signal(Signal::SIGHUP).unwrap();
    assert!(service.next().unwrap().starts_with("RELOADING=1"));
    service.gateway.signal(Signal::SIGTERM).unwrap();
    assert!(std::iter::from_fn(|| service.next()).any(|message| message == "STOPPING=1"));
    drop(frozen);
    assert!(service.gateway.wait(PATIENCE).unwrap().success());
}
