//! Whole tunnels under every fault at once: each byte arrives intact and in order, or its flow is reset.
//!
//! `SEEDS=0..100000` runs other seeds than the usual few hundred.

use std::ops::Range;
use std::panic::catch_unwind;

use longhaul_proto::tunnel::LaneState;
use longhaul_proto::{Ending, Failure};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use crate::app::App;
use crate::link::{Bytes, Shape, ms};
use crate::world::{A, B, MIB, World};

struct Trial {
    world: World,
    random: StdRng,
    shape: Shape,
    lanes: usize,
    /// The flows that an application has reset.
    reset: Vec<usize>,
    /// Whether something has happened that no session can survive.
    has_lost_a_session: bool,
}

/// Zero as often as not.
fn share(random: &mut StdRng, most: f64) -> f64 {
    random.random_range(-most..most).max(0.0)
}

impl Trial {
    fn new(seed: u64) -> Self {
        let mut random = StdRng::seed_from_u64(seed);
        let shape = Shape {
            megabits: random.random_range(5.0..500.0),
            delay: ms(random.random_range(0..200)),
            queue: ms(random.random_range(3..100)),
            loss: share(&mut random, 0.15),
            burst: 1.0 + share(&mut random, 6.0),
            duplication: share(&mut random, 0.2),
            reordering: share(&mut random, 0.3),
            lateness: ms(random.random_range(0..40)),
            ..Shape::CLEAN
        };
        let mut world = World::unstarted(shape, seed);
        for site in [A, B] {
            let (corruption, mut noise) = (share(&mut random, 0.05), StdRng::from_rng(&mut random));
            world.links[site].tap = Some(Box::new(move |datagram| {
                if noise.random_bool(corruption) {
                    let at = noise.random_range(0..datagram.len());
                    datagram[at] ^= 1 << noise.random_range(0..8);
                }
                true
            }));
            let settings = &mut world.sites[site];
            settings.workers = if random.random_bool(0.15) { 2 } else { 1 };
            settings.budget = if random.random() { 64 * 1024 } else { 64 * MIB };
            settings.config.dials |= random.random_bool(0.3);
            settings.config.rekey_volume = random.random_range(10_000..500_000);
            settings.config.rekey_interval = ms(random.random_range(100..10_000));
            world.boot(site);
        }
        let lanes = world.sites[A].workers.max(world.sites[B].workers);
        let mut trial = Self { world, random, shape, lanes, reset: Vec::new(), has_lost_a_session: false };
        trial.await_lanes();
        trial
    }

    fn await_lanes(&mut self) {
        let all_up = |world: &mut World| {
            [A, B].iter().all(|&site| world.lane_states(site) == vec![LaneState::Up; self.lanes])
        };
        self.world.run_until(ms(300_000), all_up).expect("every lane should come up");
    }

    fn open_flow(&mut self) {
        let (site, lane) = (self.random.random_range(A..=B), self.random.random_range(0..self.lanes));
        let apps = [(); 2].map(|()| {
            let length = self.random.random_range(0..120_000) >> self.random.random_range(0..12);
            let largest_write = self.random.random_range(1..3000).max(length / 200);
            App { largest_write, reads: self.random.random_bool(0.85), ..App::sending(length) }
        });
        if self.world.has_session(site, lane) {
            self.world.open_on(lane, site, apps);
        }
    }

    fn black_out(&mut self, millis: u64) {
        // Half of the outages are one-way.
        let ways = [A..=B, A..=B, A..=A, B..=B][self.random.random_range(0..4)].clone();
        self.world.links[ways].iter_mut().for_each(|link| (link.shape.loss, link.shape.burst) = (1.0, 1.0));
        self.world.run_for(ms(millis));
        self.world.reshape(|link| (link.loss, link.burst) = (self.shape.loss, self.shape.burst));
    }

    fn act(&mut self) {
        let (site, flows) = (self.random.random_range(A..=B), self.world.flows.len());
        match self.random.random_range(0..100) {
            0..8 if flows > 0 => {
                let flow = self.random.random_range(0..flows);
                self.world.reset(flow, site);
                self.reset.push(flow);
            }
            8..16 => {
                let mtu = self.random.random_range(1280..1700);
                self.world.reshape(|link| link.mtu = mtu);
            }
            16..22 => {
                let millis = self.random.random_range(0..8000);
                self.black_out(millis);
            }
            22..26 => self.world.sites[A].nat = Some(([198, 51, 100, 1], self.random.random()).into()),
            26..28 => {
                self.world.boot(site);
                self.has_lost_a_session = true;
            }
            28 => {
                self.black_out(70_000);
                self.has_lost_a_session = true;
            }
            _ => self.open_flow(),
        }
        let pause = self.random.random_range(0..400) >> self.random.random_range(0..8);
        self.world.run_for(ms(pause));
    }

    fn settle(&mut self) {
        for flow in 0..self.world.flows.len() {
            self.world.flows[flow].apps.iter_mut().for_each(|app| app.reads = true);
            self.world.poke(flow);
        }
        self.world.run_until(ms(3_600_000), World::is_tidy).expect("every flow should end");
    }

    fn check_flows(&self) {
        for (index, flow) in self.world.flows.iter().enumerate() {
            for (end, ending) in flow.endings().into_iter().enumerate() {
                let is_explained = match ending {
                    Some(Ending::Finished) => flow.apps[end].read == flow.apps[1 - end].to_write,
                    Some(Ending::Cut(Failure::Reset)) => self.reset.contains(&index),
                    Some(Ending::Cut(_)) => self.has_lost_a_session,
                    // It has reset the flow itself, or has never heard of it.
                    None => self.reset.contains(&index) || (end == 1 && self.has_lost_a_session),
                };
                assert!(is_explained, "end {end} of flow {index}: {:?}", flow.apps);
            }
        }
    }
}

fn run(seed: u64) {
    let mut trial = Trial::new(seed);
    for _ in 0..trial.random.random_range(1..30) {
        trial.act();
    }
    trial.settle();
    trial.check_flows();

    // Long enough for a side to find out that its peer has restarted.
    trial.world.run_for(ms(8000));
    trial.await_lanes();
    let flow = trial.world.open(A, [App::sending(5000), App::sending(5000)]);
    trial.settle();
    assert!(trial.world.flows[flow].is_finished(), "the tunnel should still work");

    let all_returned =
        |world: &mut World| Bytes::references() == world.links.iter().map(|link| link.len()).sum::<usize>();
    trial.world.run_for(ms(2000));
    trial.world.run_until(ms(5000), all_returned).expect("every buffer should be given back");
}

/// Runs the seeds that `SEEDS` names, or else the first `usual`.
pub(crate) fn run_seeds(usual: u64, run: fn(u64)) {
    let failed: Vec<u64> =
        seeds(usual).filter(|&seed| catch_unwind(|| run(seed)).is_err()).take(10).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}; run one with SEEDS=N..N+1");
}

pub(crate) fn seeds(usual: u64) -> Range<u64> {
    let Ok(range) = std::env::var("SEEDS") else { return 0..usual };
    let (first, end) = range.split_once("..").expect("SEEDS is a range such as 0..1000");
    first.parse().unwrap()..end.parse().unwrap()
}

#[test]
fn every_flow_ends_whole_or_reset_and_every_buffer_returns() {
    run_seeds(400, run);
}
