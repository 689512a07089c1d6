//! The settings with which drivers refuse XDP or zero-copy.

use std::fs;

use longhaul_control::internal::config::Datapath;
use longhaul_control::internal::probe::{Driver, Nic, Obstacle};

use super::{Finding, Level};

const TOPIC: &str = "driver limits";

// Feature bits from the virtio specification.
const CAN_SWITCH_OFFLOADS: u64 = 1 << 2;
/// `GUEST_TSO4`, `GUEST_TSO6`, `GUEST_ECN` and `GUEST_UFO`.
const HOST_MERGES_PACKETS: u64 = 0b1111 << 7;
const ACCESS_PLATFORM: u64 = 1 << 33;

/// What the device and the driver have agreed on. The file has a digit for each bit, lowest first.
pub(super) fn virtio_features(nic: &Nic) -> Option<u64> {
    let digits = fs::read_to_string(format!("/sys/class/net/{}/device/features", nic.name)).ok()?;
    u64::from_str_radix(&digits.trim().get(..64)?.chars().rev().collect::<String>(), 2).ok()
}

pub(super) fn refusals(nic: &Nic, virtio_features: Option<u64>, wanted: Datapath) -> Vec<Finding> {
    let driver = Driver::of(nic);
    let finding = |level, Obstacle { cause, remedy }| Finding::amiss(level, TOPIC, cause, remedy);
    let offloads = driver.offload_obstacles(nic);
    // "auto" tries nothing but zero-copy. An offload may be the reason why the driver denies having it.
    let is_tried = wanted != Datapath::Auto || nic.zero_copy != Some(false) || !offloads.is_empty();
    let level = if is_tried { Level::without_native(wanted) } else { Level::Note };

    let mut findings: Vec<_> = offloads
        .into_iter()
        .chain(driver.native_obstacles(nic))
        .map(|obstacle| finding(level, obstacle))
        .collect();
    if findings.is_empty() && nic.zero_copy != Some(false) {
        let level = Level::without_zero_copy(wanted);
        findings.extend(driver.zero_copy_obstacle(nic).map(|obstacle| finding(level, obstacle)));
    }
    if let Some(features) = virtio_features.filter(|_| nic.driver == "virtio_net") {
        findings.extend(virtio_offloads(features, level));
        findings.extend(virtio_zero_copy(features, wanted));
    }
    findings.extend(driver.remark.map(|remark| Finding::note(TOPIC, format!("{}: {remark}", nic.driver))));
    findings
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
    use super::*;

    fn nic(driver: &str, mtu: u32) -> Nic {
        Nic { name: "eth0".into(), driver: driver.into(), mtu, ..Nic::default() }
    }

    fn first(nic: &Nic, wanted: Datapath) -> (Level, String) {
        let finding = refusals(nic, None, wanted).remove(0);
        (finding.level, finding.fix.unwrap())
    }

    #[test]
    fn what_a_driver_refuses_is_as_bad_as_the_need_for_it() {
        let fix = String::from("ip link set eth0 mtu 3046");
        assert_eq!(first(&nic("ice", 3500), Datapath::Auto), (Level::Warn, fix.clone()));
        assert_eq!(first(&nic("ice", 3500), Datapath::XdpZeroCopy), (Level::Fail, fix));
        assert_eq!(first(&Nic { zero_copy: Some(false), ..nic("ena", 9001) }, Datapath::Auto).0, Level::Note);
    }

    #[test]
    fn an_offload_that_hides_zero_copy_is_named() {
        let nic =
            Nic { zero_copy: Some(false), offloads: vec!["rx-gro-hw".into()], ..nic("mlx5_core", 1500) };
        assert_eq!(first(&nic, Datapath::Auto), (Level::Warn, "ethtool -K eth0 rx-gro-hw off".into()));
    }

    #[test]
    fn virtio_needs_the_hosts_help() {
        let with = |features| -> Vec<_> {
            let findings = refusals(&nic("virtio_net", 1500), Some(features), Datapath::Auto);
            findings.into_iter().filter_map(|finding| finding.fix).collect()
        };
        assert!(with(ACCESS_PLATFORM | HOST_MERGES_PACKETS | CAN_SWITCH_OFFLOADS).is_empty());
        assert!(with(ACCESS_PLATFORM | HOST_MERGES_PACKETS)[0].contains("guest_tso4=off"));
        assert!(with(0)[0].contains("iommu_platform=on"));
    }
}
