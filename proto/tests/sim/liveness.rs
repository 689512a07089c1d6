//! One gateway with several peers and little memory, whose readers pause, crawl and resume while reloads add peers
//! and shrink its budget. A flow whose reader reads makes progress, and nothing is resent for ever.

use longhaul_proto::Discard;
use longhaul_proto::tunnel::{Class, CloseReason, Event, LaneState, Priority};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::app::App;
use crate::faults::run_seeds;
use crate::link::{Shape, ms};
use crate::world::{A, B, MIB, World};

struct Trial {
    world: World,
    random: StdRng,
    /// The gateway's end of each tunnel.
    ends: Vec<usize>,
    /// Bytes that each flow's reader takes in a step, or `None` for all that come.
    paces: Vec<Option<usize>>,
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let shape = Shape {
            megabits: random.random_range(20.0..100.0),
            delay: ms(random.random_range(1..60)),
            loss: random.random_range(-0.05..0.05_f64).max(0.0),
            ..Shape::CLEAN
        };
        let (workers, budget) = (random.random_range(1..=2), random.random_range(MIB..8 * MIB));
        let mut world =
            World::configured(shape, seed, |site| (site.workers, site.budget) = (workers, budget));
        world.sites[B].frames = random.random_bool(0.5).then(|| random.random_range(20..1000));
        Self { world, random, ends: vec![A], paces: Vec::new() }
    }

    fn pace(&mut self) -> Option<usize> {
        [None, Some(0), Some(0), Some(self.random.random_range(1..20_000))][self.random.random_range(0..4)]
    }

    fn download(&mut self, end: usize, lane: usize, length: usize, pace: Option<usize>) -> usize {
        let largest_write = if self.random.random_bool(0.2) { 200 } else { usize::MAX };
        let read_limit = pace.map_or(usize::MAX, |_| self.random.random_range(0..length / 2));
        self.paces.push(pace);
        let apps = [App { read_limit, ..App::sending(0) }, App { largest_write, ..App::sending(length) }];
        let priority = [Priority::Low, Priority::Normal, Priority::High][self.random.random_range(0..3)];
        self.world.open_as(&Class { priority, ..Class::default() }, lane, end, apps)
    }

    fn set_pace(&mut self, flow: usize, pace: Option<usize>) {
        self.paces[flow] = pace;
        let reader = &mut self.world.flows[flow].apps[0];
        reader.read_limit = pace.map_or(usize::MAX, |_| reader.read);
        self.world.poke(flow);
    }

    fn act(&mut self) {
        match self.random.random_range(0..10) {
            0 if self.ends.len() < 4 => self.ends.push(self.world.add_peer(self.random.random_range(1..=3))),
            1 => self
                .world
                .set_budget(A, self.random.random_range(MIB..8 * MIB) >> self.random.random_range(0..6)),
            2 | 3 if !self.paces.is_empty() => {
                let (flow, pace) = (self.random.random_range(0..self.paces.len()), self.pace());
                self.set_pace(flow, pace);
            }
            _ => {
                let (end, lane) =
                    (self.ends[self.random.random_range(0..self.ends.len())], self.random.random_range(0..2));
                let (length, pace) = (self.random.random_range(MIB..4 * MIB), self.pace());
                if self.world.has_session(end, lane) {
                    self.download(end, lane, length, pace);
                }
            }
        }
        for _ in 0..self.random.random_range(0..6) {
            self.step();
        }
    }

    fn step(&mut self) {
        for flow in 0..self.paces.len() {
            if let Some(pace) = self.paces[flow] {
                self.world.flows[flow].apps[0].read_limit += pace;
                self.world.poke(flow);
            }
        }
        self.world.run_for(ms(100));
    }

    fn check_progress(&mut self) {
        for end in self.ends.clone() {
            for lane in self.world.lanes(end) {
                assert_eq!(self.world.lane_states(end ^ 1).iter().min(), Some(&LaneState::Up));
                self.download(end, lane, 20_000, None);
            }
        }
        let goal = |flow: usize| {
            let apps = &self.world.flows[flow].apps;
            (flow, (apps[0].read + 20_000).min(apps[1].to_write))
        };
        let goals: Vec<_> =
            (0..self.paces.len()).filter(|&flow| self.paces[flow].is_none()).map(goal).collect();
        let have_moved =
            |world: &mut World| goals.iter().all(|&(flow, goal)| world.flows[flow].apps[0].read >= goal);
        self.world.run_until(ms(20_000), have_moved).expect("every reader that reads should get data");
    }
}

fn run(seed: u64) {
    let mut trial = Trial::new(seed);
    for _ in 0..trial.random.random_range(10..50) {
        trial.act();
    }
    // Long enough for every lane to come up, and for a smaller budget to take effect.
    for _ in 0..100 {
        trial.step();
    }
    trial.check_progress();

    (0..trial.paces.len()).for_each(|flow| trial.set_pace(flow, Some(0)));
    let is_all_acknowledged = |world: &mut World| {
        (0..world.sites.len())
            .all(|site| world.lanes(site).into_iter().all(|lane| world.lane(site, lane).buffers() == 0))
    };
    trial.world.run_until(ms(30_000), is_all_acknowledged).expect("nothing should be resent for ever");

    (0..trial.paces.len()).for_each(|flow| trial.set_pace(flow, None));
    trial.world.run_until(ms(3_600_000), World::is_tidy).expect("every flow should end");
    assert!(trial.world.flows.iter().all(|flow| flow.is_finished()));
    let mut rejections = trial.world.sites.iter().flat_map(|site| &site.rejections);
    assert!(rejections.all(|rejection| rejection.reason() != Discard::NoRoom), "a promise was broken");
}

#[test]
fn a_flow_whose_reader_reads_makes_progress_and_nothing_is_resent_for_ever() {
    run_seeds(6, run);
}

/// A bulk flow on a path that drops the first full data packet, however often it is sent, and passes all others.
fn with_a_cursed_packet() -> (World, usize) {
    let mut world = World::configured(Shape::CLEAN, 0, |site| site.config.outage_timeout = ms(10_000));
    let mut cursed = None;
    world.links[A].tap = Some(Box::new(move |datagram| {
        let is_full_data = datagram[0] < 0x80 && datagram.len() > 1000;
        !is_full_data || *cursed.get_or_insert_with(|| datagram.clone()) != *datagram
    }));
    let flow = world.open(A, [App::sending(MIB), App::sending(0)]);
    world.run_until(ms(4000), |world| world.state(A) == LaneState::Stalled).expect("it should not stay up");
    assert!(world.tunnel(A).is_stuck() && world.state(B) == LaneState::Up);
    (world, flow)
}

#[test]
fn a_lane_whose_data_does_not_get_through_is_stalled_until_it_does() {
    let (mut world, flow) = with_a_cursed_packet();
    world.links[A].tap = None;
    world.run_for(ms(1000));
    assert!(world.state(A) == LaneState::Up && world.flows[flow].is_finished());
}

#[test]
fn a_lane_that_stays_stuck_gets_a_new_session() {
    let (mut world, _) = with_a_cursed_packet();
    world.run_for(ms(12_000));
    assert_eq!((world.count(A, &Event::Down(CloseReason::Stuck)), world.state(A)), (1, LaneState::Up));
    let flow = world.open(A, [App::sending(MIB), App::sending(0)]);
    assert!(world.run_until(ms(5000), |world| world.flows[flow].is_finished()).is_some());
}
