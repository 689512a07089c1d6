//! The settings with which the drivers of cloud machines refuse XDP. docs/doctor.md names the sources.

use std::fs;

use longhaul_control::internal::config::Datapath;
use longhaul_control::internal::survey::Interface;

use super::{Finding, Level, quoted};

const TOPIC: &str = "driver limits";

// Feature bits from the virtio specification.
const CAN_SWITCH_OFFLOADS: u64 = 1 << 2;
/// `GUEST_TSO4`, `GUEST_TSO6`, `GUEST_ECN` and `GUEST_UFO`.
const HOST_MERGES_PACKETS: u64 = 0b1111 << 7;
const ACCESS_PLATFORM: u64 = 1 << 33;

/// What the device and the driver have agreed on. The file has a digit for each bit, lowest first.
pub(super) fn virtio_features(interface: &Interface) -> Option<u64> {
    let digits = fs::read_to_string(format!("/sys/class/net/{}/device/features", interface.name)).ok()?;
    u64::from_str_radix(&digits.trim().get(..64)?.chars().rev().collect::<String>(), 2).ok()
}

pub(super) fn refusals(
    interface: &Interface,
    virtio_features: Option<u64>,
    wanted: Datapath,
) -> Vec<Finding> {
    let level = Level::without_native(wanted);
    // The MTUs are for pages of 4 KiB.
    let findings = match interface.driver.as_str() {
        "ena" => [too_large(interface, 3498, level), ena_queues(interface, level), None],
        "gve" => [too_large(interface, 2032, level), gve_queues(interface, level), None],
        "virtio_net" => [
            too_large(interface, 3506, level),
            virtio_features.and_then(|features| virtio_offloads(features, level)),
            virtio_features.and_then(|features| virtio_zero_copy(features, wanted)),
        ],
        _ => return Vec::new(),
    };
    findings.into_iter().flatten().collect()
}

fn too_large(Interface { name, driver, mtu, .. }: &Interface, most: u32, level: Level) -> Option<Finding> {
    let text = format!("{driver} refuses XDP above an MTU of {most}, and {name} has {mtu}");
    (*mtu > most)
        .then(|| Finding::amiss(level, TOPIC, text, format!("ip link set {} mtu {most}", quoted(name))))
}

fn ena_queues(interface: &Interface, level: Level) -> Option<Finding> {
    let (in_use, most) = interface.channels?;
    let (in_use, most) = (in_use.combined, most.combined);
    let text = format!("ena needs half of its {most} queues for XDP, and {in_use} are in use");
    (2 * in_use > most).then(|| Finding::amiss(level, TOPIC, text, halve(interface, most, &["combined"])))
}

fn gve_queues(interface: &Interface, level: Level) -> Option<Finding> {
    let (in_use, most) = interface.channels?;
    let text = format!(
        "gve needs as many receive as transmit queues for XDP, and at most half of {}; it has {} and {}",
        most.tx, in_use.rx, in_use.tx
    );
    (in_use.rx != in_use.tx || 2 * in_use.tx > most.tx)
        .then(|| Finding::amiss(level, TOPIC, text, halve(interface, most.tx, &["rx", "tx"])))
}

fn halve(interface: &Interface, most: u32, kinds: &[&str]) -> String {
    if most < 2 {
        return "move to a machine type with more queues, or set datapath = \"udp\"".into();
    }
    let counts: Vec<_> = kinds.iter().map(|kind| format!("{kind} {}", most / 2)).collect();
    format!("ethtool -L {} {}", quoted(&interface.name), counts.join(" "))
}

fn virtio_offloads(features: u64, level: Level) -> Option<Finding> {
    let text = "virtio_net refuses XDP while the host merges packets, and this guest may not switch that off";
    let fix = "on the host, give the device ctrl_guest_offloads=on, \
               or guest_tso4=off,guest_tso6=off,guest_ecn=off,guest_ufo=off,guest_csum=off";
    (features & HOST_MERGES_PACKETS != 0 && features & CAN_SWITCH_OFFLOADS == 0)
        .then(|| Finding::amiss(level, TOPIC, text, fix))
}

fn virtio_zero_copy(features: u64, wanted: Datapath) -> Option<Finding> {
    let text = "virtio_net gives zero-copy only to a device that goes through the DMA API";
    let fix = "on the host, give the device disable-legacy=on,iommu_platform=on";
    (features & ACCESS_PLATFORM == 0)
        .then(|| Finding::amiss(Level::without_zero_copy(wanted), TOPIC, text, fix))
}

#[cfg(test)]
mod tests {
    use longhaul_control::internal::survey::Channels;

    use super::*;

    fn fixes(driver: &str, mtu: u32, channels: (Channels, Channels), features: Option<u64>) -> Vec<String> {
        let (name, driver) = ("eth0".into(), driver.into());
        let interface = Interface { name, driver, mtu, channels: Some(channels), ..Default::default() };
        refusals(&interface, features, Datapath::Auto).into_iter().filter_map(|finding| finding.fix).collect()
    }

    #[test]
    fn ena_needs_a_small_mtu_and_half_its_queues() {
        let queues =
            |in_use, most| [in_use, most].map(|combined| Channels { combined, ..Default::default() }).into();
        assert_eq!(
            fixes("ena", 9001, queues(8, 8), None),
            ["ip link set eth0 mtu 3498", "ethtool -L eth0 combined 4"]
        );
        assert!(fixes("ena", 3498, queues(4, 8), None).is_empty());
        assert!(fixes("ena", 1500, queues(1, 1), None)[0].contains("more queues"));
        assert!(fixes("ice", 9001, queues(8, 8), None).is_empty());
    }

    #[test]
    fn gve_needs_a_small_mtu_and_half_its_queues_each_way() {
        let queues = |rx, tx| (Channels { rx, tx, combined: 0 }, Channels { rx: 16, tx: 16, combined: 0 });
        assert_eq!(
            fixes("gve", 8896, queues(16, 16), None),
            ["ip link set eth0 mtu 2032", "ethtool -L eth0 rx 8 tx 8"]
        );
        assert_eq!(fixes("gve", 1460, queues(4, 2), None).len(), 1);
        assert!(fixes("gve", 1460, queues(8, 8), None).is_empty());
    }

    #[test]
    fn virtio_needs_the_hosts_help() {
        let with = |features| fixes("virtio_net", 1500, Default::default(), Some(features));
        assert!(with(ACCESS_PLATFORM | HOST_MERGES_PACKETS | CAN_SWITCH_OFFLOADS).is_empty());
        assert!(with(ACCESS_PLATFORM | HOST_MERGES_PACKETS)[0].contains("guest_tso4=off"));
        assert!(with(0)[0].contains("iommu_platform=on"));
    }
}
