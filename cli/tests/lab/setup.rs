//! `longhaul init` and `longhaul doctor`, as an operator uses them on two new machines.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Conditions, Config, Datapath, EcnFault, Family, INTERFACE, PATIENCE, Process, Route, Scratch, Site,
    require_root, wait_until,
};

use crate::support::{Flow, bare_lab, binary, emulated_lab, short_path, start_gateway};

/// A site on which `longhaul init` has run.
struct Machine {
    site: Site,
    config: PathBuf,
    /// What it printed for the other site.
    block: String,
    _folder: Scratch,
}

impl Machine {
    /// The address in its block is the one that `init` finds by itself.
    fn init(site: &Site, name: &str) -> Self {
        site.run(&format!("ip route add default dev {INTERFACE}")).unwrap();
        let folder = Scratch::new().unwrap();
        let config = folder.path("longhaul.toml");
        let block = site.run(&format!("{} init --name {name} {}", binary().display(), config.display()));
        Self { site: site.clone(), config, block: block.unwrap(), _folder: folder }
    }

    fn append(&self, text: &str) {
        File::options().append(true).open(&self.config).unwrap().write_all(text.as_bytes()).unwrap();
    }

    fn set_datapath(&self, datapath: &str) {
        let text = fs::read_to_string(&self.config).unwrap();
        fs::write(&self.config, text.replace("#datapath = \"auto\"", &format!("datapath = \"{datapath}\"")))
            .unwrap();
    }

    fn run(&self) -> Process {
        let mut gateway = self.site.spawn(binary(), ["run".as_ref(), self.config.as_os_str()]).unwrap();
        gateway.wait_until_ready(|gateway| Ok(gateway.stderr().contains("ready"))).unwrap();
        gateway
    }

    /// `launcher` is the start of the command line.
    fn doctor_by(&self, launcher: &str) -> Diagnosis {
        let mut words = launcher.split_whitespace().map(PathBuf::from);
        let program = words.next().unwrap();
        let arguments = words.chain([binary().into(), "doctor".into(), self.config.clone()]);
        let mut doctor = self.site.spawn(program, arguments).unwrap();
        let success = doctor.wait(PATIENCE).unwrap().success();
        let report = doctor.stdout();
        assert_eq!(success, !report.contains("FAIL"), "{report}{}", doctor.stderr());
        Diagnosis(report)
    }

    fn doctor(&self) -> Diagnosis {
        self.doctor_by("env")
    }
}

struct Diagnosis(String);

impl Diagnosis {
    /// Finds the line that has all of `words`, and returns its fix, if it has one.
    #[track_caller]
    fn says(&self, words: &[&str]) -> &str {
        let mut lines = self.0.lines().skip_while(|line| !words.iter().all(|word| line.contains(word)));
        assert!(lines.next().is_some(), "no line has {words:?}:\n{}", self.0);
        lines.next().and_then(|line| line.trim().strip_prefix("fix: ")).unwrap_or_default()
    }

    #[track_caller]
    fn assert_passes(&self) {
        assert!(!self.0.contains("FAIL"), "{}", self.0);
    }
}

#[test]
fn two_new_machines_reach_a_working_forward_and_doctor_guides_each_step() {
    require_root!();
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let (a, b) = (Machine::init(&lab.a, "a"), Machine::init(&lab.b, "b"));
    assert!(a.doctor().says(&["WARN", "peer", "none"]).contains("longhaul init"));

    a.append(&b.block);
    a.append(&format!("[[forward]]\nlisten = '{}'\npeer = 'b'\nto = '{}'\n", route.entrance, route.target));
    assert!(a.doctor().says(&["FAIL", "b at 192.0.2.2:9000", "nothing listening"]).contains("start"));

    let far = b.run();
    let before_start = a.doctor();
    before_start.says(&["ok", "b answers at 192.0.2.2:9000"]);
    before_start.says(&["note", "driver", "veth", "UDP sockets"]);
    before_start.assert_passes();

    let _near = a.run();
    wait_until("the refusal is known", || Ok(a.doctor().0.contains("does not know our key"))).unwrap();

    b.append(&a.block.replace("allow = []", &format!("allow = ['{}']", route.target)));
    drop(far);
    let _far = b.run();
    wait_until("the tunnel is up", || Ok(a.doctor().0.contains("b is up"))).unwrap();
    Flow::open(&lab, &route).exchange(MIB);
    a.doctor().assert_passes();
}

#[test]
fn doctor_does_not_take_a_firewall_that_drops_ecn_for_a_closed_port() {
    require_root!();
    let lab = emulated_lab(Conditions { ecn_fault: Some(EcnFault::Drop), ..short_path() });
    let route = Route::to(&lab.b, Family::V4);
    let (a, b) = (Machine::init(&lab.a, "a"), Machine::init(&lab.b, "b"));
    a.append(&b.block);
    a.append(&format!("[[forward]]\nlisten = '{}'\npeer = 'b'\nto = '{}'\n", route.entrance, route.target));
    b.append(&a.block.replace("allow = []", &format!("allow = ['{}']", route.target)));

    let _far = b.run();
    a.doctor().says(&["ok", "b answers at 192.0.2.2:9000"]);
    let _near = a.run();
    let flow = Flow::open(&lab, &route);
    wait_until("the doctor knows", || {
        flow.exchange(MIB / 4);
        Ok(a.doctor().0.contains("works without ECN, because the path drops"))
    })
    .unwrap();
    a.doctor().assert_passes();
}

#[test]
fn the_commands_that_doctor_gives_mend_what_it_finds() {
    require_root!();
    let lab = bare_lab();
    let machine = Machine::init(&lab.a, "a");
    for damage in [
        format!("ip link set {INTERFACE} mtu 9000"),
        format!("chmod 644 {}", machine.config.with_extension("key").display()),
    ] {
        lab.a.run(&damage).unwrap();
    }
    let on_udp = machine.doctor();
    for topic in ["checksum offload is off", "can read the secrets"] {
        lab.a.run(on_udp.says(&["WARN", topic])).unwrap();
    }
    lab.a.run(machine.doctor().says(&["WARN", "GRO is off"])).unwrap();
    let mended = machine.doctor();
    mended.says(&["ok", "offloads"]);
    assert!(!mended.0.contains("secrets"));

    machine.set_datapath("xdp");
    machine.doctor().says(&["ok", "MTU", "9000"]);
    machine.doctor().assert_passes();
    machine.run();
}

#[test]
fn doctor_tells_its_gateways_xdp_program_from_another() {
    require_root!();
    let lab = bare_lab();
    let machine = Machine::init(&lab.a, "a");
    machine.set_datapath("xdp");
    let other = start_gateway(&lab.a, &Route::to(&lab.a, Family::V4).far_bridge(Config::new(Datapath::Xdp)));
    assert!(machine.doctor().says(&["FAIL", "another XDP program"]).contains("bpftool prog show id"));

    drop(other);
    let _own = machine.run();
    let diagnosis = machine.doctor();
    diagnosis.says(&["ok", "XDP program", "this gateway's"]);
    diagnosis.says(&["AF_XDP traffic bypasses the host firewall"]);
    diagnosis.assert_passes();
}

#[test]
fn doctor_names_missing_capabilities_and_locked_memory() {
    require_root!();
    let lab = bare_lab();
    let machine = Machine::init(&lab.a, "a");
    machine.set_datapath("xdp");
    let diagnosis = machine.doctor_by("prlimit --memlock=8388608 setpriv --bounding-set -bpf,-ipc_lock");
    assert!(diagnosis.says(&["FAIL", "lacks CAP_BPF,"]).contains("setcap"));
    assert!(diagnosis.says(&["FAIL", "locked memory", "may lock 8"]).contains("prlimit"));
}

#[test]
fn doctor_sees_stacked_devices_and_peers_that_are_none() {
    require_root!();
    let lab = bare_lab();
    let machine = Machine::init(&lab.a, "a");
    machine.set_datapath("xdp-zerocopy\"\ninterface = \"stacked");
    assert!(machine.doctor().says(&["FAIL", "no interface \"stacked\""]).contains("ip -brief address"));

    lab.a.run(&format!("ip link add link {INTERFACE} name stacked type macvlan")).unwrap();
    let _bridge =
        start_gateway(&lab.b, &Route::to(&lab.b, Family::V4).far_bridge(Config::new(Datapath::Udp)));
    let _mute = lab.b.bind_udp("192.0.2.2:9000".parse().unwrap()).unwrap();
    let block = Machine::init(&lab.b, "b").block;
    machine.append(&block.replace("\"192.0.2.2:9000\"", "['192.0.2.2:9000', '192.0.2.2:9100']"));

    let diagnosis = machine.doctor();
    assert_eq!(diagnosis.says(&["FAIL", "stacked is down"]), "ip link set stacked up");
    diagnosis.says(&["FAIL", "macvlan offers no native XDP"]);
    diagnosis.says(&["FAIL", "stacked is a macvlan on wan0"]);
    assert!(diagnosis.says(&["FAIL", ":9000 does not answer"]).contains("firewall"));
    diagnosis.says(&["FAIL", ":9100 is not a tunnel port"]);
}
