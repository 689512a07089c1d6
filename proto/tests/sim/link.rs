//! One direction of a simulated path.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use longhaul_proto::{Arrival, Ecn, Instant, Packet, PacketSink, Path};
use proptest::prelude::*;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

pub(crate) use crate::buffer::{Bytes, empty_packet};

/// Ethernet, IPv4 and UDP headers.
const FRAMING: usize = 42;

pub(crate) fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub(crate) fn reversed(path: Path) -> Path {
    Path { local: path.remote, remote: path.local }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Shape {
    pub(crate) megabits: f64,
    /// One way.
    pub(crate) delay: Duration,
    pub(crate) queue: Duration,
    pub(crate) loss: f64,
    pub(crate) duplication: f64,
    /// The share of packets that arrive `lateness` late.
    pub(crate) reordering: f64,
    pub(crate) lateness: Duration,
    /// How many packets a loss takes with it, on average.
    pub(crate) burst: f64,
    /// Larger IP packets vanish.
    pub(crate) mtu: usize,
    /// A packet that waits longer than this gets an ECN mark.
    pub(crate) mark_after: Duration,
    /// The bottleneck drops where it would queue, and delays nothing: a policer with a bucket of `queue`.
    pub(crate) polices: bool,
}

impl Shape {
    pub(crate) const CLEAN: Self = Self {
        megabits: 100.0,
        delay: Duration::from_millis(25),
        queue: Duration::from_millis(50),
        loss: 0.0,
        duplication: 0.0,
        reordering: 0.0,
        lateness: Duration::from_millis(5),
        burst: 1.0,
        mtu: usize::MAX,
        mark_after: Duration::MAX,
        polices: false,
    };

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
    pub(crate) overflowed: u64,
    random: StdRng,
    busy_until: Instant,
    is_in_burst: bool,
    under_way: BTreeMap<(Instant, u64), Arrival<Bytes>>,
    launched: u64,
}

impl Link {
    pub(crate) fn new(shape: Shape, seed: u64) -> Self {
        let (random, under_way) = (StdRng::seed_from_u64(seed), BTreeMap::new());
        Self {
            shape,
            tap: None,
            middlebox: Box::new(Some),
            sent: 0,
            resent: 0,
            overflowed: 0,
            random,
            busy_until: Instant::ZERO,
            is_in_burst: false,
            launched: 0,
            under_way,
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
        let wait = self.busy_until - now;
        if wait > self.shape.queue {
            self.overflowed += 1;
            return;
        }
        let bits = 8.0 * (datagram.len() + FRAMING) as f64;
        self.busy_until =
            self.busy_until.max(now) + Duration::from_secs_f64(bits / self.shape.megabits / 1e6);
        if self.loses() {
            return;
        }
        let departure = if self.shape.polices { now } else { self.busy_until };
        for _ in 0..=u8::from(self.random.random_bool(self.shape.duplication)) {
            let lateness = self.shape.lateness * u32::from(self.random.random_bool(self.shape.reordering));
            let arrival = Arrival {
                path: reversed(path),
                ecn: if ecn != Ecn::NotEct && wait >= self.shape.mark_after { Ecn::Ce } else { ecn },
                datagram: Packet::on_heap(&datagram),
            };
            self.launched += 1;
            self.under_way.insert((departure + self.shape.delay + lateness, self.launched), arrival);
        }
    }

    fn loses(&mut self) -> bool {
        let Shape { loss, burst, .. } = self.shape;
        let chance = match self.is_in_burst {
            _ if burst == 1.0 => loss,
            true => 1.0 - 1.0 / burst,
            false => loss / burst / (1.0 - loss),
        };
        self.is_in_burst = self.random.random_bool(chance);
        self.is_in_burst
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
