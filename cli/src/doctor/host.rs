//! The kernel, and the gateway's files.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use longhaul_control::internal::config::{Config, Datapath};
use longhaul_control::internal::probe::{self, ReactorKind};
use nix::sys::utsname::uname;
use nix::unistd::User;

use super::{Finding, Level, quoted_path};
use crate::service;

const OLDEST: (u32, u32) = (5, 13);
const OLDEST_FOR_XDP: (u32, u32) = (5, 18);
const UPGRADE: &str = "apt-get install linux-image-amd64, or your system's newest kernel, and reboot";

pub(super) fn kernel(wanted: Datapath) -> Finding {
    let release = uname().map(|system| system.release().to_string_lossy().into_owned()).unwrap_or_default();
    let lacks_af_xdp =
        || probe::af_xdp().is_err_and(|error| error.raw_os_error() == Some(nix::libc::EAFNOSUPPORT));
    match judge_release(&release, wanted) {
        finding if finding.level == Level::Ok && wanted != Datapath::Udp && lacks_af_xdp() => {
            let text = format!("Linux {release} was built without CONFIG_XDP_SOCKETS");
            Finding::amiss(Level::without_xdp(wanted), "kernel", text, UPGRADE)
        }
        finding => finding,
    }
}

fn judge_release(release: &str, wanted: Datapath) -> Finding {
    let mut numbers = release.split(|character: char| !character.is_ascii_digit()).map(str::parse);
    let too_old = |level, (major, minor), what| {
        Finding::amiss(level, "kernel", format!("Linux {release}; {what} needs {major}.{minor}"), UPGRADE)
    };
    match (numbers.next(), numbers.next()) {
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) < OLDEST => {
            too_old(Level::Fail, OLDEST, "Longhaul")
        }
        (Some(Ok(major)), Some(Ok(minor))) if (major, minor) < OLDEST_FOR_XDP && wanted != Datapath::Udp => {
            too_old(Level::without_xdp(wanted), OLDEST_FOR_XDP, "XDP")
        }
        _ => Finding::ok("kernel", format!("Linux {release}")),
    }
}

pub(super) fn io_uring() -> Finding {
    let disabled = sysctl("kernel/io_uring_disabled").unwrap_or(0);
    match probe::reactor() {
        Ok(ReactorKind::IoUring) if disabled == 0 => Finding::ok("io_uring", "available"),
        Ok(ReactorKind::IoUring) => Finding::note(
            "io_uring",
            "only for root and the group in kernel.io_uring_group; others use epoll",
        ),
        Ok(ReactorKind::Epoll(reason)) => {
            Finding::note("io_uring", format!("epoll takes its place: {reason}"))
        }
        Err(error) => {
            let text = format!("no reactor can be set up: {error}");
            Finding::amiss(Level::Fail, "io_uring", text, "unset LONGHAUL_REACTOR, or raise `ulimit -n`")
        }
    }
}

/// A number under `/proc/sys`.
pub(super) fn sysctl(name: &str) -> Option<u64> {
    fs::read_to_string(format!("/proc/sys/{name}")).ok()?.trim().parse().ok()
}

/// Whether the key and the passwords are secret, and whether the service can read what it needs.
pub(super) fn files(path: &Path, config: &Config) -> Vec<Finding> {
    let secrets = config.secret_files();
    let mut findings = Vec::new();
    for file in secrets.iter().filter(|file| fs::metadata(file).is_ok_and(|file| file.mode() & 0o044 != 0)) {
        let text = format!("other users can read the secrets in {}", file.display());
        findings.push(Finding::amiss(Level::Warn, "files", text, format!("chmod 600 {}", quoted_path(file))));
    }
    if let Some(user) = service::user().filter(|_| service::reads(path)) {
        for file in secrets.into_iter().chain([path]).filter(|file| !can_read(&user, file)) {
            let text = format!("the service's user cannot read {}", file.display());
            let fix = format!("chown {} {}", user.name, quoted_path(file));
            findings.push(Finding::amiss(Level::Fail, "files", text, fix));
        }
    }
    findings
}

fn can_read(user: &User, file: &Path) -> bool {
    fs::metadata(file).is_ok_and(|file| {
        let bit = match () {
            () if file.uid() == user.uid.as_raw() => 0o400,
            () if file.gid() == user.gid.as_raw() => 0o040,
            () => 0o004,
        };
        file.mode() & bit != 0
    })
}

pub(super) fn firewall(config: &Config, uses_xdp: bool) -> Option<Finding> {
    const BYPASS: &str = "AF_XDP traffic bypasses the host firewall";
    let text = match config.gateway.listen {
        _ if uses_xdp => format!("{BYPASS}: nftables and tcpdump do not see it, so filter upstream"),
        Some(listen) => format!("let UDP port {} in; only {BYPASS}", listen.port()),
        None => return None,
    };
    Some(Finding::note("firewall", text))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_kernel_is_judged_by_what_is_asked_of_it() {
        for (release, wanted, level) in [
            ("5.4.0-150-generic", Datapath::Udp, Level::Fail),
            ("5.15.0-91-generic", Datapath::Udp, Level::Ok),
            ("5.15.0-91-generic", Datapath::Auto, Level::Warn),
            ("5.15.0-91-generic", Datapath::Xdp, Level::Fail),
            ("6.1-rc1", Datapath::Xdp, Level::Ok),
            ("", Datapath::Xdp, Level::Ok),
        ] {
            assert_eq!(judge_release(release, wanted).level, level, "{release} {wanted:?}");
        }
    }
}
