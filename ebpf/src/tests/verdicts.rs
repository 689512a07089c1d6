//! Feeds frames to the program through the kernel's test run.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};

use aya::{TestRun, TestRunOptions};
use socket2::{Domain, Socket, Type};

use super::in_namespace;
use crate::AttachMode::{self, Generic, Native};
use crate::steering::MAX_ADDRESSES;
use crate::{Counters, Lengths, Service, Sessions, Steering};

const V4: &str = "192.0.2.1:9000";
const V6: &str = "[2001:db8::1]:9000";
const MAX_FRAME_LEN: usize = 1514;
/// Where the IP header begins.
const IP: usize = 14;
const UDP_HEADER_LEN: usize = 8;

#[derive(Debug, PartialEq)]
enum Verdict {
    Pass,
    Redirect,
    Drop,
}
use Verdict::{Drop, Pass, Redirect};

struct Rig {
    steering: Steering,
    sessions: Sessions,
    socket: Socket,
}

/// The device on which test runs arrive.
const LOOPBACK: u32 = 1;

impl Rig {
    /// Steers `V4` and `V6`, with a socket on `queue`. Test runs arrive on queue 0.
    fn with_socket_on(queue: u32) -> Self {
        let (mut steering, sessions) = Steering::load(2, MAX_FRAME_LEN as u32).unwrap();
        let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None).unwrap();
        // Recent kernels steer to no socket that lacks a receive ring.
        let (fd, slots) = (socket.as_raw_fd(), 1u32);
        // SAFETY: the kernel reads the four bytes of `slots`.
        let result =
            unsafe { libc::setsockopt(fd, libc::SOL_XDP, libc::XDP_RX_RING, (&raw const slots).cast(), 4) };
        assert_eq!(result, 0);
        steering.set_devices(&[LOOPBACK + 1, LOOPBACK]).unwrap();
        steering.set_socket(LOOPBACK, queue, socket.as_fd()).unwrap();
        steering.set_addresses(&[V4, V6].map(plain)).unwrap();
        Self { steering, sessions, socket }
    }

    /// Runs one mode's program, and checks that it leaves the frame as it was.
    #[track_caller]
    fn verdict_in(&self, mode: AttachMode, frame: &[u8]) -> Verdict {
        let mut output = [0; 2048];
        let options =
            TestRunOptions { data_in: Some(frame), data_out: Some(&mut output), ..Default::default() };
        let result = self.steering.program(mode).test_run(options).unwrap();
        assert_eq!(&output[..result.data_size_out as usize], frame);
        match result.return_value {
            1 => Drop,
            2 => Pass,
            4 => Redirect,
            action => panic!("unexpected XDP action {action}"),
        }
    }

    /// The verdict on which both modes must agree.
    #[track_caller]
    fn verdict(&self, frame: &[u8]) -> Verdict {
        let verdict = self.verdict_in(Native, frame);
        assert_eq!(self.verdict_in(Generic, frame), verdict);
        verdict
    }
}

fn plain(address: &str) -> (SocketAddr, Service) {
    (address.parse().unwrap(), Service::Plain)
}

fn with_rig(test: impl FnOnce(Rig) + Send) {
    in_namespace(|| test(Rig::with_socket_on(0)));
}

/// A UDP datagram in an Ethernet frame, with its checksums left zero.
fn datagram(destination: &str, payload_len: usize) -> Vec<u8> {
    let destination: SocketAddr = destination.parse().unwrap();
    let udp_len = (UDP_HEADER_LEN + payload_len) as u16;
    let network = match destination.ip() {
        IpAddr::V4(ip) => {
            let [high, low] = (20 + udp_len).to_be_bytes();
            [&[0x08, 0x00, 0x45, 0, high, low, 0, 0, 0, 0, 64, 17, 0, 0][..], &[203; 4], &ip.octets()]
                .concat()
        }
        IpAddr::V6(ip) => {
            let [high, low] = udp_len.to_be_bytes();
            [&[0x86, 0xdd, 0x60, 0, 0, 0, high, low, 17, 64][..], &[0xfd; 16], &ip.octets()].concat()
        }
    };
    let udp = [40_000, destination.port(), udp_len, 0].map(u16::to_be_bytes);
    [&[2; 12][..], &network, udp.as_flattened(), &vec![0x25; payload_len]].concat()
}

fn altered(destination: &str, offset: usize, bytes: &[u8]) -> Vec<u8> {
    let mut frame = datagram(destination, 32);
    frame[offset..][..bytes.len()].copy_from_slice(bytes);
    frame
}

#[test]
fn frames_that_end_before_their_ip_packet_are_recorded_whoever_they_are_for() {
    with_rig(|mut rig| {
        for destination in ["192.0.2.9:53", "[2001:db8::9]:53"] {
            rig.steering.clear_lengths().unwrap();
            // Whole; too short for any driver's buffer; too long for the link; and cut.
            for (payload, len) in [(600, 700), (1400, 200), (1600, 900), (1400, 1024)] {
                let mut frame = datagram(destination, payload);
                frame.resize(len, 0);
                assert_eq!(rig.verdict_in(Native, &frame), Pass);
            }
            assert_eq!(
                rig.steering.lengths().unwrap(),
                Lengths { longest: 1024, cut_frames: 1, cut_at: 1024 }
            );
        }
    });
}

#[test]
fn only_the_exact_destination_is_redirected() {
    with_rig(|rig| {
        for ours in [V4, V6] {
            assert_eq!(rig.verdict(&datagram(ours, 32)), Redirect, "{ours}");
        }
        for other in [
            "192.0.2.1:9001",
            "192.0.2.2:9000",
            "[2001:db8::1]:9001",
            "[2001:db8::2]:9000",
            "[2001:db9::1]:9000",
            "[::ffff:192.0.2.1]:9000",
            "[c000:201::]:9000",
        ] {
            assert_eq!(rig.verdict(&datagram(other, 32)), Pass, "{other}");
        }
    });
}

#[test]
fn anything_but_a_plain_whole_datagram_is_passed() {
    with_rig(|rig| {
        for (what, frame) in [
            ("ARP", altered(V4, 12, &[0x08, 0x06])),
            ("VLAN tag", altered(V4, 12, &[0x81, 0x00])),
            ("wrong IPv4 version", altered(V4, IP, &[0x55])),
            ("IPv4 options", altered(V4, IP, &[0x46])),
            ("short IPv4 header", altered(V4, IP, &[0x44])),
            ("first fragment", altered(V4, IP + 6, &[0x20, 0])),
            ("last fragment", altered(V4, IP + 6, &[0, 1])),
            ("ICMP", altered(V4, IP + 9, &[1])),
            ("TCP", altered(V4, IP + 9, &[6])),
            ("wrong IPv6 version", altered(V6, IP, &[0x40])),
            ("hop-by-hop options", altered(V6, IP + 6, &[0])),
            ("TCP over IPv6", altered(V6, IP + 6, &[6])),
            ("IPv6 fragment", altered(V6, IP + 6, &[44])),
            ("ICMPv6", altered(V6, IP + 6, &[58])),
        ] {
            assert_eq!(rig.verdict(&frame), Pass, "{what}");
        }
        assert_eq!(rig.verdict(&altered(V4, IP + 6, &[0x40, 0])), Redirect, "don't fragment");
    });
}

#[test]
fn truncated_headers_are_passed() {
    with_rig(|rig| {
        for headers in [datagram(V4, 0), datagram(V6, 0)] {
            assert_eq!(rig.verdict(&headers), Drop);
            // The kernel refuses to run less than an Ethernet header.
            for len in IP..headers.len() {
                assert_eq!(rig.verdict(&headers[..len]), Pass, "{len} bytes");
            }
        }
    });
}

#[test]
fn overlong_frames_are_passed() {
    with_rig(|rig| {
        for ours in [V4, V6] {
            let room = MAX_FRAME_LEN - datagram(ours, 0).len();
            assert_eq!(rig.verdict(&datagram(ours, room)), Redirect);
            assert_eq!(rig.verdict(&datagram(ours, room + 1)), Pass);
        }
    });
}

#[test]
fn partial_checksums_are_passed_in_generic_mode_only() {
    with_rig(|rig| {
        for (ours, addresses) in [(V4, IP + 12..IP + 20), (V6, IP + 8..IP + 40)] {
            let checksum_at = addresses.end + 6;
            let address_sum: u32 = datagram(ours, 32)[addresses]
                .chunks(2)
                .map(|word| u32::from(u16::from_be_bytes([word[0], word[1]])))
                .sum();
            let pseudo_header_sum = ((address_sum + 17 + 40) % 0xffff) as u16;

            let partial = altered(ours, checksum_at, &pseudo_header_sum.to_be_bytes());
            assert_eq!(rig.verdict_in(Generic, &partial), Pass);
            assert_eq!(rig.verdict_in(Native, &partial), Redirect);
            assert_eq!(
                rig.verdict(&altered(ours, checksum_at, &(!pseudo_header_sum).to_be_bytes())),
                Redirect
            );
        }
    });
}

#[test]
fn a_queue_without_a_socket_is_passed() {
    in_namespace(|| {
        let mut rig = Rig::with_socket_on(1);
        assert_eq!(rig.verdict(&datagram(V4, 32)), Pass);
        assert_eq!(rig.verdict(&datagram(V6, 32)), Pass);
        assert_eq!(
            rig.steering.counters().read().unwrap(),
            Counters { redirected: 0, passed: 4, ..Counters::default() }
        );
        assert!(rig.steering.set_socket(LOOPBACK, 2, rig.socket.as_fd()).is_err());
    });
}

#[test]
fn new_addresses_replace_the_old() {
    with_rig(|mut rig| {
        let mapped = plain("[::ffff:192.0.2.7]:1");
        rig.steering.set_addresses(&[plain(V6), mapped, mapped]).unwrap();
        assert_eq!(rig.verdict(&datagram(V4, 32)), Pass);
        assert_eq!(rig.verdict(&datagram(V6, 32)), Redirect);
        assert_eq!(rig.verdict(&datagram("192.0.2.7:1", 32)), Redirect);
    });
}

#[test]
fn too_many_addresses_change_nothing() {
    with_rig(|mut rig| {
        let many: Vec<_> =
            (0..=MAX_ADDRESSES as u16).map(|port| plain(&format!("192.0.2.9:{port}"))).collect();
        assert!(rig.steering.set_addresses(&many).is_err());
        assert_eq!(rig.verdict(&datagram(V4, 32)), Redirect);
        rig.steering.set_addresses(&many[1..]).unwrap();
    });
}

#[test]
fn every_frame_is_counted() {
    with_rig(|rig| {
        for destination in [V4, V6, V4, "192.0.2.1:53", "[::1]:53"] {
            rig.verdict_in(Native, &datagram(destination, 32));
        }
        assert_eq!(
            rig.steering.counters().read().unwrap(),
            Counters { redirected: 3, passed: 2, ..Counters::default() }
        );
    });
}

/// A datagram that is just a UDT header.
fn udt(destination: &str, first_word: u32, id: u32) -> Vec<u8> {
    let mut frame = datagram(destination, 16);
    frame.truncate(frame.len() - 16);
    frame.extend([first_word, 0, 0, id].map(u32::to_be_bytes).as_flattened());
    frame
}

#[test]
fn what_cannot_be_udt_is_dropped() {
    with_rig(|rig| {
        for ours in [V4, V6] {
            let padded = [datagram(ours, 15), vec![1; 20]].concat();
            assert_eq!([rig.verdict(&padded), rig.verdict(&udt(ours, 1, 1 << 31))], [Drop, Drop]);
            assert_eq!(rig.verdict(&udt(ours, 1, 77)), Redirect);
        }
        let expected = Counters { redirected: 4, malformed: 4, unknown_connection: 4, ..Counters::default() };
        assert_eq!(rig.steering.counters().read().unwrap(), expected);
    });
}

#[test]
fn a_tunnel_port_takes_only_requests_and_known_sessions() {
    with_rig(|mut rig| {
        rig.steering.set_addresses(&[(V4.parse().unwrap(), Service::Tunnel)]).unwrap();
        // The second is on another worker, and shares the first one's slot.
        let (id, twin, stranger) = (0x1234_5640, 0x1234_5641, 0x1234_5680);
        [id, twin].into_iter().for_each(|id| rig.sessions.insert(id).unwrap());
        rig.sessions.remove(twin).unwrap();
        let verdicts =
            [(1, id), (1 << 31, 0), (1, stranger), (1, 0)].map(|(word, id)| rig.verdict(&udt(V4, word, id)));
        assert_eq!(verdicts, [Redirect, Redirect, Drop, Drop]);
        rig.sessions.remove(id).unwrap();
        assert_eq!(rig.verdict(&udt(V4, 1, id)), Drop);
    });
}

#[test]
fn a_flood_of_requests_is_thinned_and_keeps_no_other_source_out() {
    const FLOOD: u32 = 1_000_000;
    with_rig(|rig| {
        let mut request = udt(V4, 1 << 31, 0);
        let options = TestRunOptions { data_in: Some(&request), repeat: FLOOD, ..Default::default() };
        rig.steering.program(Native).test_run(options).unwrap();
        let counters = rig.steering.counters().read().unwrap();
        assert!(
            counters.too_many_requests > counters.redirected && counters.redirected >= 1024,
            "{counters:?}"
        );

        // One in 256 shares the flooder's group.
        let admitted = (0..100).filter(|&host| {
            request[IP + 15] = host;
            rig.verdict_in(Native, &request) == Redirect
        });
        assert!(admitted.count() > 50);
    });
}
