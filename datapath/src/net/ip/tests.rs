use etherparse::{NetSlice, PacketBuilder, SlicedPacket, TransportSlice};
use proptest::prelude::*;

use super::*;

const HOP: Hop =
    Hop { device: 1, vlan: None, source: [2, 0, 0, 0, 0, 1], destination: [2, 0, 0, 0, 0, 2], mtu: 1500 };

fn path(local: &str, remote: &str) -> Path {
    Path { local: local.parse().unwrap(), remote: remote.parse().unwrap() }
}

fn both_families() -> [Path; 2] {
    [path("192.0.2.1:1", "192.0.2.2:2"), path("[2001:db8::1]:1", "[2001:db8::2]:2")]
}

/// A frame that arrives on `path`, built by an independent implementation.
fn arriving(path: &Path, datagram: &[u8]) -> Vec<u8> {
    let ethernet = PacketBuilder::ethernet2(HOP.destination, HOP.source);
    let ip = match (path.remote.ip(), path.local.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => ethernet.ipv4(from.octets(), to.octets(), 9),
        (IpAddr::V6(from), IpAddr::V6(to)) => ethernet.ipv6(from.octets(), to.octets(), 9),
        _ => unreachable!(),
    };
    let mut frame = Vec::new();
    ip.udp(path.remote.port(), path.local.port()).write(&mut frame, datagram).unwrap();
    frame
}

proptest! {
    #[test]
    fn another_implementation_accepts_what_we_emit(datagram in prop::collection::vec(any::<u8>(), 0..1452), ecn in 0..4u8, id: u16) {
        for path in both_families() {
            let mut frame = [&vec![0; headers_len(&path)], &datagram[..]].concat();
            emit(&mut frame, &HOP, &path, Service::Tunnel, Ecn::from_traffic_class(ecn), id);
            let packet = SlicedPacket::from_ethernet(&frame).unwrap();
            let Some(TransportSlice::Udp(udp)) = packet.transport else { panic!("not UDP") };
            let expected = match packet.net.unwrap() {
                NetSlice::Ipv4(ip) => {
                    let ip = ip.header().to_header();
                    prop_assert_eq!(ip.ecn.value(), ecn);
                    prop_assert_eq!(ip.header_checksum, ip.calc_header_checksum());
                    udp.to_header().calc_checksum_ipv4(&ip, &datagram)
                }
                NetSlice::Ipv6(ip) => {
                    prop_assert_eq!(ip.header().traffic_class(), ecn);
                    udp.to_header().calc_checksum_ipv6(&ip.header().to_header(), &datagram)
                }
                _ => panic!("not IP"),
            };
            prop_assert_eq!((udp.source_port(), udp.destination_port(), udp.checksum()), (1, 2, expected.unwrap()));
            prop_assert_eq!(udp.payload(), &datagram[..]);
        }
    }

    #[test]
    fn we_accept_what_it_emits_even_with_ethernet_padding(datagram in prop::collection::vec(any::<u8>(), 0..1452)) {
        for path in both_families() {
            let frame = [arriving(&path, &datagram), vec![0xAA; 9]].concat();
            let parsed = parse(&frame, 1).unwrap();
            prop_assert_eq!((parsed.path, &frame[parsed.datagram]), (path, &datagram[..]));
        }
    }
}

#[test]
fn every_flipped_bit_from_the_addresses_on_and_every_truncation_is_caught() {
    for path in both_families() {
        let frame = arriving(&path, b"some payload");
        let addresses = ETHERNET_LEN + if path.local.is_ipv4() { 12 } else { 8 };
        for bit in addresses * 8..frame.len() * 8 {
            let mut damaged = frame.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(parse(&damaged, 1).is_err(), "bit {bit}");
        }
        assert!((0..frame.len()).all(|len| parse(&frame[..len], 1) == Err(Discard::Malformed)));
    }
}

#[test]
fn only_ipv4_may_go_without_a_checksum() {
    let outcomes = both_families().map(|path| {
        let mut frame = arriving(&path, b"");
        frame[headers_len(&path) - 2..].fill(0);
        parse(&frame, 1).err()
    });
    assert_eq!(outcomes, [None, Some(Discard::BadChecksum)]);
}

#[test]
fn impossible_sources_are_refused() {
    for source in
        ["127.0.0.1:2", "224.0.0.1:2", "255.255.255.255:2", "0.0.0.0:2", "192.0.2.1:2", "192.0.2.2:0"]
    {
        assert_eq!(
            parse(&arriving(&path("192.0.2.1:1", source), b"x"), 1),
            Err(Discard::BadSource),
            "{source}"
        );
    }
}
