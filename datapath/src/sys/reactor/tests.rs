use std::io::{Read, Write};
use std::net::{Shutdown, UdpSocket};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use super::*;
use crate::sys::set_option;

type Packet = longhaul_proto::Packet<std::rc::Rc<[u8]>>;

macro_rules! on_both {
    ($($check:ident),*) => {$(
        mod $check {
            #[test]
            fn uring() {
                super::$check(super::Reactor::on_uring().unwrap());
            }

            #[test]
            fn epoll() {
                super::$check(super::Reactor::on_epoll(String::new()).unwrap());
            }
        }
    )*};
}

on_both!(
    reports_each_arrival_and_releases_the_file_when_unwatched,
    a_port_is_reported_once_a_wait_until_it_is_read_and_a_hang_up_does_not_spin,
    a_port_whose_error_queue_nobody_reads_does_not_spin,
    a_port_can_be_unwatched_between_its_event_and_the_next_wait,
    transfers_scatter_gather_and_never_block
);

fn watches(reactor: &mut Reactor<char>) -> usize {
    on_backend!(reactor.watches())
}

/// The number of events in each of three waits.
fn events_in_waits(reactor: &mut Reactor<char>) -> [usize; 3] {
    [(); 3].map(|()| {
        let mut events = Vec::new();
        reactor.wait(Some(Duration::ZERO), &mut events);
        events.len()
    })
}

fn reports_each_arrival_and_releases_the_file_when_unwatched(mut reactor: Reactor<char>) {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let mut events = Vec::new();
    let watch = reactor.watch(ours.as_fd(), PollFlags::POLLIN, 'a');
    for arrivals in 1..=2 {
        theirs.write_all(b"x").unwrap();
        reactor.wait(None, &mut events);
        assert_eq!(events, vec![('a', PollFlags::POLLIN); arrivals]);
    }
    (&ours).read_exact(&mut [0; 2]).unwrap();
    reactor.unwatch(watch);
    drop(ours);
    (0..3).for_each(|_| reactor.wait(Some(Duration::ZERO), &mut events));
    assert_eq!(theirs.read(&mut [0]).unwrap(), 0);
    assert_eq!(watches(&mut reactor), 0);
}

fn a_port_is_reported_once_a_wait_until_it_is_read_and_a_hang_up_does_not_spin(mut reactor: Reactor<char>) {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let watch = reactor.watch_once(ours.as_fd(), 'a');
    for _ in 0..2 {
        assert_eq!(events_in_waits(&mut reactor), [0; 3]);
        (0..2).for_each(|_| theirs.write_all(b"x").unwrap());
        assert_eq!(events_in_waits(&mut reactor), [1; 3]);
        (&ours).read_exact(&mut [0; 2]).unwrap();
    }
    ours.shutdown(Shutdown::Read).unwrap();
    assert_eq!(events_in_waits(&mut reactor)[0], 1);
    assert_eq!(events_in_waits(&mut reactor), [0; 3]);
    reactor.unwatch(watch);
    assert_eq!((events_in_waits(&mut reactor), watches(&mut reactor)), ([0; 3], 0));
}

fn a_port_whose_error_queue_nobody_reads_does_not_spin(mut reactor: Reactor<char>) {
    let [ours, deaf] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    // It now takes datagrams only from itself, so ours are refused.
    deaf.connect(deaf.local_addr().unwrap()).unwrap();
    set_option(ours.as_fd(), libc::IPPROTO_IP, libc::IP_RECVERR, 1).unwrap();
    let mut events = Vec::new();
    let _watch = reactor.watch_once(ours.as_fd(), 'a');
    ours.send_to(b"x", deaf.local_addr().unwrap()).unwrap();
    reactor.wait(Some(Duration::from_secs(10)), &mut events);
    assert_eq!(events, [('a', PollFlags::POLLERR)]);
    assert_eq!(events_in_waits(&mut reactor)[2], 0);
}

fn a_port_can_be_unwatched_between_its_event_and_the_next_wait(mut reactor: Reactor<char>) {
    let (ours, mut theirs) = UnixStream::pair().unwrap();
    let mut events = Vec::new();
    let watch = reactor.watch_once(ours.as_fd(), 'a');
    theirs.write_all(b"x").unwrap();
    reactor.wait(None, &mut events);
    reactor.unwatch_now(watch);
    reactor.wait(Some(Duration::ZERO), &mut events);
    assert_eq!((events.len(), watches(&mut reactor)), (1, 0));
}

fn transfers_scatter_gather_and_never_block(mut reactor: Reactor<char>) {
    let (left, right) = UnixStream::pair().unwrap();
    let mut batch = Batch::default();
    let packets =
        |texts: &[&str]| texts.iter().map(|text| Packet::on_heap(text.as_bytes())).collect::<Vec<_>>();
    batch.push(0, left.as_fd(), Direction::Write, packets(&["ab", "cde"]));
    batch.push(1, right.as_fd(), Direction::Read, packets(&["....", "....", "...."]));
    batch.push(2, right.as_fd(), Direction::Read, packets(&["...."]));
    reactor.run(&mut batch);
    let mut outcomes = Vec::new();
    batch.drain(|done| {
        let read: Vec<_> = done.filled.map(|packet| packet.to_vec()).collect();
        outcomes.push((done.result.map_err(|error| error.kind()), read));
    });
    let read = vec![b"abcd".to_vec(), b"e".to_vec()];
    assert_eq!(outcomes, [(Ok(5), vec![]), (Ok(5), read), (Err(io::ErrorKind::WouldBlock), vec![])]);
}
