//! What an attacker on the path can do to a tunnel: nothing but be counted.

use std::collections::HashMap;

use longhaul_proto::tunnel::{DialError, Event, LaneState, Rejection};
use longhaul_proto::udt::{self, Dialer};
use longhaul_proto::wire::{SeqNo, SocketId};
use longhaul_proto::{Arrival, Discard, Ecn, Failure, Packet, Path};

use crate::app::App;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World, public_key};

fn path_into(world: &World, site: usize) -> Path {
    Path { local: world.sites[site].address, remote: world.sites[site ^ 1].address }
}

/// Returns how the site took it.
fn inject(world: &mut World, site: usize, path: Path, datagram: &[u8]) -> Option<Rejection> {
    world.sites[site].rejections.clear();
    world.deliver(Arrival { path, ecn: Ecn::NotEct, datagram: Packet::on_heap(datagram) });
    world.sites[site].rejections.pop()
}

fn subtype(datagram: &[u8]) -> Option<u16> {
    datagram.starts_with(&[0xFF, 0xFF]).then(|| u16::from_be_bytes([datagram[2], datagram[3]]))
}

fn is_cookie_exchange(datagram: &[u8]) -> bool {
    datagram.starts_with(&[0x80, 0])
}

#[test]
fn every_altered_bit_and_every_truncation_of_a_sealed_packet_is_refused() {
    let mut world = World::new(Shape::CLEAN);
    let flow = world.open(A, [App::sending(300), App::sending(300)]);
    let sent = world.links[A].record();
    // Held back, so that the originals have not been seen when the altered copies arrive.
    world.links[A].shape.delay = ms(3000);
    world.run_for(ms(500));
    let (path, replies) = (path_into(&world, B), world.links[B].sent);
    for datagram in sent.borrow().iter().filter(|datagram| datagram.len() < 500 && datagram[12..16] != [0; 4])
    {
        for bit in 0..8 * datagram.len() {
            let mut altered = datagram.clone();
            altered[bit / 8] ^= 1 << (bit % 8);
            assert!(inject(&mut world, B, path, &altered).is_some(), "bit {bit} of {datagram:02x?}");
        }
        assert!((0..datagram.len()).all(|len| inject(&mut world, B, path, &datagram[..len]).is_some()));
    }
    assert_eq!(world.links[B].sent, replies);
    assert!(world.run_until(ms(10_000), |world| world.flows[flow].is_finished()).is_some());
}

#[test]
fn plain_udt_control_packets_mean_nothing_to_a_tunnel() {
    let mut world = World::new(Shape::CLEAN);
    let sent = world.links[B].record();
    let flow = world.open(A, [App::sending(MIB), App::sending(0)]);
    world.run_for(ms(100));
    let (path, id) = (path_into(&world, A), sent.borrow()[0][12..16].to_vec());
    for kind in 0..9 {
        let forged = [&[0x80, kind][..], &[0; 10], &id, &[0; 48]].concat();
        assert_eq!(inject(&mut world, A, path, &forged), Some(Discard::Unauthentic.into()));
    }
    assert!(world.run_until(ms(5000), |world| world.flows[flow].is_finished()).is_some());
}

#[test]
fn replaying_everything_from_anywhere_changes_nothing() {
    let mut world = World::unstarted(Shape::CLEAN, 0);
    let logs = [A, B].map(|site| world.links[site].record());
    world.await_tunnel(A);
    let flow = world.open(A, [App::open(100_000), App::open(100_000)]);
    world.run_for(ms(900));
    let recorded = logs.map(|log| log.borrow().clone());
    world.run_for(ms(100));

    for site in [A, B] {
        let honest = path_into(&world, site);
        for path in [honest, Path { remote: "203.0.113.9:1".parse().unwrap(), ..honest }] {
            for datagram in recorded[site ^ 1].iter().filter(|datagram| !is_cookie_exchange(datagram)) {
                let sent = world.links[site].sent;
                assert!(inject(&mut world, site, path, datagram).is_some(), "{datagram:02x?}");
                assert_eq!(world.links[site].sent, sent);
            }
        }
    }
    world.run_for(ms(5000));
    assert_eq!(world.flows[flow].apps.each_ref().map(|app| (app.read, app.ending)), [(100_000, None); 2]);
    assert_eq!(
        [A, B].map(|site| (world.count(site, &Event::Up), world.tunnel(site).path())),
        [A, B].map(|site| (1, Some(path_into(&world, site))))
    );
}

#[test]
fn the_close_of_an_old_session_cannot_end_the_next() {
    let mut world = World::new(Shape::CLEAN);
    let sent = world.links[A].record();
    world.close(A);
    let close = sent.borrow().last().unwrap().clone();
    world.boot(A);
    world.run_for(ms(2000));
    let path = path_into(&world, B);
    assert_eq!(inject(&mut world, B, path, &close), Some(Discard::UnknownConnection.into()));
    assert_eq!(world.state(B), LaneState::Up);
}

#[test]
fn nothing_is_kept_or_computed_before_the_cookie_checks_out() {
    let mut world = World::unstarted(Shape::CLEAN, 0);
    let sent = world.links[A].record();
    world.run_for(ms(60));
    let (request, hello) = (sent.borrow()[0].clone(), sent.borrow()[1].clone());
    let elsewhere = Path { remote: "203.0.113.9:1".parse().unwrap(), ..path_into(&world, B) };
    let replies = world.links[B].record();
    assert_eq!(inject(&mut world, B, elsewhere, &request), None);
    assert_eq!(inject(&mut world, B, elsewhere, &hello), Some(Discard::BadCookie.into()));
    assert_eq!(replies.borrow().iter().map(Vec::len).collect::<Vec<_>>(), [request.len()]);
    let now = world.now;
    assert_eq!(world.tunnel(B).deadline(now), None);
}

#[test]
fn a_wrong_key_on_either_side_gives_no_session_and_both_sides_the_reason() {
    for (misconfigured, trouble, rejection) in [
        (B, DialError::UnknownToPeer, Rejection::UnknownKey(public_key(A))),
        (A, DialError::WrongKey, Rejection::NotForOurKey),
    ] {
        let mut world = World::unstarted(Shape::CLEAN, 0);
        world.sites[misconfigured].config.public_key = public_key(9);
        world.boot(misconfigured);
        world.run_for(ms(10_000));
        assert_eq!([A, B].map(|site| world.count(site, &Event::Up)), [0, 0]);
        assert!(
            world.count(A, &Event::DialFailed(trouble)) > 0 && world.sites[B].rejections.contains(&rejection)
        );
    }
}

#[test]
fn there_is_no_downgrade_to_plain_udt() {
    let mut world = World::unstarted(Shape::CLEAN, 0);
    world.sites[A].is_running = false;
    let (path, replies) = (path_into(&world, A), world.links[B].record());
    let config = udt::Config {
        kind: udt::Kind::Stream,
        mtu: 1500,
        window: 100,
        flight: 100,
        close_delay: ms(0),
        peer_timeout: ms(1000),
    };
    let mut dialer = Dialer::new(world.now, config, path, SocketId(1), SeqNo::new(0));
    let outcome = loop {
        if let Some(outcome) = dialer.transmit(world.now, &mut world.links[A].sink(world.now, path)) {
            break outcome;
        }
        world.run_for(ms(30));
        replies.borrow_mut().drain(..).for_each(|reply| dialer.handle(world.now, &reply).unwrap());
    };
    assert_eq!(
        (outcome.err(), &world.sites[B].rejections[..]),
        (Some(Failure::Refused), &[Rejection::PlainUdt][..])
    );
}

#[test]
fn keys_rotate_by_time_and_by_volume_without_a_pause() {
    let goodput_and_rotations = |rekey_interval, rekey_volume| {
        let configure = |site: &mut crate::world::Site| {
            (site.config.rekey_interval, site.config.rekey_volume) = (rekey_interval, rekey_volume)
        };
        let mut world = World::configured(Shape { loss: 0.02, ..Shape::CLEAN }, 0, configure);
        let flow = world.open_bulk(A);
        let [goodput] = world.goodputs([flow], ms(10_000));
        assert!(
            world
                .sites
                .iter()
                .flat_map(|site| &site.rejections)
                .all(|rejection| rejection.reason() != Discard::Unauthentic)
        );
        (goodput, world.statistics(A).key_rotations)
    };
    let (unrotated, none) = goodput_and_rotations(ms(120_000), u64::MAX);
    assert_eq!(none, 0);
    for (goodput, rotations) in
        [goodput_and_rotations(ms(300), u64::MAX), goodput_and_rotations(ms(120_000), 3 << 20)]
    {
        assert!(
            goodput == unrotated && (28..40).contains(&rotations),
            "{goodput} against {unrotated}, {rotations} rotations"
        );
    }
}

#[test]
fn no_nonce_seals_two_plaintexts_through_loss_rotation_shrinking_and_restarts() {
    let mut world = World::configured(Shape { loss: 0.05, ..Shape::CLEAN }, 0, |site| {
        site.config.rekey_interval = ms(200)
    });
    let sent = world.links[A].record();
    for restarted in [A, B, A] {
        world.reshape(|shape| shape.mtu = 1500);
        world.open_bulk(A);
        world.run_for(ms(1000));
        world.reshape(|shape| shape.mtu = 1300);
        world.run_for(ms(1500));
        world.boot(restarted);
        world.run_for(ms(4000));
    }
    // The destination names the session; the sequence number or the counter is the nonce, whatever the epoch.
    let (sent, mut sealed, mut repeats) = (sent.borrow(), HashMap::new(), 0);
    for datagram in sent.iter().filter(|datagram| datagram[12..16] != [0; 4]) {
        let nonce = if subtype(datagram).is_some() { &datagram[6..12] } else { &datagram[..4] };
        if let Some(earlier) = sealed.insert((&datagram[12..16], nonce), datagram) {
            assert_eq!(earlier, datagram);
            repeats += 1;
        }
    }
    assert!(
        repeats > 100 && sent.iter().any(|datagram| subtype(datagram) == Some(0x4C24)),
        "no resend or no skip was tested"
    );
}
