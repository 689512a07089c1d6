//! One direction of a simulated path.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use longhaul_proto::{Arrival, Ecn, Instant, Packet, PacketSink, Path};
use proptest::prelude::*;
use rand::RngExt;

use crate::bottleneck::Bottleneck;
pub(crate) use crate::bottleneck::{Shape, ms};
pub(crate) use crate::buffer::{Bytes, empty_packet};

/// Ethernet, IPv4 and UDP headers.
const FRAMING: usize = 42;

pub(crate) fn reversed(path: Path) -> Path {
    Path { local: path.remote, remote: path.local }
}

impl Shape {
    pub(crate) fn any() -> impl Strategy<Value = Self> {
        let share = |most| prop_oneof![Just(0.0), 0.0..most];
        (5.0..500.0, 0..300u64, 3..100u64, share(0.15), share(0.2), share(0.3), 0..40u64).prop_map(
            |(megabits, delay, queue, loss, duplication, reordering, lateness)| Self {
                megabits,
                delay: ms(delay),
                queue: ms(queue),
                loss,
                duplication,
                reordering,
                lateness: ms(lateness),
                ..Self::CLEAN
            },
        )
    }
}

/// Sees each datagram that enters a link, may change it, and says whether it goes on.
pub(crate) type Tap = Box<dyn FnMut(&mut Vec<u8>) -> bool>;

/// Gives each datagram that enters a link the ECN field that it goes on with, or drops it.
pub(crate) type Middlebox = Box<dyn FnMut(Ecn) -> Option<Ecn>>;

pub(crate) struct Link {
    pub(crate) shape: Shape,
    pub(crate) tap: Option<Tap>,
    pub(crate) middlebox: Middlebox,
    pub(crate) sent: u64,
    pub(crate) resent: u64,
    bottleneck: Bottleneck,
    under_way: BTreeMap<(Instant, u64), Arrival<Bytes>>,
    launched: u64,
}

impl Link {
    pub(crate) fn new(shape: Shape, seed: u64) -> Self {
        Self {
            shape,
            tap: None,
            middlebox: Box::new(Some),
            sent: 0,
            resent: 0,
            bottleneck: Bottleneck::new(seed),
            launched: 0,
            under_way: BTreeMap::new(),
        }
    }

    /// Records every datagram from now on.
    pub(crate) fn record(&mut self) -> Rc<RefCell<Vec<Vec<u8>>>> {
        let log = Rc::new(RefCell::new(Vec::new()));
        let writer = log.clone();
        self.tap = Some(Box::new(move |datagram| {
            writer.borrow_mut().push(datagram.clone());
            true
        }));
        log
    }

    /// `path` is as the sender sees it.
    pub(crate) fn push(&mut self, now: Instant, path: Path, ecn: Ecn, mut datagram: Vec<u8>) {
        self.sent += 1;
        if self.tap.as_mut().is_some_and(|tap| !tap(&mut datagram))
            || datagram.len() + path.overhead() > self.shape.mtu
        {
            return;
        }
        let Some(ecn) = (self.middlebox)(ecn) else { return };
        let Some(delivery) = self.bottleneck.carry(&self.shape, now, datagram.len() + FRAMING) else {
            return;
        };
        let random = &mut self.bottleneck.random;
        for _ in 0..=u8::from(random.random_bool(self.shape.duplication)) {
            let lateness = self.shape.lateness * u32::from(random.random_bool(self.shape.reordering));
            let arrival = Arrival {
                path: reversed(path),
                ecn: if ecn != Ecn::NotEct && delivery.is_marked { Ecn::Ce } else { ecn },
                datagram: Packet::on_heap(&datagram),
            };
            self.launched += 1;
            self.under_way.insert((delivery.at + lateness, self.launched), arrival);
        }
    }

    /// The datagrams that the queue has dropped.
    pub(crate) fn overflowed(&self) -> u64 {
        self.bottleneck.overflowed
    }

    /// The datagrams under way.
    pub(crate) fn len(&self) -> usize {
        self.under_way.len()
    }

    pub(crate) fn next_arrival(&self) -> Option<Instant> {
        self.under_way.first_key_value().map(|(key, _)| key.0)
    }

    pub(crate) fn pop(&mut self, now: Instant) -> Option<Arrival<Bytes>> {
        self.next_arrival().filter(|&at| at <= now)?;
        self.under_way.pop_first().map(|(_, arrival)| arrival)
    }

    pub(crate) fn sink(&mut self, now: Instant, path: Path) -> LinkSink<'_> {
        LinkSink { link: self, now, path }
    }
}

pub(crate) struct LinkSink<'a> {
    link: &'a mut Link,
    now: Instant,
    path: Path,
}

impl PacketSink<Bytes> for LinkSink<'_> {
    fn room(&self) -> usize {
        1024
    }

    fn allocate(&mut self) -> Packet<Bytes> {
        empty_packet()
    }

    fn send(&mut self, datagram: &mut Packet<Bytes>) {
        self.link.push(self.now, self.path, Ecn::NotEct, datagram.to_vec());
    }

    fn send_ect(&mut self, datagram: &mut Packet<Bytes>) {
        self.link.push(self.now, self.path, Ecn::Ect0, datagram.to_vec());
    }

    fn resend(&mut self, datagram: &mut Packet<Bytes>) {
        self.link.resent += 1;
        self.send(datagram);
    }
}
