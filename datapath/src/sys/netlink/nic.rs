//! A NIC's settings at one moment.

use super::ethtool::{self, Channels};
use super::{Link, XdpFeatures};

/// All that decides whether, and how, a NIC can run XDP. What the kernel does not say is `None` or empty.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Nic {
    /// As `ip link` shows it.
    pub name: String,
    /// The largest IP packet.
    pub mtu: u32,
    /// The largest MTU that it could be given.
    pub max_mtu: u32,
    /// As `ethtool -i` shows it.
    pub driver: String,
    /// The queues in use, and the most that there can be.
    pub channels: Option<(Channels, Channels)>,
    /// The entries in each of its own receive rings.
    pub receive_ring: Option<u32>,
    /// The offloads that are on, by the kernel's names for them.
    pub offloads: Vec<String>,
    /// Whether the driver offers to run XDP itself.
    pub native_xdp: Option<bool>,
    /// Whether it offers zero-copy.
    pub zero_copy: Option<bool>,
    /// Whether its XDP takes a packet in several buffers.
    pub multi_buffer: bool,
    /// How many buffers a packet may span in zero-copy mode.
    pub zero_copy_buffers: u32,
    /// Of `udp4` and `udp6`, those for which it picks a queue without looking at the ports.
    pub hashed_without_ports: Vec<&'static str>,
}

impl Nic {
    pub(crate) fn read(link: &Link) -> Self {
        let features = XdpFeatures::of(link.index);
        Self {
            name: link.name.clone(),
            mtu: link.mtu,
            max_mtu: link.max_mtu,
            driver: ethtool::driver(&link.name).unwrap_or_default(),
            channels: ethtool::channels(&link.name).ok(),
            receive_ring: ethtool::receive_ring(&link.name).ok(),
            offloads: ethtool::active_offloads(&link.name).unwrap_or_default(),
            native_xdp: features.map(XdpFeatures::has_native),
            zero_copy: features.map(XdpFeatures::has_zero_copy),
            multi_buffer: features.is_some_and(XdpFeatures::has_multi_buffer),
            zero_copy_buffers: features.map_or(1, |features| features.zero_copy_buffers),
            hashed_without_ports: ethtool::udp_hashed_without_ports(&link.name),
        }
    }

    /// Whether its queues or rings have changed since it was read, which netlink need not announce.
    pub(crate) fn has_other_queues(&self) -> bool {
        // A query can fail for want of descriptors, and then says nothing.
        ethtool::channels(&self.name).is_ok_and(|channels| Some(channels) != self.channels)
            || ethtool::receive_ring(&self.name).is_ok_and(|ring| Some(ring) != self.receive_ring)
    }

    /// The receive queues in use; 1 if its driver does not say.
    pub fn queues(&self) -> usize {
        self.channels.map_or(1, |(in_use, _)| (in_use.rx + in_use.combined).max(1) as usize)
    }

    /// The commands that would spread a tunnel's lanes over the queues, if they cannot be now.
    pub fn hashing_remedy(&self) -> Option<String> {
        let command = |flow| format!("ethtool -N {} rx-flow-hash {flow} sdfn", shell_word(&self.name));
        let commands: Vec<_> = self.hashed_without_ports.iter().map(command).collect();
        (self.queues() > 1 && !commands.is_empty()).then(|| commands.join("; "))
    }
}

/// Makes `word` safe to paste into a shell.
pub fn shell_word(word: &str) -> String {
    if word.chars().all(|character| character.is_ascii_alphanumeric() || "-_./:@".contains(character)) {
        return word.to_owned();
    }
    format!("'{}'", word.replace('\'', r"'\''"))
}
