//! Dialling: the race between addresses, the queue for a target, and the end of a dial.

use std::net::SocketAddr;

use socket2::{Domain, Type};

use super::table::target;
use super::*;
use crate::flow::dial_queue::{MAX_PER_TARGET, WAIT_TIMEOUT};
use crate::status::FlowState::{Connecting, Open};

/// A listener whose queue is full, so that the kernel drops every SYN.
struct SilentTarget {
    address: SocketAddr,
    _listener: Socket,
    _queued: TcpStream,
}

impl SilentTarget {
    fn new() -> Self {
        let listener = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
        listener.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
        listener.listen(0).unwrap();
        let address = listener.local_addr().unwrap().as_socket().unwrap();
        let queued = TcpStream::connect(address).unwrap();
        crate::sys::await_readable([std::os::fd::AsFd::as_fd(&listener)], Some(Duration::from_secs(60)));
        Self { address, _listener: listener, _queued: queued }
    }
}

impl Rig {
    fn dial_name(&mut self, addresses: Vec<SocketAddr>) -> usize {
        let key = self.flows.dial(on(LANE), details("name.test:1"), None, &mut self.runtime);
        self.flows.on_resolved(self.asker(), Ok(addresses), &mut self.runtime);
        key
    }
}

#[test]
fn a_silent_address_costs_a_quarter_of_a_second_and_a_refusing_one_nothing() {
    let (mut rig, silent, (_listener, working)) = (Rig::new(), SilentTarget::new(), target());
    let refusing = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    refusing.bind(&SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    rig.dial_name(vec![silent.address, refusing.local_addr().unwrap().as_socket().unwrap(), working]);
    rig.run_a_while();
    assert_eq!(rig.states(), [Connecting]);
    rig.advance(Duration::from_millis(250));
    rig.run_until(|rig| rig.states() == [Open]);
}

#[test]
fn many_silent_addresses_make_room_for_the_next() {
    let (mut rig, silent, (_listener, working)) = (Rig::new(), SilentTarget::new(), target());
    rig.dial_name([vec![silent.address; 4], vec![working]].concat());
    for _ in 0..8 {
        rig.run_a_while();
        assert_eq!(rig.states(), [Connecting]);
        rig.advance(Duration::from_millis(250));
    }
    rig.run_until(|rig| rig.states() == [Open]);
}

#[test]
fn a_dial_ends_with_its_stream_but_data_gets_a_moment() {
    for data in ["", "last words"] {
        let (mut rig, silent) = (Rig::new(), SilentTarget::new());
        let key = rig.dial_name(vec![silent.address]);
        rig.run_a_while();
        rig.stream.deliver(data.as_bytes());
        rig.stream.ending = Some(Ending::Cut(Failure::Reset));
        rig.flows.wake(key);
        rig.turn();
        assert_eq!(rig.flows.len(), usize::from(!data.is_empty()));
        rig.advance(tcp::RESET_GRACE);
        rig.turn();
        assert_eq!((rig.flows.len(), rig.runtime.dials.dialing(&None)), (0, 0));
    }
}

#[test]
fn a_silent_target_uses_up_only_its_own_allowance() {
    let (mut rig, silent, (_listener, working)) = (Rig::new(), SilentTarget::new(), target());
    for _ in 0..3 * MAX_PER_TARGET {
        rig.dial_name(vec![silent.address]);
    }
    rig.dial_name(vec![working]);
    rig.run_until(|rig| rig.states().contains(&Open));
    assert_eq!((rig.runtime.dials.dialing(&None), rig.stream.released.len()), (MAX_PER_TARGET, 0));
    for _ in 0..2 {
        rig.advance(WAIT_TIMEOUT);
        rig.run_a_while();
    }
    assert_eq!(rig.states(), [Open]);
}
