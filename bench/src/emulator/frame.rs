//! The little that the link needs to know about Ethernet frames.

pub(super) const ETHERNET_HEADER: usize = 14;

const ETHER_TYPE: usize = 12;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const IPV4_HEADER: usize = 20;
const IPV4_PROTOCOL: usize = 9;
const IPV4_CHECKSUM: usize = 10;
const IPV6_HEADER: usize = 40;
const IPV6_NEXT_HEADER: usize = 6;
const ECN_MASK: u8 = 0b11;
const TCP: u8 = 6;
const UDP: u8 = 17;
const ICMPV6: u8 = 58;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

enum Version {
    V4,
    V6,
}

impl Version {
    /// Where the ECN field lies in the header's second byte.
    fn ecn_shift(&self) -> u8 {
        match self {
            Self::V4 => 0,
            Self::V6 => 4,
        }
    }
}

fn ip_version(frame: &[u8]) -> Option<Version> {
    let (ether_type, packet) = frame.get(ETHER_TYPE..)?.split_first_chunk()?;
    match *ether_type {
        IPV4 if packet.len() >= IPV4_HEADER => Some(Version::V4),
        IPV6 if packet.len() >= IPV6_HEADER => Some(Version::V6),
        _ => None,
    }
}

/// Whether a router would keep this frame to its own link: ARP, neighbour discovery, any multicast.
pub(super) fn is_link_local(frame: &[u8]) -> bool {
    let Some(version) = ip_version(frame) else { return true };
    let packet = &frame[ETHERNET_HEADER..];
    let is_multicast = frame[0] & 1 != 0;
    is_multicast
        || matches!(
            (version, packet[IPV6_NEXT_HEADER], packet.get(IPV6_HEADER)),
            (Version::V6, ICMPV6, Some(&(NEIGHBOUR_SOLICITATION | NEIGHBOUR_ADVERTISEMENT)))
        )
}

/// The source and destination ports of TCP or UDP.
pub(super) fn ports(frame: &[u8]) -> Option<[u16; 2]> {
    let version = ip_version(frame)?;
    let packet = &frame[ETHERNET_HEADER..];
    let (protocol, header) = match version {
        Version::V4 => (packet[IPV4_PROTOCOL], 4 * usize::from(packet[0] & 0xf)),
        Version::V6 => (packet[IPV6_NEXT_HEADER], IPV6_HEADER),
    };
    let &[a, b, c, d] = packet.get(header..)?.first_chunk()?;
    matches!(protocol, TCP | UDP).then(|| [[a, b], [c, d]].map(u16::from_be_bytes))
}

/// Whether the ECN field is other than zero.
pub(super) fn is_ecn_capable(frame: &[u8]) -> bool {
    ip_version(frame).is_some_and(|version| frame[ETHERNET_HEADER + 1] >> version.ecn_shift() & ECN_MASK != 0)
}

/// Sets "congestion experienced" if the packet is ECN-capable, and says whether it was.
pub(super) fn mark_congestion(frame: &mut [u8]) -> bool {
    let is_capable = is_ecn_capable(frame);
    if is_capable {
        set_ecn(frame, ECN_MASK);
    }
    is_capable
}

pub(super) fn set_ecn(frame: &mut [u8], codepoint: u8) {
    let Some(version) = ip_version(frame) else { return };
    let packet = &mut frame[ETHERNET_HEADER..];
    let (before, shift) = (packet[1], version.ecn_shift());
    packet[1] = before & !(ECN_MASK << shift) | (codepoint & ECN_MASK) << shift;
    if let Version::V4 = version {
        // RFC 1624, equation 3.
        let checksum = u16::from_be_bytes([packet[IPV4_CHECKSUM], packet[IPV4_CHECKSUM + 1]]);
        let sum = [!u16::from(before), packet[1].into()].into_iter().fold(!checksum, |sum, word| {
            let (sum, carry) = sum.overflowing_add(word);
            sum + u16::from(carry)
        });
        packet[IPV4_CHECKSUM..][..2].copy_from_slice(&(!sum).to_be_bytes());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn frame(ether_type: [u8; 2], start: [u8; 2]) -> Vec<u8> {
        [&[0; ETHER_TYPE][..], &ether_type, &start, &[0; 46]].concat()
    }

    fn header_sum(frame: &[u8]) -> u32 {
        let words = frame[ETHERNET_HEADER..][..IPV4_HEADER].chunks(2);
        words.map(|word| u32::from(word[0]) << 8 | u32::from(word[1])).sum::<u32>() % 0xffff
    }

    #[test]
    fn marking_keeps_every_ipv4_checksum_valid() {
        for (checksum, ecn) in (0..=u16::MAX).flat_map(|checksum| [(checksum, 0b01), (checksum, 0b10)]) {
            let mut frame = frame(IPV4, [0x45, ecn]);
            frame[ETHERNET_HEADER + IPV4_CHECKSUM..][..2].copy_from_slice(&checksum.to_be_bytes());
            let before = header_sum(&frame);
            assert!(mark_congestion(&mut frame));
            assert_eq!((frame[ETHERNET_HEADER + 1], header_sum(&frame)), (0b11, before));
            set_ecn(&mut frame, 0);
            assert_eq!((frame[ETHERNET_HEADER + 1], header_sum(&frame)), (0, before));
        }
    }

    #[test]
    fn only_ecn_capable_ipv6_packets_are_marked() {
        for (before, after) in [(0x2f, 0x3f), (0xcf, 0xcf)] {
            let mut packet = frame(IPV6, [0x60, before]);
            assert_eq!(mark_congestion(&mut packet), before != after);
            assert_eq!(packet, frame(IPV6, [0x60, after]));
        }
    }

    #[test]
    fn neighbour_discovery_is_link_local_and_ping_is_not() {
        for (icmp_type, link_local) in [(135, true), (136, true), (128, false)] {
            let mut frame = frame(IPV6, [0x60, 0]);
            frame[ETHERNET_HEADER + IPV6_NEXT_HEADER] = ICMPV6;
            frame[ETHERNET_HEADER + IPV6_HEADER] = icmp_type;
            assert_eq!(is_link_local(&frame), link_local);
        }
    }
}
