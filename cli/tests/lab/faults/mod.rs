//! Faults around a tunnel that is carrying checked data both ways.

mod floods;
mod host;
mod network;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;

use longhaul_bench::{Datapath, Lab, TunnelPlan, wait_until};

use crate::support::Pair;

/// Per round, each way.
const ROUND: u64 = 256 << 10;

/// Makes a tunnel slow enough to be always busy, and to leave the processors to other tests.
const SLOW: &str = r#"max_rate = "20Mbit/s""#;

fn slow_pair(lab: Lab, datapath: Datapath, adjust: impl FnOnce(&mut TunnelPlan)) -> Pair {
    Pair::tunnel(lab, datapath, |plan| {
        plan.add_peer_line(SLOW);
        adjust(plan);
    })
}

/// One flow that keeps exchanging data.
#[derive(Default)]
struct Load {
    rounds: AtomicU64,
    is_over: AtomicBool,
}

impl Load {
    /// Waits until a whole round has passed from now on.
    #[track_caller]
    fn await_progress(&self) {
        let goal = self.rounds.load(Relaxed) + 2;
        wait_until("the flow moves", || Ok(self.rounds.load(Relaxed) >= goal)).unwrap();
    }
}

/// Ends the load even if the test panics.
struct Finish<'a>(&'a Load);

impl Drop for Finish<'_> {
    fn drop(&mut self) {
        self.0.is_over.store(true, Relaxed);
    }
}

/// The flow must come through `fault` whole, and a new one must work afterwards.
fn under_load(pair: &mut Pair, fault: impl FnOnce(&mut Pair, &Load)) {
    let (flow, load) = (pair.open_flow(), Load::default());
    thread::scope(|scope| {
        let _finish = Finish(&load);
        scope.spawn(|| {
            while !load.is_over.load(Relaxed) {
                flow.exchange(ROUND + load.rounds.load(Relaxed));
                load.rounds.fetch_add(1, Relaxed);
            }
        });
        load.await_progress();
        fault(pair, &load);
        load.await_progress();
    });
    pair.open_flow().exchange(ROUND);
}
