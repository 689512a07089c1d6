//! `longhaul doctor`

mod drivers;
mod finding;
mod host;
mod interface;
mod peers;
mod privileges;

use std::path::{Path, PathBuf};

use anyhow::ensure;
use longhaul_control::internal::api::Status;
use longhaul_control::internal::config::{Config, Datapath};
use longhaul_control::internal::probe::{self, shell_word as quoted};

use self::finding::{Finding, Level};
use self::privileges::Privileges;
use crate::client::Client;
use crate::{service, text};

#[derive(clap::Args)]
pub(crate) struct Arguments {
    /// The configuration file
    #[arg(default_value = service::CONFIG)]
    config: PathBuf,
}

pub(crate) fn execute(Arguments { config: path }: &Arguments) -> anyhow::Result<()> {
    let findings = match Config::load(path) {
        Ok(config) => examine(path, &config),
        Err(error) => {
            let command = if matches!(path.try_exists(), Ok(false)) { "longhaul init" } else { "sudoedit" };
            let fix = format!("{command} {}", quoted_path(path));
            let config = Finding::amiss(Level::Fail, "configuration", error.to_string(), fix);
            vec![config, host::kernel(Datapath::Auto), host::io_uring()]
        }
    };
    text::print(findings.iter().flat_map(Finding::lines))?;
    let failures = findings.iter().filter(|finding| finding.level == Level::Fail).count();
    ensure!(failures == 0, "{failures} of the checks failed");
    Ok(())
}

fn examine(path: &Path, config: &Config) -> Vec<Finding> {
    let wanted = config.gateway.datapath;
    let (interfaces, status) = (probe::interfaces(config), ask_gateway(config));
    let running = status.as_ref().map(|status| &status.datapath);
    // What only XDP needs is of no interest to a gateway that is not going to try it.
    let tries_xdp = match wanted {
        Datapath::Udp => false,
        Datapath::Auto => interfaces.as_ref().is_ok_and(|interfaces| {
            interfaces.iter().all(|interface| interface.is_ethernet && interface.nic.zero_copy != Some(false))
        }),
        _ => true,
    };

    let mut findings = vec![Finding::ok("configuration", format!("{} is valid", path.display()))];
    findings.extend(host::files(path, config));
    findings.extend([host::kernel(if tries_xdp { wanted } else { Datapath::Udp }), host::io_uring()]);
    let privileges = Privileges::of(path);
    findings.push(privileges.check_socket_buffers());
    match &interfaces {
        Ok(interfaces) => {
            if tries_xdp {
                let locked_bytes = interfaces.iter().map(|interface| interface.locked_bytes as u64).sum();
                findings.extend(privileges.check_for_xdp(wanted, locked_bytes));
            }
            let is_attached = running.is_some_and(|datapath| datapath.mode != "udp");
            for interface in interfaces {
                findings.extend(interface::check(interface, wanted, tries_xdp, is_attached));
                findings.extend(tries_xdp.then(|| interface::memory(interface, wanted)));
            }
        }
        Err(reason) => findings.push(interface::missing(reason, config)),
    }
    let uses_xdp = running.map_or(tries_xdp, |datapath| datapath.mode != "udp");
    findings.extend(host::firewall(config, uses_xdp));
    findings.push(match running {
        Some(datapath) if datapath.fallback && tries_xdp => {
            Finding::note("gateway", format!("running on {}: {}", datapath.mode, datapath.reason))
        }
        Some(datapath) => {
            Finding::ok("gateway", format!("running on {}: {}", datapath.mode, datapath.reason))
        }
        None => Finding::note("gateway", "none answers at `api_socket`, so the peers' keys cannot be tried"),
    });
    findings.extend(peers::check(path, config, status.as_ref()));
    findings
}

fn ask_gateway(config: &Config) -> Option<Status> {
    Client::at(config.gateway.api.api_socket.as_ref()?.path.clone()).get("/v1/status").ok()
}

fn quoted_path(path: &Path) -> String {
    quoted(&path.to_string_lossy())
}
