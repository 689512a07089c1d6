//! Chooses the lane for each new flow, and holds flows back while there is none.
//!
//! A new flow is placed by the thread that brings it. A thread of the balancer's own takes the workers' reports, so
//! no worker ever waits for its lock.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::os::fd::AsFd;
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use longhaul_proto::Failure;
use longhaul_proto::tunnel::LaneState;

use crate::command::{Command, LaneEvent, LaneName, TunnelCommand, WorkerAddress};
use crate::counters::Gauge;
use crate::request::{Classes, ClientTest, PendingFlow};
use crate::sys::mailbox::{Address, Mailbox, mailbox};
use crate::sys::{await_readable, lock};

/// How long a new flow waits for tunnels that are down or draining. While one is merely stalled, the flow waits on.
const WAIT: Duration = Duration::from_secs(5);
const MAX_WAITING: usize = 16 * 1024;
/// How often waiting flows are checked for having waited too long.
const REVIEW_INTERVAL: Duration = Duration::from_millis(100);

pub(crate) struct Balancer {
    /// `None` tells the thread to end.
    table: Arc<Mutex<Option<LaneTable>>>,
    events: Address<LaneEvent>,
    thread: Option<JoinHandle<()>>,
}

impl Balancer {
    pub(crate) fn start(workers: Arc<[WorkerAddress]>) -> io::Result<Self> {
        let (events, inbox) = mailbox()?;
        let table = Arc::new(Mutex::new(Some(LaneTable::new(workers))));
        let shared = table.clone();
        let thread =
            std::thread::Builder::new().name("balancer".into()).spawn(move || run(&shared, &inbox))?;
        Ok(Self { table, events, thread: Some(thread) })
    }

    /// Where workers report.
    pub(crate) fn address(&self) -> Address<LaneEvent> {
        self.events.clone()
    }

    pub(crate) fn submit(&self, flow: PendingFlow) {
        let Some(table) = &mut *lock(&self.table) else { return };
        let was_idle = table.waiting.is_empty();
        table.submit(flow, Instant::now());
        if was_idle && !table.waiting.is_empty() {
            self.events.ring();
        }
    }

    pub(crate) fn evict(&self, is_unwanted: &ClientTest) {
        if let Some(table) = &mut *lock(&self.table) {
            table.evict(is_unwanted);
        }
    }

    pub(crate) fn reclassify(&self, classes: &Classes) {
        for (flow, _) in lock(&self.table).iter_mut().flat_map(|table| &mut table.waiting) {
            flow.request.reclassify(classes);
        }
    }

    pub(crate) fn has_waiting(&self) -> bool {
        lock(&self.table).as_ref().is_some_and(|table| !table.waiting.is_empty())
    }
}

impl Drop for Balancer {
    fn drop(&mut self) {
        *lock(&self.table) = None;
        self.events.ring();
        _ = self.thread.take().map(JoinHandle::join);
    }
}

fn run(table: &Mutex<Option<LaneTable>>, events: &Mailbox<LaneEvent>) {
    let mut timeout = None;
    loop {
        await_readable([events.as_fd()], timeout);
        let Some(table) = &mut *lock(table) else { return };
        let now = Instant::now();
        for event in (0..events.open()).map_while(|_| events.take()) {
            table.handle(event, now);
        }
        table.review(now);
        timeout = (!table.waiting.is_empty()).then_some(REVIEW_INTERVAL);
    }
}

struct LaneTable {
    workers: Arc<[WorkerAddress]>,
    /// By peer and number, the lanes that have a session, each with the number of its flows.
    lanes: HashMap<Arc<str>, BTreeMap<usize, (LaneState, Gauge)>>,
    /// Each with the time at which it is given up.
    waiting: Vec<(PendingFlow, Instant)>,
}

impl LaneTable {
    fn new(workers: Arc<[WorkerAddress]>) -> Self {
        Self { workers, lanes: HashMap::new(), waiting: Vec::new() }
    }

    fn handle(&mut self, event: LaneEvent, now: Instant) {
        match event {
            LaneEvent::Changed { lane, state: LaneState::Down, .. } => {
                if let Some(lanes) = self.lanes.get_mut(&lane.peer) {
                    lanes.remove(&lane.number);
                    if lanes.is_empty() {
                        self.lanes.remove(&lane.peer);
                    }
                }
            }
            LaneEvent::Changed { lane, state, load } => {
                self.lanes.entry(lane.peer).or_default().insert(lane.number, (state, load));
            }
            LaneEvent::Returned(flow) => self.submit(flow, now),
            LaneEvent::WantsFailover { lane, mut peers } => {
                peers.retain(|peer| self.has_lane(peer, LaneState::Up));
                if !peers.is_empty() {
                    self.worker_of(&lane).post(Command::Tunnel(TunnelCommand::FailOver { lane, up: peers }));
                }
            }
        }
    }

    fn submit(&mut self, flow: PendingFlow, now: Instant) {
        let Some(flow) = self.place(flow) else { return };
        if self.waiting.len() >= MAX_WAITING {
            return self.refuse(flow, Failure::Overloaded);
        }
        tracing::debug!(target = flow.request.target, "a new flow waits for a tunnel");
        self.waiting.push((flow, now + WAIT));
    }

    /// Places or gives up whatever waits.
    fn review(&mut self, now: Instant) {
        for (flow, give_up) in std::mem::take(&mut self.waiting) {
            let Some(flow) = self.place(flow) else { continue };
            if now < give_up || flow.request.peers.iter().any(|peer| self.has_lane(peer, LaneState::Stalled))
            {
                self.waiting.push((flow, give_up));
            } else {
                self.refuse(flow, Failure::Unanswered);
            }
        }
    }

    fn evict(&mut self, is_unwanted: &ClientTest) {
        for (flow, give_up) in std::mem::take(&mut self.waiting) {
            if flow.request.source.is_some_and(|source| is_unwanted(&flow.request.label, source)) {
                self.refuse(flow, Failure::NotAllowed);
            } else {
                self.waiting.push((flow, give_up));
            }
        }
    }

    fn has_lane(&self, peer: &str, wanted: LaneState) -> bool {
        self.lanes.get(peer).is_some_and(|lanes| lanes.values().any(|(state, _)| *state == wanted))
    }

    /// Posts the flow to the least loaded lane of its first usable peer, or gives it back.
    fn place(&self, flow: PendingFlow) -> Option<PendingFlow> {
        let choice = flow.request.peers.iter().find_map(|peer| {
            let (peer, lanes) = self.lanes.get_key_value(peer.as_str())?;
            let usable = lanes.iter().filter(|(_, (state, _))| *state == LaneState::Up);
            let (&number, (_, load)) = usable.min_by_key(|(_, (_, load))| load.get())?;
            Some((LaneName { peer: peer.clone(), number }, load.count_one()))
        });
        let Some((lane, load)) = choice else { return Some(flow) };
        self.worker_of(&lane).post(Command::Tunnel(TunnelCommand::StartFlow { lane, load, flow }));
        None
    }

    fn worker_of(&self, lane: &LaneName) -> &WorkerAddress {
        &self.workers[lane.number % self.workers.len()]
    }

    fn refuse(&self, flow: PendingFlow, failure: Failure) {
        self.workers[0].post(Command::Refuse(flow, failure));
    }
}

#[cfg(test)]
mod tests {
    use socket2::{Domain, Socket, Type};

    use super::*;
    use crate::request::{End, Request};

    /// A table with two workers, on a clock of its own.
    struct Rig {
        table: LaneTable,
        workers: Vec<Mailbox<Command>>,
        now: Instant,
        /// These keep their flows counted.
        started: Vec<Command>,
    }

    impl Rig {
        fn new() -> Self {
            let (addresses, workers): (Vec<_>, _) = (0..2).map(|_| mailbox().unwrap()).unzip();
            Self {
                table: LaneTable::new(addresses.into()),
                workers,
                now: Instant::now(),
                started: Vec::new(),
            }
        }

        fn set(&mut self, peer: &str, number: usize, state: LaneState) {
            let lane = LaneName { peer: peer.into(), number };
            self.table.handle(LaneEvent::Changed { lane, state, load: Gauge::default() }, self.now);
        }

        fn submit(&mut self, peers: &[&str]) {
            let request = Request {
                peers: peers.iter().map(ToString::to_string).collect(),
                source: Some(([192, 0, 2, 1], 1).into()),
                label: peers[0].into(),
                ..Request::default()
            };
            let end = End::Socket(Socket::new(Domain::IPV4, Type::STREAM, None).unwrap());
            self.table.submit(PendingFlow { end, request }, self.now);
        }

        /// What the workers have been told once `time` has passed, each after its worker's number.
        fn told_after(&mut self, time: Duration) -> Vec<String> {
            self.now += time;
            self.table.review(self.now);
            let mut told = Vec::new();
            for (worker, commands) in self.workers.iter().enumerate() {
                while let Some(command) = commands.take() {
                    told.push(match &command {
                        Command::Tunnel(TunnelCommand::StartFlow { lane, .. }) => {
                            format!("{worker}: {}{}", lane.peer, lane.number)
                        }
                        Command::Tunnel(TunnelCommand::FailOver { up, .. }) => {
                            format!("{worker}: to {}", up.join(" "))
                        }
                        Command::Refuse(_, failure) => format!("{worker}: {failure:?}"),
                        other => panic!("{}", <&str>::from(other)),
                    });
                    self.started.push(command);
                }
            }
            told
        }

        fn told(&mut self) -> Vec<String> {
            self.told_after(Duration::ZERO)
        }
    }

    #[test]
    fn a_flow_takes_the_usable_lane_with_the_fewest_flows() {
        let mut rig = Rig::new();
        for (number, state) in
            [LaneState::Up, LaneState::Stalled, LaneState::Up, LaneState::Up].into_iter().enumerate()
        {
            rig.set("b", number, state);
        }
        (0..3).for_each(|_| rig.submit(&["b"]));
        assert_eq!(rig.told(), ["0: b0", "0: b2", "1: b3"]);
        rig.started.remove(1);
        rig.submit(&["b"]);
        assert_eq!(rig.told(), ["0: b2"]);
    }

    #[test]
    fn the_first_peer_that_is_up_takes_the_flow() {
        let mut rig = Rig::new();
        rig.set("c", 0, LaneState::Up);
        for (state, taker) in [
            (LaneState::Up, "1: b1"),
            (LaneState::Draining, "0: c0"),
            (LaneState::Stalled, "0: c0"),
            (LaneState::Down, "0: c0"),
        ] {
            rig.set("b", 1, state);
            rig.submit(&["b", "c"]);
            assert_eq!(rig.told(), [taker]);
        }
    }

    #[test]
    fn a_flow_waits_a_while_for_a_peer_that_is_down_and_for_good_for_one_that_is_stalled() {
        let mut rig = Rig::new();
        rig.set("stalled", 0, LaneState::Stalled);
        ["late", "never", "stalled"].into_iter().for_each(|peer| rig.submit(&[peer]));
        assert!(rig.told_after(WAIT / 2).is_empty());
        rig.set("late", 0, LaneState::Up);
        assert_eq!(rig.told(), ["0: late0"]);
        assert_eq!(rig.told_after(WAIT / 2), ["0: Unanswered"]);
        assert!(rig.told_after(100 * WAIT).is_empty());
        rig.set("stalled", 0, LaneState::Down);
        assert_eq!(rig.told(), ["0: Unanswered"]);
    }

    #[test]
    fn only_unwanted_clients_are_evicted_from_the_queue() {
        let mut rig = Rig::new();
        rig.submit(&["b"]);
        rig.submit(&["c"]);
        rig.table.evict(&|label, _| label == "b");
        assert_eq!(rig.told(), ["0: NotAllowed"]);
        rig.set("c", 0, LaneState::Up);
        assert_eq!(rig.told(), ["0: c0"]);
    }

    #[test]
    fn a_stalled_lane_hears_of_the_peers_that_are_up_if_there_are_any() {
        let mut rig = Rig::new();
        let ask = |rig: &mut Rig| {
            let (lane, peers) = (LaneName { peer: "b".into(), number: 3 }, vec!["c".into(), "d".into()]);
            rig.table.handle(LaneEvent::WantsFailover { lane, peers }, rig.now);
            rig.told()
        };
        rig.set("c", 0, LaneState::Stalled);
        assert!(ask(&mut rig).is_empty());
        rig.set("d", 0, LaneState::Up);
        assert_eq!(ask(&mut rig), ["1: to d"]);
    }
}
