//! What systemd/longhaul.service expects of the machine.

use std::path::{self, Path};
use std::process::Command;

use nix::unistd::User;

pub(crate) const CONFIG: &str = "/etc/longhaul/longhaul.toml";
pub(crate) const API_SOCKET: &str = "/run/longhaul/api.sock";
pub(crate) const USER: &str = "longhaul";

/// Whether `config` is the file that the service reads.
pub(crate) fn reads(config: &Path) -> bool {
    path::absolute(config).is_ok_and(|config| config == Path::new(CONFIG))
}

pub(crate) fn user() -> Option<User> {
    User::from_name(USER).ok().flatten()
}

/// A setting of the unit, if systemd runs and has loaded it.
pub(crate) fn property(name: &str) -> Option<String> {
    let show = |name| {
        let arguments = ["show", "--value", "--property", name, "longhaul.service"];
        let output = Command::new("systemctl").args(arguments).output().ok()?;
        output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
    };
    show("LoadState").filter(|state| state == "loaded").and_then(|_| show(name))
}
