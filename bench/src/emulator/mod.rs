//! The link emulator: one thread that carries frames between two interfaces, through a model of a link.
//!
//! The kernel stamps each frame as it arrives, and the model works from those stamps. So the thread can
//! sleep between batches, and what the queue drops does not depend on when it wakes.

mod codel;
mod conditions;
mod delay_line;
mod frame;
mod link;
mod packet_socket;
mod trace;
mod variation;

use std::io::{self, PipeReader, PipeWriter};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};

pub use self::conditions::{CoDel, Conditions, DelaySteps, EcnFault, Loss, Policer, Rate, Reordering};
pub use self::link::Counters;
use self::link::Link;
use self::packet_socket::{Egress, Ingress};
pub use self::trace::Trace;
use self::trace::{Playback, TraceQueue};

/// The pause between batches, and so the most that a frame is delivered late.
const TICK: Duration = Duration::from_micros(200);

/// A way across the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// From site `a` to site `b`.
    AToB,
    /// From site `b` to site `a`.
    BToA,
}

/// A running link emulator.
pub struct Emulator {
    pipelines: Arc<[Mutex<Pipeline>; 2]>,
    /// The thread ends when the pipe closes.
    running: Option<(PipeWriter, JoinHandle<()>)>,
}

impl Emulator {
    /// Joins two interfaces of the calling thread's network namespace.
    pub(crate) fn start([a, b]: [&str; 2], mtu: usize, conditions: Conditions, seed: u64) -> Result<Self> {
        let open = |from, to, seed| -> Result<_> {
            let ingress = Ingress::open(from, mtu).context("cannot open the emulator's packet ring")?;
            let link = Link::new(Instant::now(), conditions, seed);
            Ok(Pipeline { ingress, link, egress: Egress::open(to)?, tap: None })
        };
        let pipelines = [open(a, b, seed)?, open(b, a, !seed)?];
        // The thread waits on copies of the sockets, so that it holds no lock while it sleeps.
        let sockets = [pipelines[0].socket()?, pipelines[1].socket()?];
        let pipelines = Arc::new(pipelines.map(Mutex::new));
        let (stopped, stop) = io::pipe()?;
        let thread = thread::Builder::new().name("link-emulator".into()).spawn({
            let pipelines = Arc::clone(&pipelines);
            move || run(&pipelines, &sockets, &stopped)
        })?;
        Ok(Self { pipelines, running: Some((stop, thread)) })
    }

    /// Changes the conditions of both directions. Packets already on their way are not affected.
    pub fn change(&self, change: impl Fn(&mut Conditions)) {
        self.change_one(Direction::AToB, &change);
        self.change_one(Direction::BToA, &change);
    }

    /// Changes the conditions of one direction.
    pub fn change_one(&self, direction: Direction, change: impl FnOnce(&mut Conditions)) {
        change(&mut lock(&self.pipelines[direction as usize]).link.conditions);
    }

    /// Plays `trace` from `offset` on. In `direction` it takes the place of the rate, behind a queue of
    /// `queue_packets`. A recorded delay is added in both directions.
    pub fn replay(&self, direction: Direction, trace: &Trace, offset: Duration, queue_packets: usize) {
        let playback = Playback::new(Instant::now(), trace, offset);
        for pipeline in self.pipelines.iter() {
            lock(pipeline).link.variation.recorded = Some(playback.clone());
        }
        lock(&self.pipelines[direction as usize]).link.trace = Some(TraceQueue::new(playback, queue_packets));
    }

    /// Adds to the round trip of TCP and UDP from or to `port`, half in each direction and behind the bottleneck.
    pub fn detour(&self, port: u16, round_trip: Duration) {
        for pipeline in self.pipelines.iter() {
            lock(pipeline).link.detours.insert(port, round_trip / 2);
        }
    }

    /// Shows `tap` each Ethernet frame that enters the link in one direction, in place of any earlier tap.
    ///
    /// A capture at a site would miss what AF_XDP sends and receives. `tap` runs on the emulator's thread, so it
    /// must be quick.
    pub fn tap(&self, direction: Direction, tap: impl FnMut(&[u8]) + Send + 'static) {
        lock(&self.pipelines[direction as usize]).tap = Some(Box::new(tap));
    }

    /// What has happened in one direction since the start.
    pub fn counters(&self, direction: Direction) -> Counters {
        let mut pipeline = lock(&self.pipelines[direction as usize]);
        pipeline.link.counters.mishandled += pipeline.ingress.take_overruns();
        pipeline.link.counters
    }
}

impl Drop for Emulator {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.running.take() {
            drop(stop);
            // If the thread panicked, it has said so itself.
            let _ = thread.join();
        }
    }
}

/// One direction: the model between its two sockets.
struct Pipeline {
    ingress: Ingress,
    link: Link,
    egress: Egress,
    tap: Option<Tap>,
}

type Tap = Box<dyn FnMut(&[u8]) + Send>;

impl Pipeline {
    fn socket(&self) -> io::Result<OwnedFd> {
        self.ingress.as_fd().try_clone_to_owned()
    }

    /// Takes in what has arrived and sends what is due. Returns when to do so again if nothing arrives.
    fn advance(&mut self) -> Option<Instant> {
        // Stamps are in wall-clock time, which can jump, so only their age is used.
        let (now, wall_clock) = (Instant::now(), SystemTime::now());
        let busy = self.ingress.drain(|stamp, frame| {
            let arrival = match wall_clock.duration_since(stamp) {
                Ok(age) => now.checked_sub(age).unwrap_or(now),
                Err(_) => Instant::now(),
            };
            if let Some(tap) = &mut self.tap {
                tap(frame);
            }
            self.link.offer(arrival, frame);
        });
        let Link { in_flight, counters, .. } = &mut self.link;
        in_flight.release(Instant::now(), |frames| counters.mishandled += self.egress.send(frames));
        // More is likely to follow, and a timer is cheaper than a wake-up by the sender.
        if busy { Some(now) } else { in_flight.next_due() }
    }
}

fn lock(pipeline: &Mutex<Pipeline>) -> MutexGuard<'_, Pipeline> {
    pipeline.lock().expect("the emulator has panicked")
}

fn run(pipelines: &[Mutex<Pipeline>; 2], [a, b]: &[OwnedFd; 2], stopped: &PipeReader) {
    if let Err(error) = raise_priority() {
        eprintln!("the link emulator has no real-time priority ({error}); busy cores will add jitter");
    }
    let mut events = [stopped.as_fd(), a.as_fd(), b.as_fd()].map(|fd| PollFd::new(fd, PollFlags::POLLIN));
    loop {
        let next = pipelines.iter().filter_map(|pipeline| lock(pipeline).advance()).min();
        // Pausing on every round, whatever the load, is what makes real-time priority harmless.
        sleep(&mut events[..1], Some(TICK));
        let timeout = next.map(|next| next.saturating_duration_since(Instant::now()));
        if timeout != Some(Duration::ZERO) {
            sleep(&mut events, timeout);
        }
        if events[0].any() == Some(true) {
            return;
        }
    }
}

fn sleep(events: &mut [PollFd], timeout: Option<Duration>) {
    match ppoll(events, timeout.map(Into::into), None) {
        Ok(_) | Err(Errno::EINTR) => {}
        Err(error) => panic!("the link emulator cannot sleep: {error}"),
    }
}

/// A wire does not wait for a free core, so the thread must be able to preempt a spinning gateway.
fn raise_priority() -> nix::Result<()> {
    let lowest = libc::sched_param { sched_priority: 1 };
    // SAFETY: the pointer is to a live `sched_param`, which the kernel only reads.
    Errno::result(unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &lowest) }).map(drop)
}
