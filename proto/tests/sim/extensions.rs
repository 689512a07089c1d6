//! What a gateway does with a peer that is newer than itself, or older.

use std::collections::BTreeSet;

use longhaul_fuzz::peer::{
    Ack, CLASS_OPTION, Control, Frame, HOPS_OPTION, Kind, Opened, Session, TransportParameters, emit,
    emit_class, emit_options, words,
};
use longhaul_proto::tunnel::{Class, CloseReason, DialError, Event, Features, Priority};
use longhaul_proto::{Discard, Stream};

use crate::app::App;
use crate::link::{Shape, ms};
use crate::mock::Gateway;
use crate::world::{A, B, World};

/// Whether the gateway dials.
const ROLES: [bool; 2] = [false, true];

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
        let (mut gateway, mut peer) =
            Gateway::connected(code % 2 == 0, 0, TransportParameters::new(1).extensible());
        _ = gateway.try_exchange(&peer.data(0, false, &unknown(code)));
        let is_acknowledged = acknowledged(&mut gateway, &mut peer) == Some(1);
        let is_closed = matches!(gateway.events()[..], [Event::Down(_)]);
        assert_eq!((is_acknowledged, is_closed), (code >= 0x80, code < 0x80), "kind {code}");
    }
}

fn open(stream: u64, target: &str, options: &[u8]) -> Vec<u8> {
    let body = [target.as_bytes(), options].concat();
    Frame { kind: Kind::Open, stream, offset: options.len() as u64, body: &body }.emit()
}

/// The targets of the streams that the peer has opened since the last call.
fn targets(gateway: &mut Gateway) -> Vec<String> {
    let target = |event| match event {
        Event::Opened { target, .. } => target,
        other => panic!("{other:?}"),
    };
    gateway.events().into_iter().map(target).collect()
}

/// Has the gateway open streams to `target:1`, and returns the plaintext of all that it sends for them.
fn open_streams(gateway: &mut Gateway, peer: &mut Session, count: usize) -> Vec<u8> {
    let mut frames = Vec::new();
    for tag in 0..count {
        gateway.lane().open("target:1", &Class::default(), 0, tag).unwrap();
        let ack = Ack { budget: 1024, ..peer.ack() };
        for reply in gateway.exchange(&peer.control(Control::Ack, &ack.emit())) {
            if let Some(Opened::Data(_, plaintext)) = peer.open(&reply) {
                frames.extend(plaintext);
            }
        }
    }
    frames
}

#[test]
fn a_newer_peer_meets_us_at_version_one_with_the_features_that_both_have() {
    for dials in ROLES {
        for (version, features) in [(1, 0), (1, 1), (1, 2), (2, 3), (u32::MAX, u32::MAX), (9, !2)] {
            let (mut gateway, peer) = Gateway::connected(
                dials,
                0,
                TransportParameters { version, features, ..TransportParameters::new(1) },
            );
            let negotiated = gateway.lane().negotiated().unwrap();
            assert_eq!((negotiated.version, peer.theirs.version), (1, 1));
            assert_eq!(negotiated.features.contains(Features::EXTENSIBLE_FRAMES), features & 2 != 0);
            gateway.exchange(&peer.data(0, false, &open(dials.into(), "db:5432", &[])));
            assert_eq!(targets(&mut gateway), ["db:5432"]);
        }
    }
}

#[test]
fn a_version_below_the_first_gets_no_session() {
    let ancient = TransportParameters { version: 0, ..TransportParameters::new(1) };
    assert!(Gateway::new(false, 0).listen(ancient).is_none());
    let mut gateway = Gateway::new(true, 0);
    gateway.dial(ancient);
    assert_eq!(gateway.events(), [Event::DialFailed(DialError::Incompatible)]);
}

#[test]
fn an_ignorable_frame_leaves_its_neighbours_alone_and_names_no_stream() {
    let (mut gateway, peer) = Gateway::connected(false, 0, TransportParameters::new(1).extensible());
    let data = Frame { kind: Kind::Data, stream: 0, offset: 0, body: b"hello" }.emit();
    let plaintext = [unknown(0x80), open(0, "db:5432", &[]), unknown(0xFF), data, unknown(0x9A)].concat();
    gateway.exchange(&peer.data(0, false, &plaintext));
    let [Event::Opened { stream, .. }] = gateway.events()[..] else { panic!("one stream should open") };
    assert_eq!(gateway.lane().stream(stream).unwrap().inbox().len(), 5);
    assert_eq!(gateway.lane().statistics().unwrap().streams, 1);
}

#[test]
fn a_frame_that_cannot_be_taken_closes_the_session_and_tells_both_sides_why() {
    let beyond_its_frame = Frame { kind: Kind::Open, stream: 2, offset: 4, body: b"a:1" }.emit();
    for (frame, reason, close) in [
        (unknown(0x7A), CloseReason::UnknownFrame(0x7A), [1, 0x7A]),
        (unknown(0x8A)[..20].to_vec(), CloseReason::MalformedFrame(0x8A), [2, 0x8A]),
        (open(2, "a:1", &[7, 2, 0]), CloseReason::MalformedFrame(1), [2, 1]),
        (beyond_its_frame, CloseReason::MalformedFrame(1), [2, 1]),
    ] {
        for is_rebuilt in [false, true] {
            let (mut gateway, mut peer) =
                Gateway::connected(false, 0, TransportParameters::new(1).extensible());
            let plaintext = [&open(0, "db:5432", &[])[..], &frame].concat();
            let datagram = if is_rebuilt {
                let repair = [emit(&[peer.sequence(0), 0x0101_0000]), plaintext].concat();
                peer.control(Control::Repair, &repair)
            } else {
                peer.data(0, false, &plaintext)
            };
            let replies = gateway.exchange(&datagram);
            assert_eq!(gateway.events(), [Event::Down(reason)], "no frame of the packet has any effect");
            assert_eq!(bodies(&mut peer, Control::Close, &replies), vec![emit(&close); 3]);
            assert!(reason.is_protocol_error());
        }
    }
}

#[test]
fn the_reason_in_a_close_reaches_the_host() {
    let extensible = TransportParameters::new(1).extensible();
    for (parameters, body, expected) in [
        (extensible, [0, 0], "the peer shut down"),
        (extensible, [1, 0x17], "the peer does not know frames of kind 0x17; upgrade the peer"),
        (extensible, [2, 1], "the peer found our frame of kind 0x01 malformed"),
        (extensible, [77, 5], "the peer closed the session with reason 77"),
        (TransportParameters::new(1), [1, 0x17], "the peer shut down"),
    ] {
        let (mut gateway, mut peer) = Gateway::connected(false, 0, parameters);
        gateway.exchange(&peer.control(Control::Close, &emit(&body)));
        let [Event::Down(reason)] = gateway.events()[..] else { panic!("the session should end") };
        assert!(reason.to_string().starts_with(expected), "{reason}");
    }
}

#[test]
fn unknown_options_are_skipped() {
    let (mut gateway, peer) = Gateway::connected(false, 0, TransportParameters::new(1).extensible());
    let options = emit_options(&[(0, b""), (0x3A, b"reserved"), (200, &[0xFF; 255]), (200, b"again")]);
    gateway.exchange(&peer.data(0, false, &open(0, "db:5432", &options)));
    assert_eq!(targets(&mut gateway), ["db:5432"]);
}

#[test]
fn reserved_values_are_sent_and_vary() {
    for dials in ROLES {
        let (mut gateway, mut peer) = Gateway::connected(dials, 0, TransportParameters::new(1).extensible());
        let plaintext = open_streams(&mut gateway, &mut peer, 80);
        let (mut kinds, mut options) = (Vec::new(), Vec::new());
        for frame in Frame::all(&plaintext) {
            frame.assert_allowed(true);
            if frame.kind == Kind::Open {
                let (target, found) = frame.target_and_options();
                assert_eq!(target, b"target:1");
                options.extend(found.iter().map(|&(kind, _)| kind));
            } else {
                kinds.push(frame.kind.code());
            }
        }
        assert_eq!((kinds.len(), options.len()), (10, 10));
        assert!(BTreeSet::from_iter(kinds).len() > 1 && BTreeSet::from_iter(options).len() > 1);
    }
    let offered = |seed| Gateway::connected(false, seed, TransportParameters::new(1)).1.theirs.features & !7;
    let offers: BTreeSet<u32> = (0..16).map(offered).collect();
    assert!(
        offers.len() > 1 && offers.iter().all(|offer| offer & !TransportParameters::RESERVED_FEATURES == 0)
    );
}

#[test]
fn a_peer_without_the_feature_sees_only_the_plain_forms() {
    for dials in ROLES {
        let (mut gateway, mut peer) = Gateway::connected(dials, 0, TransportParameters::new(1));
        let expected = (0..80).flat_map(|index| open(2 * index + u64::from(!dials), "target:1", &[]));
        assert_eq!(open_streams(&mut gateway, &mut peer, 80), expected.collect::<Vec<_>>());

        // Nor does anything that it sends have a new meaning.
        for code in [0x7A, 0x8A] {
            let outcome = gateway.try_exchange(&peer.data(0, false, &unknown(code)));
            assert_eq!(outcome, Err(Discard::Malformed.into()));
        }
        gateway.exchange(&peer.data(0, false, &open(dials.into(), "db:", b"5432")));
        assert_eq!(targets(&mut gateway), ["db:5432"]);
    }
}

#[test]
fn two_gateways_take_each_others_reserved_values_through_loss_and_a_shrinking_mtu() {
    let mut world = World::new(Shape { loss: 0.05, ..Shape::CLEAN });
    world.run_for(ms(2000));
    world.reshape(|shape| shape.mtu = 1300);
    for opener in [A, B].repeat(200) {
        world.open(opener, [App::sending(3000), App::sending(3000)]);
    }
    let is_done = |world: &mut World| world.flows.iter().all(|flow| flow.is_finished()) && world.is_tidy();
    assert!(world.run_until(ms(30_000), is_done).is_some());
    for site in [A, B] {
        assert!(world.tunnel(site).negotiated().unwrap().features.contains(Features::EXTENSIBLE_FRAMES));
        assert!(world.count(site, &Event::Up) == 1 && world.statistics(site).mtu <= 1300);
    }
}

#[test]
fn a_class_and_hops_are_sent_only_to_a_peer_that_can_take_them() {
    let class =
        Class { name: Some("wal".into()), priority: Priority::High, weight: 30.try_into().ok(), group: 7 };
    let options = emit_options(&[(CLASS_OPTION, &emit_class(2, 30, 7, b"wal")), (HOPS_OPTION, &[3])]);
    let change = Frame { kind: Kind::Class, stream: 1, offset: 3, body: &emit_class(0, 0, 0, b"") }.emit();
    for (parameters, expected) in [
        (TransportParameters::new(1), open(1, "db:1", &[])),
        (TransportParameters::new(1).extensible(), [open(1, "db:1", &options), change].concat()),
    ] {
        let (mut gateway, mut peer) = Gateway::connected(false, 0, parameters);
        let id = gateway.lane().open("db:1", &class, 3, 0).unwrap();
        gateway.lane().set_class(id, &Class::default());
        let plaintext = gateway.transmit().iter().find_map(|datagram| match peer.open(datagram)? {
            Opened::Data(_, plaintext) => Some(plaintext),
            Opened::Control(..) => None,
        });
        assert_eq!(plaintext, Some(expected));
    }
}

#[test]
fn the_latest_class_holds_in_whatever_order_the_frames_come() {
    let change = |version, name: &str| {
        Frame { kind: Kind::Class, stream: 0, offset: version, body: &emit_class(1, 0, 0, name.as_bytes()) }
            .emit()
    };
    let low = |name: &str| Class { name: Some(name.into()), priority: Priority::Low, ..Class::default() };
    let (mut gateway, peer) = Gateway::connected(false, 0, TransportParameters::new(1).extensible());
    let options = emit_options(&[(HOPS_OPTION, &[2]), (CLASS_OPTION, &emit_class(2, 0, 0, b"first"))]);
    gateway.exchange(&peer.data(0, false, &[change(3, "second"), open(0, "db:1", &options)].concat()));
    let [Event::Opened { stream, ref class, hops: 2, .. }] = gateway.events()[..] else {
        panic!("it should open")
    };
    assert_eq!(*class, low("second"));
    gateway.lane().stream(stream).unwrap().claim(9);
    gateway.exchange(&peer.data(1, false, &[change(7, "fourth"), change(5, "third")].concat()));
    assert_eq!(gateway.events(), [Event::Ready(9), Event::ClassChanged { tag: 9, class: low("fourth") }]);
}
