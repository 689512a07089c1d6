//! Capabilities and limits.

use std::fs;
use std::path::Path;

use longhaul_control::internal::config::Datapath;
use longhaul_control::internal::probe::UDP_BUFFER_BYTES;
use nix::sys::resource::{Resource, getrlimit};

use super::{Finding, Level, host, quoted_path};
use crate::service;

const NET_ADMIN: &str = "cap_net_admin";
const IPC_LOCK: &str = "cap_ipc_lock";
const FOR_XDP: [&str; 3] = ["cap_bpf", NET_ADMIN, "cap_net_raw"];
/// From linux/capability.h.
const BITS: [(&str, u32); 4] = [(NET_ADMIN, 12), ("cap_net_raw", 13), (IPC_LOCK, 14), ("cap_bpf", 39)];
/// What is locked beside the frames: the rings of io_uring.
const LOCKED_SLACK: u64 = 8 << 20;

/// Those that the gateway would run with.
pub(super) struct Privileges {
    are_the_services: bool,
    capabilities: Vec<String>,
    locked_memory: u64,
}

impl Privileges {
    /// The service's, if it is what runs `config`. Otherwise our own.
    pub(super) fn of(config: &Path) -> Self {
        service::reads(config).then(Self::of_service).flatten().unwrap_or_else(Self::own)
    }

    fn of_service() -> Option<Self> {
        let capabilities = service::property("AmbientCapabilities")?;
        Some(Self {
            are_the_services: true,
            capabilities: capabilities.split_whitespace().map(str::to_owned).collect(),
            // The only other value is "infinity".
            locked_memory: service::property("LimitMEMLOCK")?.parse().unwrap_or(u64::MAX),
        })
    }

    fn own() -> Self {
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let effective = status.lines().find_map(|line| line.strip_prefix("CapEff:"));
        let mask = effective.and_then(|mask| u64::from_str_radix(mask.trim(), 16).ok()).unwrap_or(0);
        let held = BITS.into_iter().filter(|&(_, bit)| mask & (1 << bit) != 0);
        Self {
            are_the_services: false,
            capabilities: held.map(|(name, _)| name.to_owned()).collect(),
            // The gateway raises its soft limit to the hard one.
            locked_memory: getrlimit(Resource::RLIMIT_MEMLOCK).map_or(0, |(_, hard)| hard),
        }
    }

    fn has(&self, capability: &str) -> bool {
        self.capabilities.iter().any(|held| held == capability)
    }

    /// `frames` is the memory that AF_XDP would lock.
    pub(super) fn check_for_xdp(&self, wanted: Datapath, frames: u64) -> [Finding; 2] {
        let level = Level::without_xdp(wanted);
        [self.check_capabilities(level), self.check_locked_memory(frames, level)]
    }

    fn check_capabilities(&self, level: Level) -> Finding {
        let holder = if self.are_the_services { "the service" } else { "this user" };
        let missing: Vec<_> = FOR_XDP.into_iter().filter(|capability| !self.has(capability)).collect();
        if missing.is_empty() {
            return Finding::ok("capabilities", format!("{holder} has all that XDP needs"));
        }
        let missing = missing.join(" ").to_uppercase();
        let fix = if self.are_the_services {
            format!(
                "systemctl edit longhaul, and add {missing} to AmbientCapabilities and CapabilityBoundingSet"
            )
        } else {
            let program = std::env::current_exe().unwrap_or_else(|_| "longhaul".into());
            format!("run as root, or: setcap {},{IPC_LOCK}=ep {}", FOR_XDP.join(","), quoted_path(&program))
        };
        Finding::amiss(level, "capabilities", format!("{holder} lacks {missing}, which XDP needs"), fix)
    }

    fn check_locked_memory(&self, frames: u64, level: Level) -> Finding {
        let needed = (frames + LOCKED_SLACK).div_ceil(1 << 20);
        let allowed = self.locked_memory >> 20;
        if self.has(IPC_LOCK) || allowed >= needed {
            return Finding::ok("locked memory", format!("AF_XDP may lock its {needed} MiB"));
        }
        let fix = match self.are_the_services {
            true => format!("systemctl edit longhaul, and set LimitMEMLOCK={needed}M"),
            false => format!("sudo prlimit --pid $$ --memlock={}", needed << 20),
        };
        Finding::amiss(
            level,
            "locked memory",
            format!("AF_XDP locks {needed} MiB, and may lock {allowed}"),
            fix,
        )
    }

    pub(super) fn check_socket_buffers(&self) -> Finding {
        let (wanted, mebibytes) = (UDP_BUFFER_BYTES as u64, UDP_BUFFER_BYTES >> 20);
        let is_capped = |name| host::sysctl(name).is_some_and(|most| most < wanted);
        if self.has(NET_ADMIN) || !["net/core/rmem_max", "net/core/wmem_max"].into_iter().any(is_capped) {
            return Finding::ok("socket buffers", format!("UDP sockets get their {mebibytes} MiB"));
        }
        let text =
            format!("without CAP_NET_ADMIN, UDP sockets get less than {mebibytes} MiB, and bursts are lost");
        let fix = format!("sysctl -w net.core.rmem_max={wanted} net.core.wmem_max={wanted}");
        Finding::amiss(Level::Warn, "socket buffers", text, fix)
    }
}
