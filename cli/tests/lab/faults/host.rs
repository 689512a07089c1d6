//! A host that stops the gateway, or runs short of what it needs.

use std::fs;
use std::io;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::thread;
use std::time::Duration;

use longhaul_bench::load::{Churn, MIB};
use longhaul_bench::{
    Config, Datapath, Family, Gateway, Loss, PATIENCE, Process, Route, Scratch, Signal, Site, require_root,
    wait_until,
};

use super::{slow_pair, under_load};
use crate::support::{
    Pair, Via, assert_new_flow_is_reset, await_log, bare_lab, binary, emulated_lab, on_both_datapaths,
    short_path, transfer,
};

/// A busy machine can only make this easier to pass.
#[track_caller]
fn assert_does_not_spin(gateway: &Gateway) {
    const PERIOD: Duration = Duration::from_millis(600);
    let before = gateway.process.cpu_time().unwrap();
    thread::sleep(PERIOD);
    let used = gateway.process.cpu_time().unwrap() - before;
    assert!(used < PERIOD / 4, "it has used {used:?} of {PERIOD:?}");
}

#[test]
fn a_gateway_is_stopped_for_ten_seconds() {
    require_root!();
    let stop = |datapath| {
        under_load(&mut slow_pair(bare_lab(), datapath, |_| ()), |pair, _| {
            pair.far.process.signal(Signal::SIGSTOP).unwrap();
            thread::sleep(Duration::from_secs(10));
            assert_eq!(pair.near.peer().unwrap().state, "stalled");
            pair.far.process.signal(Signal::SIGCONT).unwrap();
        })
    };
    // Side by side, to wait only once.
    thread::scope(|scope| {
        [Datapath::Xdp, Datapath::Udp].map(|datapath| _ = scope.spawn(move || stop(datapath)))
    });
}

/// Stops one thread of a gateway, for as long as the calling thread lives.
fn stop_a_worker(gateway: &Gateway) {
    let threads = fs::read_dir(format!("/proc/{}/task", gateway.process.id())).unwrap().map(Result::unwrap);
    let is_worker =
        |thread: &fs::DirEntry| fs::read(thread.path().join("comm")).is_ok_and(|name| name == b"worker-0\n");
    let id: libc::pid_t =
        threads.filter(is_worker).last().unwrap().file_name().to_str().unwrap().parse().unwrap();
    for request in [libc::PTRACE_SEIZE, libc::PTRACE_INTERRUPT] {
        // SAFETY: neither request touches our memory.
        assert_eq!(unsafe { libc::ptrace(request, id, 0usize, 0usize) }, 0);
    }
}

#[test]
fn a_stuck_worker_stops_neither_the_api_nor_the_exit() {
    require_root!();
    let config = Config::new(Datapath::Udp).gateway(r#"drain_timeout = "100ms""#);
    let mut pair = Pair::configured(Via::Tunnel, bare_lab(), Family::V4, config.clone(), config);
    let gateway = &mut pair.far;
    thread::scope(|scope| {
        scope.spawn(|| {
            stop_a_worker(gateway);
            let refusal = format!("{:#}", gateway.get("/health").unwrap_err());
            assert!(refusal.contains("503"), "{refusal}");
            gateway.process.signal(Signal::SIGTERM).unwrap();
            await_log(gateway, "the drain timed out");
            // Its tracer would have to reap the worker, so the process cannot be waited for from here.
            let state = || fs::read_to_string(format!("/proc/{}/status", gateway.process.id()));
            wait_until("it has exited", || Ok(state()?.contains("(zombie)"))).unwrap();
        });
    });
    assert!(pair.far.process.wait(PATIENCE).unwrap().success());
}

fn limit_files(gateway: &Gateway, files: u32) {
    Site::HOST.run(&format!("prlimit --pid {} --nofile={files}:", gateway.process.id())).unwrap();
}

on_both_datapaths!(descriptors_run_out_at_the_far_side);
fn descriptors_run_out_at_the_far_side(datapath: Datapath) {
    let mut pair = slow_pair(bare_lab(), datapath, |_| ());
    under_load(&mut pair, |Pair { lab, far, route, .. }, load| {
        limit_files(far, 3);
        assert_new_flow_is_reset(&lab.a, route);
        await_log(far, "Too many open files");
        // The watcher cannot do all of its work either.
        lab.b.run("ip address add 203.0.113.1 dev lo").unwrap();
        load.await_progress();
        limit_files(far, 1024);
    });

    limit_files(&pair.far, 3);
    assert_new_flow_is_reset(&pair.lab.a, &pair.route);
    assert_does_not_spin(&pair.far);
}

on_both_datapaths!(frames_run_out_and_come_back);
fn frames_run_out_and_come_back(datapath: Datapath) {
    // The far side gives credit for more than the near one has frames.
    let near = Config::new(datapath).gateway(r#"memory = "32MiB""#);
    let mut pair = Pair::configured(
        Via::Tunnel,
        emulated_lab(short_path()),
        Family::V4,
        near,
        Config::full_size(Datapath::Udp),
    );
    let flows: Vec<_> = (0..80).map(|_| pair.open_flow()).collect();
    let Pair { near, lab, .. } = &mut pair;
    lab.link().change(|link| link.loss = Loss::OUTAGE);
    thread::scope(|scope| {
        for (flow, length) in flows.iter().zip(MIB / 4..) {
            scope.spawn(move || transfer(&flow.client, &flow.server, length));
        }
        let is_exhausted =
            || Ok(near.metric("longhaul_frames_in_use")? > 0.5 * near.metric("longhaul_frames")?);
        wait_until("the frames are used up", is_exhausted).unwrap();
        near.wait_for_peer("stalled").unwrap();
        let read = near.status().unwrap().counters["tcp_bytes_read"];
        assert_does_not_spin(near);
        assert!(read < flows.len() as u64 * MIB / 4, "there were frames for everything");
        lab.link().change(|link| link.loss = short_path().loss);
    });
    drop(flows);
    near.wait_until_at_rest(usize::MAX).unwrap();
}

on_both_datapaths!(churn_leaves_nothing_behind);
fn churn_leaves_nothing_behind(datapath: Datapath) {
    let pair = Pair::across(Via::Tunnel, emulated_lab(short_path().with_loss(0.02)), Family::V4, datapath);
    let descriptors = pair.gateways().map(|gateway| gateway.process.descriptors().unwrap());
    let churn = Churn { clients: 16, flows_per_second: 200.0, largest: 256 << 10, fault_share: 0.5, seed: 1 };
    let churned = churn.run(&pair.lab.a, &pair.lab.b, &pair.route, Duration::from_secs(1)).unwrap();
    assert!(churned.whole > 0 && churned.aborted > 0, "{churned:?}");
    for (gateway, descriptors) in pair.gateways().into_iter().zip(descriptors) {
        gateway.wait_until_at_rest(descriptors).unwrap();
    }
}

/// Runs a gateway by `command`, to which its arguments are added, and returns its complaint if it does not start.
#[track_caller]
fn complaint(site: &Site, mut command: Command, datapath: Datapath) -> Option<String> {
    let scratch = Scratch::new().unwrap();
    let config = Route::to(site, Family::V4).far_bridge(Config::new(datapath));
    fs::write(scratch.path("longhaul.toml"), config.to_string()).unwrap();
    command.arg("run").arg(scratch.path("longhaul.toml"));
    let mut process = Process::spawn(command).unwrap();
    process.wait_until_ready(|process| Ok(process.stderr().contains("INFO ready"))).err()?;
    assert_eq!(process.wait(PATIENCE).unwrap().code(), Some(1), "{}", process.stderr());
    Some(process.stderr())
}

/// As a container's default profile does.
fn forbid_io_uring() -> io::Result<()> {
    let step = |code: u32, jf, k| libc::sock_filter { code: code as u16, jt: 0, jf, k };
    let mut steps = [
        step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, 0, 0),
        step(libc::BPF_JMP | libc::BPF_JEQ, 1, libc::SYS_io_uring_setup as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32),
        step(libc::BPF_RET, 0, libc::SECCOMP_RET_ALLOW),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the kernel only reads the filter and its steps, which are live.
    let result = unsafe { libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

on_both_datapaths!(without_io_uring_it_starts_on_epoll);
fn without_io_uring_it_starts_on_epoll(datapath: Datapath) {
    let lab = bare_lab();
    let mut command = lab.b.command(binary());
    // SAFETY: between fork and exec it makes one system call, and allocates nothing.
    unsafe { command.pre_exec(forbid_io_uring) };
    assert_eq!(complaint(&lab.b, command, datapath), None);
}

on_both_datapaths!(epoll_carries_flows_and_is_reported);
fn epoll_carries_flows_and_is_reported(datapath: Datapath) {
    let config = Config::new(datapath).env("LONGHAUL_REACTOR", "epoll");
    let lab = emulated_lab(short_path().with_loss(0.01));
    let pair = Pair::configured(Via::Tunnel, lab, Family::V4, config.clone(), config);
    pair.open_flow().exchange(8 << 20);
    for gateway in pair.gateways() {
        assert_eq!(gateway.status().unwrap().datapath.reactor, "epoll");
        await_log(gateway, "workers use epoll");
    }
}

on_both_datapaths!(short_of_locked_memory_it_runs_or_names_the_cause_and_the_remedy);
fn short_of_locked_memory_it_runs_or_names_the_cause_and_the_remedy(datapath: Datapath) {
    let lab = bare_lab();
    let mut command = lab.b.command("prlimit");
    command
        .args(["--memlock=4096", "setpriv", "--bounding-set=-ipc_lock", "--inh-caps=-ipc_lock"])
        .arg(binary());
    match complaint(&lab.b, command, datapath) {
        Some(text) => {
            assert!(text.contains("locked-memory limit") && text.contains("CAP_IPC_LOCK"), "{text}")
        }
        None => assert!(matches!(datapath, Datapath::Udp)),
    }
}
