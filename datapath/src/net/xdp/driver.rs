//! What each driver needs of XDP and AF_XDP. The datapath and the doctor both go by this table.
//!
//! It has every driver with zero-copy in Linux 7.3, and Amazon's ENA. The figures are for pages of 4 KiB, and for a
//! program that takes each packet in one buffer. docs/drivers.md names the functions that they come from.

use crate::buffer::XDP_HEADROOM;
use crate::sys::netlink::{Nic, shell_word};

/// The chunk that every driver takes whole packets into. Several refuse a smaller one, or round it down to 1 KiB.
pub(crate) const ZERO_COPY_CHUNK: usize = 4096;
/// What the kernel adds to the MTU when it checks a buffer: an Ethernet header, two VLAN tags and the checksum.
const FRAMING: u32 = 26;

const LRO: &str = "rx-lro";
const HARDWARE_GRO: &str = "rx-gro-hw";

/// One row of the table.
#[derive(Clone, Copy, Debug)]
pub struct Driver {
    /// As `ethtool -i` shows them.
    names: &'static [&'static str],
    /// It rounds its receive buffers down to a multiple of this.
    buffer_step: u32,
    /// Above this it refuses an XDP program.
    max_mtu: Option<u32>,
    /// Whether a buffer must hold the largest MTU that the device could have.
    sizes_for_max_mtu: bool,
    /// Its receive ring's default size, in case it does not tell the present one.
    ring: u32,
    /// The most chunks that it takes from the fill ring all at once or not at all.
    refill_batch: u32,
    /// With any of these on, it refuses an XDP program.
    refused_offloads: &'static [&'static str],
    queue_rule: QueueRule,
    /// What else an operator should know.
    pub remark: Option<&'static str>,
}

#[derive(Clone, Copy, Debug)]
enum QueueRule {
    None,
    /// XDP takes a second queue for each that is in use.
    HalfOfCombined,
    /// The same, and there must be as many for receiving as for transmitting.
    HalfOfEachKind,
}

/// The kernel's own rounding, and no rule.
const PLAIN: Driver = Driver {
    names: &[],
    buffer_step: 128,
    max_mtu: None,
    sizes_for_max_mtu: false,
    ring: 512,
    refill_batch: 16,
    refused_offloads: &[],
    queue_rule: QueueRule::None,
    remark: None,
};

/// The worst of what the known ones do in silence. What it refuses aloud shows when it is tried.
const UNKNOWN: Driver = Driver { buffer_step: 1024, ring: 1024, refill_batch: 128, ..PLAIN };

#[rustfmt::skip]
const DRIVERS: &[Driver] = &[
    Driver { names: &["igb"], buffer_step: 1024, max_mtu: Some(3046), ring: 256, ..PLAIN },
    Driver { names: &["igc"], buffer_step: 1024, max_mtu: Some(1500), ring: 256, ..PLAIN },
    Driver { names: &["ixgbe"], buffer_step: 1024, max_mtu: Some(3046), refused_offloads: &[LRO], ..PLAIN },
    Driver { names: &["i40e"], max_mtu: Some(3046), refill_batch: 32, ..PLAIN },
    Driver { names: &["ice"], max_mtu: Some(3046), ring: 2048, ..PLAIN },
    Driver { names: &["idpf"], ..PLAIN },
    Driver {
        names: &["mlx5_core"], max_mtu: Some(3498), ring: 1024, refill_batch: 128,
        refused_offloads: &[LRO, HARDWARE_GRO], ..PLAIN
    },
    Driver { names: &["virtio_net"], max_mtu: Some(3506), ring: 1024, ..PLAIN },
    Driver {
        names: &["gve"], max_mtu: Some(2032), sizes_for_max_mtu: true, ring: 1024, refill_batch: 32,
        refused_offloads: &[LRO, HARDWARE_GRO], queue_rule: QueueRule::HalfOfEachKind,
        remark: Some("with the GQI queue format, which `dmesg` names, its zero-copy still copies each packet"),
        ..PLAIN
    },
    Driver {
        names: &["ena"], max_mtu: Some(3498), ring: 1024, queue_rule: QueueRule::HalfOfCombined,
        remark: Some("only Amazon's own build of it has zero-copy, and calls that experimental"), ..PLAIN
    },
    Driver { names: &["nfp", "nfp_netvf"], max_mtu: Some(3370), ring: 4096, ..PLAIN },
    Driver { names: &["st_gmac", "st_xgmac", "st_mac100"], max_mtu: Some(1500), ..PLAIN },
    // Its buffers have 1526 bytes, whatever the chunk.
    Driver { names: &["tsnep"], max_mtu: Some(1500), ring: 256, ..PLAIN },
    Driver { names: &["rvu-nicpf"], max_mtu: Some(1508), ring: 1024, ..PLAIN },
    Driver { names: &["fsl_dpaa2_eth"], ring: 1280, ..PLAIN },
    Driver { names: &["fec"], ring: 256, ..PLAIN },
    Driver { names: &["icssg-prueth"], max_mtu: Some(1982), ..PLAIN },
];

/// A setting of a NIC that stands in the way.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{cause}; to mend that: {remedy}")]
pub struct Obstacle {
    /// What it is.
    pub cause: String,
    /// Usually a command.
    pub remedy: String,
}

impl Driver {
    /// The row for a NIC's driver, or cautious figures if there is none.
    pub fn of(nic: &Nic) -> Self {
        DRIVERS.iter().copied().find(|driver| driver.names.contains(&nic.driver.as_str())).unwrap_or(UNKNOWN)
    }

    /// The chunks that the driver holds for each queue, or needs at hand to refill it.
    pub(crate) fn chunks_per_queue(self, nic: &Nic) -> usize {
        (nic.receive_ring.filter(|&ring| ring > 0).unwrap_or(self.ring) + self.refill_batch) as usize
    }

    /// The offloads that rule out native XDP. While they are on, a driver may deny having any XDP.
    pub fn offload_obstacles(self, nic: &Nic) -> Vec<Obstacle> {
        let Nic { name, driver, offloads, .. } = nic;
        let active = offloads.iter().filter(|offload| self.refused_offloads.contains(&offload.as_str()));
        let obstacle = |offload| Obstacle {
            cause: format!("{driver} refuses XDP while {offload} is on"),
            remedy: format!("ethtool -K {} {offload} off", shell_word(name)),
        };
        active.map(obstacle).collect()
    }

    /// What else rules out native XDP.
    pub fn native_obstacles(self, nic: &Nic) -> Vec<Obstacle> {
        let mtu = self.max_mtu.and_then(|most| mtu_obstacle(nic, most, "refuses XDP"));
        mtu.into_iter().chain(self.queue_obstacle(nic)).collect()
    }

    /// What rules out zero-copy, though native XDP could be had.
    pub fn zero_copy_obstacle(self, nic: &Nic) -> Option<Obstacle> {
        let most = self.largest_packet(ZERO_COPY_CHUNK);
        if self.sizes_for_max_mtu && nic.max_mtu > most {
            return Some(Obstacle {
                cause: format!(
                    "{} gives zero-copy only if a buffer holds the device's largest MTU, {}, and none holds over {most}",
                    nic.driver, nic.max_mtu
                ),
                remedy: "set datapath = \"udp\"".into(),
            });
        }
        mtu_obstacle(nic, most, "cannot receive into AF_XDP's buffers")
    }

    /// The largest IP packet that it receives whole into a chunk.
    fn largest_packet(self, chunk_size: usize) -> u32 {
        (chunk_size - XDP_HEADROOM) as u32 / self.buffer_step * self.buffer_step - FRAMING
    }

    fn queue_obstacle(self, nic: &Nic) -> Option<Obstacle> {
        let (in_use, most) = nic.channels?;
        let (cause, most, kinds) = match self.queue_rule {
            QueueRule::HalfOfCombined if 2 * in_use.combined > most.combined => {
                let cause = format!(
                    "half of its {} queues for XDP, and {} are in use",
                    most.combined, in_use.combined
                );
                (cause, most.combined, &["combined"][..])
            }
            QueueRule::HalfOfEachKind if in_use.rx != in_use.tx || 2 * in_use.tx > most.tx => {
                let cause = format!(
                    "as many receive as transmit queues for XDP, and at most half of {}; it has {} and {}",
                    most.tx, in_use.rx, in_use.tx
                );
                (cause, most.tx, &["rx", "tx"][..])
            }
            _ => return None,
        };
        let remedy = if most < 2 {
            "move to a machine type with more queues, or set datapath = \"udp\"".into()
        } else {
            let counts: Vec<_> = kinds.iter().map(|kind| format!("{kind} {}", most / 2)).collect();
            format!("ethtool -L {} {}", shell_word(&nic.name), counts.join(" "))
        };
        Some(Obstacle { cause: format!("{} needs {cause}", nic.driver), remedy })
    }
}

pub(super) fn mtu_obstacle(
    Nic { name, driver, mtu, .. }: &Nic,
    most: u32,
    failing: &str,
) -> Option<Obstacle> {
    (*mtu > most).then(|| Obstacle {
        cause: format!(
            "{driver} {failing} above an MTU of {most} for lack of multi-buffer, and {name} has {mtu}"
        ),
        remedy: format!("ip link set {} mtu {most}", shell_word(name)),
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sys::netlink::ethtool::Channels;

    fn nic(driver: &str, mtu: u32) -> Nic {
        Nic { name: "eth0".into(), driver: driver.into(), mtu, max_mtu: mtu, ..Nic::default() }
    }

    fn remedies(nic: &Nic) -> Vec<String> {
        let driver = Driver::of(nic);
        let mut obstacles = [driver.offload_obstacles(nic), driver.native_obstacles(nic)].concat();
        if obstacles.is_empty() {
            obstacles.extend(driver.zero_copy_obstacle(nic));
        }
        obstacles.into_iter().map(|obstacle| obstacle.remedy).collect()
    }

    #[test]
    fn every_driver_takes_whole_packets_into_our_chunk_and_not_all_into_a_smaller_one() {
        for driver in DRIVERS.iter().chain([&UNKNOWN]) {
            assert!(driver.largest_packet(ZERO_COPY_CHUNK) >= driver.max_mtu.unwrap_or(1500), "{driver:?}");
        }
        assert_eq!(Driver::of(&nic("igb", 1500)).largest_packet(2048), 1024 - FRAMING);
    }

    #[test]
    fn an_mtu_is_refused_by_the_drivers_limit_or_by_its_rounding() {
        for (driver, most) in [("ice", 3046), ("i40e", 3046), ("igc", 1500), ("idpf", 3814), ("new", 3046)] {
            assert!(remedies(&nic(driver, most)).is_empty());
            assert_eq!(remedies(&nic(driver, most + 1)), [format!("ip link set eth0 mtu {most}")]);
        }
    }

    #[test]
    fn hardware_gro_is_in_the_way_only_where_the_driver_refuses_it() {
        let merging =
            |driver| Nic { offloads: vec!["rx-gro".into(), HARDWARE_GRO.into()], ..nic(driver, 1460) };
        for driver in ["mlx5_core", "gve"] {
            assert_eq!(remedies(&merging(driver)), ["ethtool -K eth0 rx-gro-hw off"]);
        }
        assert!(remedies(&merging("virtio_net")).is_empty());
    }

    #[test]
    fn ena_needs_a_small_mtu_and_half_its_queues() {
        let ena = |mtu, in_use, most| {
            let channels = [in_use, most].map(|combined| Channels { combined, ..Channels::default() });
            remedies(&Nic { channels: Some(channels.into()), ..nic("ena", mtu) })
        };
        assert_eq!(ena(9001, 8, 8), ["ip link set eth0 mtu 3498", "ethtool -L eth0 combined 4"]);
        assert!(ena(3498, 4, 8).is_empty());
        assert!(ena(1500, 1, 1)[0].contains("more queues"));
    }

    #[test]
    fn gve_needs_a_small_mtu_half_its_queues_each_way_and_a_device_without_jumbo_frames() {
        let gve = |mtu, max_mtu, rx, tx| {
            let channels = Some((Channels { rx, tx, combined: 0 }, Channels { rx: 16, tx: 16, combined: 0 }));
            remedies(&Nic { channels, max_mtu, ..nic("gve", mtu) })
        };
        assert_eq!(gve(8896, 8896, 16, 16), ["ip link set eth0 mtu 2032", "ethtool -L eth0 rx 8 tx 8"]);
        assert_eq!(gve(1460, 1460, 4, 2).len(), 1);
        assert!(gve(1460, 1460, 8, 8).is_empty());
        assert_eq!(gve(1460, 8896, 8, 8), ["set datapath = \"udp\""]);
    }
}
