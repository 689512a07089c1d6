//! Ethernet frames, as AF_XDP hands them over.

#![cfg_attr(fuzzing, no_main)]

#[allow(dead_code, reason = "some of it serves the rest of the datapath")]
#[path = "../../datapath/src/net/ip/mod.rs"]
mod ip;

use ip::{ETHERNET_LEN, Hop, Parsed, Service};
use longhaul_proto::Path;

const INTERFACE: u32 = 7;
const HOP: Hop = Hop { device: 1, vlan: None, source: [2; 6], destination: [4; 6], mtu: 1500 };

longhaul_fuzz::target!(run);

fn run(frame: &[u8]) {
    check(frame);
    // A fuzzer seldom finds a checksum by itself.
    let mut frame = frame.to_vec();
    mend_checksums(&mut frame);
    check(&frame);
}

/// The answer to any frame that passes must pass as well, and come out as it went in.
fn check(frame: &[u8]) {
    let Ok(Parsed { path, ecn, datagram }) = ip::parse(frame, INTERFACE) else { return };
    let payload = &frame[datagram.clone()];
    assert_eq!(datagram.start, ip::headers_len(&path));
    for service in [Service::Plain, Service::Tunnel] {
        let mut again = [&vec![0xAA; datagram.start], payload].concat();
        ip::emit(&mut again, &HOP, &Path { local: path.remote, remote: path.local }, service, ecn, 1);
        let parsed = ip::parse(&again, INTERFACE);
        assert_eq!(parsed, Ok(Parsed { path, ecn, datagram: datagram.clone() }));
        assert_eq!(&again[datagram.clone()], payload);

        let emitted = again.clone();
        mend_checksums(&mut again);
        assert_eq!(again, emitted, "the checksums are the textbook's");
    }
}

/// `None` if the frame is too short for its headers.
fn mend_checksums(frame: &mut [u8]) -> Option<()> {
    let packet = frame.get_mut(ETHERNET_LEN..)?;
    let addresses = if packet.first()? >> 4 == 4 { 12..20 } else { 8..40 };
    let (header, udp) = packet.split_at_mut_checked(addresses.end)?;
    if header.len() == 20 {
        header[10..12].fill(0);
        let sum = checksum(header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
    }
    udp.get_mut(6..8)?.fill(0);
    let covered = udp.get(..u16::from_be_bytes([udp[4], udp[5]]).into())?;
    let sum = checksum(&[&header[addresses], &[0, 17, udp[4], udp[5]], covered].concat());
    udp[6..8].copy_from_slice(&if sum == 0 { u16::MAX } else { sum }.to_be_bytes());
    Some(())
}

fn checksum(bytes: &[u8]) -> u16 {
    !bytes.chunks(2).fold(0, |sum: u16, pair| {
        let (sum, carry) = sum.overflowing_add(u16::from_be_bytes([pair[0], *pair.get(1).unwrap_or(&0)]));
        sum + u16::from(carry)
    })
}
