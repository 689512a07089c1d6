//! What a gateway does with a peer that is newer than itself, or older.

use longhaul_fuzz::peer::{Control, Frame, Greeting, Kind, Opened, Session, words};
use longhaul_proto::tunnel::Event;

use crate::mock::Gateway;

/// The bodies of the control packets of one subtype.
fn bodies(peer: &mut Session, subtype: Control, datagrams: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let body = |datagram: &Vec<u8>| match peer.open(datagram)? {
        Opened::Control(control, body) if control == subtype => Some(body),
        _ => None,
    };
    datagrams.iter().filter_map(body).collect()
}

/// The first of the peer's packets that the gateway does not acknowledge.
fn acknowledged(gateway: &mut Gateway, peer: &mut Session) -> Option<u32> {
    let replies = gateway.try_exchange(&peer.control(Control::Ping, &[0; 8])).ok()?;
    let [_, next] = words(bodies(peer, Control::Ack, &replies).last()?)?;
    Some(next)
}

fn unknown(code: u8) -> Vec<u8> {
    Frame { kind: Kind::Other(code), stream: 40, offset: 7, body: b"from the future" }.emit()
}

#[test]
fn a_packet_with_an_unknown_frame_is_never_left_to_be_resent_for_ever() {
    for code in 7..=u8::MAX {
        let (mut gateway, mut peer) = Gateway::connected(code % 2 == 0, 0, Greeting::new(1).extensible());
        _ = gateway.try_exchange(&peer.data(0, false, &unknown(code)));
        let is_acknowledged = acknowledged(&mut gateway, &mut peer) == Some(1);
        let is_closed = matches!(gateway.events()[..], [Event::Down(_)]);
        assert_eq!((is_acknowledged, is_closed), (code >= 0x80, code < 0x80), "kind {code}");
    }
}
