//! The little that the link needs to know about Ethernet frames.

pub(super) const ETHERNET_HEADER: usize = 14;

const ETHER_TYPE: usize = 12;
const IPV4: [u8; 2] = [0x08, 0x00];
const IPV6: [u8; 2] = [0x86, 0xdd];
const IPV4_HEADER: usize = 20;
const IPV4_CHECKSUM: usize = 10;
const IPV6_HEADER: usize = 40;
const IPV6_NEXT_HEADER: usize = 6;
const ICMPV6: u8 = 58;
const NEIGHBOUR_SOLICITATION: u8 = 135;
const NEIGHBOUR_ADVERTISEMENT: u8 = 136;

enum Version {
    V4,
    V6,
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

/// Sets "congestion experienced" if the packet is ECN-capable, and says whether it was.
pub(super) fn mark_congestion(frame: &mut [u8]) -> bool {
    let Some(version) = ip_version(frame) else { return false };
    let packet = &mut frame[ETHERNET_HEADER..];
    let ecn_bits = match version {
        Version::V4 => 0b0000_0011,
        Version::V6 => 0b0011_0000,
    };
    if packet[1] & ecn_bits == 0 {
        return false;
    }
    let increase = ecn_bits & !packet[1];
    packet[1] |= ecn_bits;
    if let Version::V4 = version {
        // The checksum is the complement of a sum with end-around carry, and that sum has just grown.
        let field = &mut packet[IPV4_CHECKSUM..][..2];
        let (sum, carry) = (!u16::from_be_bytes([field[0], field[1]])).overflowing_add(increase.into());
        field.copy_from_slice(&(!(sum + u16::from(carry))).to_be_bytes());
    }
    true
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
