//! Turns the kernel's terse refusals into a cause and a remedy.

use std::{io, iter};

use crate::AttachMode;
use crate::link::is_occupied;

const GRANT_CAPABILITIES: &str =
    "run as root, or grant CAP_BPF, CAP_NET_ADMIN and CAP_NET_RAW, and let no seccomp filter forbid `bpf`";
const UPGRADE_KERNEL: &str = "use Linux 5.18 or later, built with CONFIG_BPF_SYSCALL and CONFIG_XDP_SOCKETS";

/// A failure to load, attach or update the XDP program. Displays as one line with cause and remedy.
#[derive(Debug, thiserror::Error)]
#[error("cannot {action}: {cause}; {remedy}")]
pub struct Error {
    action: String,
    cause: String,
    remedy: &'static str,
}

impl Error {
    pub(crate) fn new(action: impl Into<String>, cause: impl Into<String>, remedy: &'static str) -> Self {
        Self { action: action.into(), cause: cause.into(), remedy }
    }

    pub(crate) fn load(error: impl std::error::Error + 'static) -> Self {
        Self::bpf("load the XDP program", &error, UPGRADE_KERNEL)
    }

    /// A failed `bpf` call. `usual_remedy` applies unless privileges or memory were lacking.
    pub(crate) fn bpf(
        action: impl Into<String>,
        error: &(dyn std::error::Error + 'static),
        usual_remedy: &'static str,
    ) -> Self {
        // aya's outer messages can hold a whole verifier log; the innermost is the system's error.
        let root = iter::successors(Some(error), |error| error.source()).last().unwrap_or(error);
        let remedy = match root.downcast_ref().and_then(io::Error::raw_os_error) {
            Some(libc::EPERM) => GRANT_CAPABILITIES,
            // The verifier is stricter without this capability, and compilers differ in what they emit.
            Some(libc::EACCES) => "grant CAP_PERFMON as well, or allow BPF in the security policy",
            Some(libc::ENOMEM) => "free some memory, or raise the process's memory limit",
            Some(libc::EMFILE) => "raise the limit on open files (ulimit -n)",
            _ => usual_remedy,
        };
        Self::new(action, root.to_string().lines().next().unwrap_or_default(), remedy)
    }

    pub(crate) fn attach(ifindex: u32, mode: AttachMode, error: &io::Error) -> Self {
        let action = match mode {
            AttachMode::Native | AttachMode::MultiBuffer => {
                format!("attach native XDP to interface {ifindex}")
            }
            AttachMode::Generic => format!("attach generic XDP to interface {ifindex}"),
        };
        let (cause, remedy) = match (mode, error.raw_os_error()) {
            _ if is_occupied(error) => (
                "another XDP program is attached",
                "find it with `ip link show` and stop its owner, or set datapath = \"udp\"",
            ),
            (AttachMode::Native | AttachMode::MultiBuffer, Some(libc::EOPNOTSUPP)) => (
                "the driver has no native XDP, or none with its present settings",
                "use generic XDP, or see the driver's manual for its limits on MTU and offloads",
            ),
            (AttachMode::Native, Some(libc::ERANGE)) => {
                ("the MTU is too large for the driver's XDP", "lower it with `ip link set DEVICE mtu 1500`")
            }
            (AttachMode::Native, Some(libc::ENOSPC | libc::ENOMEM)) => (
                "the driver lacks the queues or the memory that XDP needs",
                "change the number of queues with `ethtool -L`",
            ),
            (AttachMode::Native, Some(libc::EINVAL)) => (
                "the driver refused, usually for too large an MTU or too many queues",
                "lower them with `ip link set DEVICE mtu 1500` and `ethtool -L`; `dmesg` may say which",
            ),
            (AttachMode::Generic, Some(libc::EINVAL)) => {
                ("the interface is gone", "check it with `ip link show`")
            }
            _ => return Self::bpf(action, error, "see `dmesg` for the driver's reason"),
        };
        Self::new(action, cause, remedy)
    }
}
