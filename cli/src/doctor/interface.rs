//! The interface that faces the WAN.

use longhaul_control::internal::config::{Config, Datapath};
use longhaul_control::internal::probe::{Driver, Interface, MAX_XDP_MTU, Nic};

use super::{Finding, Level, drivers, quoted};

/// The least that IPv6 allows, and the size at which tunnels start.
const MIN_MTU: u32 = 1280;
const USE_UDP: &str = "set datapath = \"udp\"";

pub(super) fn missing(reason: &str, config: &Config) -> Finding {
    let level = match config.gateway.datapath {
        _ if config.gateway.interface.is_some() => Level::Fail,
        Datapath::Udp => Level::Note,
        wanted => Level::without_xdp(wanted),
    };
    Finding::amiss(level, "interface", reason, "set `interface` to one that `ip -brief address` lists")
}

/// `is_attached` says that the XDP program on the interface is this gateway's own.
pub(super) fn check(
    interface: &Interface,
    wanted: Datapath,
    tries_xdp: bool,
    is_attached: bool,
) -> Vec<Finding> {
    let nic = &interface.nic;
    // With multi-buffer, no driver's limit on the MTU applies.
    let limited = Nic { mtu: if interface.is_multi_buffer { MIN_MTU } else { nic.mtu }, ..nic.clone() };
    let mut findings = vec![state(interface, wanted, tries_xdp)];
    if !interface.is_ethernet {
        return findings;
    }
    if wanted != Datapath::Udp {
        findings.push(driver(nic, wanted));
        findings.extend(stacking(interface, wanted));
        findings.extend(drivers::refusals(&limited, drivers::virtio_features(nic), wanted));
    }
    findings.push(queues(interface));
    findings.extend(hashing(interface));
    findings.push(mtu(nic, wanted, tries_xdp && !interface.is_multi_buffer));
    findings.extend(offloads(nic, wanted, tries_xdp));
    findings.extend(tries_xdp.then(|| program(interface, wanted, is_attached)));
    findings
}

fn state(
    Interface { nic: Nic { name, .. }, is_up, is_ethernet, uplink, .. }: &Interface,
    wanted: Datapath,
    tries_xdp: bool,
) -> Finding {
    if let Some(uplink) = uplink {
        match is_up {
            true => Finding::ok("interface", format!("{name} is up, and carries {uplink}")),
            false => Finding::note("interface", format!("{name}, beneath {uplink}, is down")),
        }
    } else if !is_up {
        let fix = format!("ip link set {} up", quoted(name));
        Finding::amiss(Level::Fail, "interface", format!("{name} is down"), fix)
    } else if *is_ethernet {
        Finding::ok("interface", format!("{name} is up"))
    } else if tries_xdp {
        let fix = format!("set `interface` to the one that faces the WAN, or {USE_UDP}");
        Finding::amiss(
            Level::without_xdp(wanted),
            "interface",
            format!("{name} is not Ethernet, as XDP needs"),
            fix,
        )
    } else {
        Finding::ok("interface", format!("{name} is up; it is not Ethernet, so UDP sockets serve it"))
    }
}

fn driver(Nic { driver, native_xdp, zero_copy, .. }: &Nic, wanted: Datapath) -> Finding {
    let (level, lack) = match (native_xdp, zero_copy) {
        (_, Some(true)) => return Finding::ok("driver", format!("{driver} offers zero-copy AF_XDP")),
        (Some(false), _) => (Level::without_native(wanted), "no native XDP"),
        (_, Some(false)) => (Level::without_zero_copy(wanted), "native XDP but no zero-copy"),
        _ => {
            return Finding::note(
                "driver",
                format!("{driver}; before Linux 6.3, only trying shows what XDP it has"),
            );
        }
    };
    match wanted {
        Datapath::Auto => Finding::note("driver", format!("{driver} offers {lack}, so UDP sockets are used")),
        _ => {
            let text = format!("{driver} offers {lack}, and UDP sockets are faster than XDP that copies");
            Finding::amiss(level, "driver", text, "set datapath = \"auto\"")
        }
    }
}

/// XDP sees through VLANs and most bonds. Taking any other stack apart could cut the host off, so that is never advised.
fn stacking(
    Interface { nic: Nic { name, .. }, kind, lower, controller, .. }: &Interface,
    wanted: Datapath,
) -> Option<Finding> {
    if let Some(controller) = controller {
        let text = format!("{name} is a member of {controller}, so not all of the traffic need pass it");
        let fix = format!("set interface = \"{controller}\", or {USE_UDP}");
        return Some(Finding::amiss(Level::Warn, "stacking", text, fix));
    }
    let kind = kind.as_deref().filter(|_| !lower.is_empty())?;
    let text = format!("{name} is a {kind} on {}, which zero-copy cannot see through", lower.join(", "));
    let fix =
        format!("{USE_UDP}, or reach the peers by a NIC, a VLAN, or a bond in LACP or active-backup mode");
    Some(Finding::amiss(Level::without_zero_copy(wanted), "stacking", text, fix))
}

fn queues(Interface { nic: Nic { name, channels, .. }, kind, .. }: &Interface) -> Finding {
    let Some((in_use, most)) = channels else { return Finding::ok("queues", "1 receive queue") };
    let (count, possible) = (in_use.rx + in_use.combined, most.rx.max(most.combined));
    // Some drivers keep half of the queues for XDP.
    if count == 1 && possible >= 4 && kind.is_none() {
        let text = format!("1 of {possible} receive queues is in use, so one core takes every packet");
        let setting = if in_use.combined > 0 { "combined N" } else { "rx N tx N" };
        let fix =
            format!("ethtool -L {} {}", quoted(name), setting.replace('N', &(possible / 2).to_string()));
        return Finding::amiss(Level::Note, "queues", text, fix);
    }
    Finding::ok("queues", format!("{count} of {possible} receive queues in use"))
}

/// A tunnel's lanes differ only in their ports.
fn hashing(Interface { nic, workers, .. }: &Interface) -> Option<Finding> {
    let fix = nic.hashing_remedy()?;
    let level = if *workers > 1 { Level::Warn } else { Level::Note };
    let text = "UDP is spread over the queues by addresses alone, so one queue takes all of a peer's packets";
    Some(Finding::amiss(level, "hashing", text, fix))
}

pub(super) fn memory(interface: &Interface, wanted: Datapath) -> Finding {
    let tries_zero_copy =
        !matches!(wanted, Datapath::XdpCopy | Datapath::XdpGeneric) && interface.nic.zero_copy != Some(false);
    if let Some(shortage) = interface.frame_shortage.clone().filter(|_| tries_zero_copy) {
        let level = if wanted == Datapath::XdpZeroCopy { Level::Fail } else { Level::Warn };
        return Finding::amiss(level, "frames", shortage.cause, shortage.remedy);
    }
    let [frames, kernel] =
        [interface.locked_bytes, interface.kernel_bytes].map(|bytes| bytes.div_ceil(1 << 20));
    Finding::ok("frames", format!("{frames} MiB, and {kernel} MiB for the kernel's tables of them"))
}

fn mtu(Nic { name, mtu, .. }: &Nic, wanted: Datapath, tries_xdp: bool) -> Finding {
    let fix = format!("ip link set {} mtu 1500", quoted(name));
    if *mtu < MIN_MTU {
        Finding::amiss(Level::Warn, "MTU", format!("{mtu}, and tunnels expect at least {MIN_MTU}"), fix)
    } else if tries_xdp && *mtu as usize > MAX_XDP_MTU {
        let text =
            format!("{mtu}, and without multi-buffer in the driver AF_XDP takes at most {MAX_XDP_MTU}");
        let fix = format!("{USE_UDP}, or lower the MTU of every host on this network");
        Finding::amiss(Level::without_xdp(wanted), "MTU", text, fix)
    } else {
        Finding::ok("MTU", mtu.to_string())
    }
}

/// `None` if the driver's own limits have named one already.
fn offloads(nic: &Nic, wanted: Datapath, tries_xdp: bool) -> Option<Finding> {
    if tries_xdp && !Driver::of(nic).offload_obstacles(nic).is_empty() {
        return None;
    }
    let Nic { name, offloads, .. } = nic;
    let is_on = |prefix: &str| offloads.iter().any(|offload| offload.starts_with(prefix));
    let set = |setting| format!("ethtool -K {} {setting}", quoted(name));
    Some(if tries_xdp && is_on("rx-lro") {
        let text = "LRO is on, and drivers refuse XDP while they merge packets";
        Finding::amiss(Level::without_native(wanted), "offloads", text, set("lro off"))
    } else if !tries_xdp && !is_on("tx-checksum-ip") {
        let text = "checksum offload is off, so sending by UDP costs more, and older kernels cannot batch it";
        Finding::amiss(Level::Warn, "offloads", text, set("tx on"))
    } else if !tries_xdp && !is_on("rx-gro") {
        Finding::amiss(
            Level::Warn,
            "offloads",
            "GRO is off, so UDP is received packet by packet",
            set("gro on"),
        )
    } else {
        Finding::ok("offloads", "suit the datapath")
    })
}

fn program(
    Interface { nic: Nic { name, .. }, xdp_program, .. }: &Interface,
    wanted: Datapath,
    is_attached: bool,
) -> Finding {
    match xdp_program {
        None => Finding::ok("XDP program", "none is in the way"),
        Some(id) if is_attached => Finding::ok("XDP program", format!("{id} is this gateway's")),
        Some(id) => {
            let text = format!("another XDP program ({id}) is attached, and an interface takes only one");
            let fix = format!(
                "stop the owner that `bpftool prog show id {id}` names, or: ip link set {} xdp off",
                quoted(name)
            );
            Finding::amiss(Level::without_xdp(wanted), "XDP program", text, fix)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_opaque_stack_is_named_and_no_command_takes_it_apart() {
        for kind in ["bond", "bridge", "macvlan"] {
            let stacked =
                Interface { kind: Some(kind.into()), lower: vec!["eth0".into()], ..Default::default() };
            let finding = stacking(&stacked, Datapath::XdpZeroCopy).unwrap();
            assert_eq!(finding.level, Level::Fail);
            assert!(finding.text.contains(kind) && finding.fix.unwrap().starts_with(USE_UDP));
        }
    }

    #[test]
    fn lro_is_in_the_way_of_xdp_only() {
        let offloads = ["rx-lro", "rx-gro", "tx-checksum-ipv4"].map(String::from).into();
        let nic = Nic { name: "a;b".into(), offloads, ..Default::default() };
        assert_eq!(super::offloads(&nic, Datapath::Udp, false).unwrap().level, Level::Ok);
        let finding = super::offloads(&nic, Datapath::XdpCopy, true).unwrap();
        assert_eq!((finding.level, finding.fix.unwrap().as_str()), (Level::Fail, "ethtool -K 'a;b' lro off"));
    }
}
