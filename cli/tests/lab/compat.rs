//! Today's gateway against a released one. `scripts/test-compat` builds that, and runs these tests.

use std::path::PathBuf;
use std::time::Duration;
use std::{env, thread};

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Config, Datapath, Direction, EcnFault, Family, Gateway, Lab, Reordering, Route, TunnelPlan, wait_until,
};
use serde_json::Value;

use crate::support::{
    Flow, Pair, abort, assert_new_flow_is_reset, assert_no_connection, assert_reset, await_no_flows, binary,
    emulated_lab, finish, session, short_path, transfer,
};

/// Like `cases!`, for tests that cannot run without the released gateway.
macro_rules! ignored_cases {
    ($check:ident: $($case:ident($($argument:expr),*)),+ $(,)?) => {
        mod $check {
            use super::*;
            $(
                #[test]
                #[ignore = "run by `make test-compat`"]
                fn $case() {
                    longhaul_bench::require_root!();
                    $check($($argument),*);
                }
            )+
        }
    };
}

/// The gateway at the near site, which dials. The other one is at the far site.
#[derive(Clone, Copy, PartialEq)]
enum Dialler {
    Today,
    Released,
}

impl Dialler {
    /// Today's value and the release's, in the order near, far.
    fn arrange<T>(self, today: T, released: T) -> [T; 2] {
        match self {
            Self::Today => [today, released],
            Self::Released => [released, today],
        }
    }

    fn binaries(self) -> [PathBuf; 2] {
        let released =
            env::var_os("LONGHAUL_RELEASED_BINARY").expect("run these tests by `make test-compat`");
        self.arrange(binary().to_owned(), released.into())
    }

    /// The script marks a release's version with its commit, so a mix-up of the binaries shows.
    fn assert_versions(self, gateways: [&Gateway; 2]) {
        let is_released = gateways.map(|gateway| {
            let status: Value = serde_json::from_str(&gateway.get("/v1/status").unwrap()).unwrap();
            status["version"] != env!("CARGO_PKG_VERSION")
        });
        assert_eq!(is_released, self.arrange(false, true));
    }
}

fn lossy_lab() -> Lab {
    let mut path = short_path().with_loss(0.02);
    path.reordering = Reordering { share: 0.02, late_by: Duration::from_millis(2) };
    emulated_lab(path)
}

/// A lossy tunnel with a forward at each side. The route that comes with it leads from the far site to the near one.
fn start(dialler: Dialler, today: Config, adjust: impl FnOnce(&mut TunnelPlan)) -> (Pair, Route) {
    let lab = lossy_lab();
    let route = Route::to(&lab.b, Family::V4);
    let back = Route::to(&lab.a, Family::V4).shifted(1);
    let [near, far] = dialler.arrange(today, Config::new(Datapath::Udp));
    let mut plan = TunnelPlan::new(binary(), &route, (&lab.a, near), (&lab.b, far)).unwrap();
    [plan.near.binary, plan.far.binary] = dialler.binaries();
    plan.far.forwards.push((back.entrance, back.target.to_string()));
    plan.near.allow.push(back.target.to_string());
    adjust(&mut plan);
    let pair = Pair::planned(lab, route, plan);
    dialler.assert_versions(pair.gateways());
    (pair, back)
}

fn open_from_both_sides(pair: &Pair, back: &Route) -> [Flow; 2] {
    [pair.open_flow(), Flow::between(&pair.lab.b, &pair.lab.a, back)]
}

/// A gateway drops a packet with a frame that it does not know, and a retry could hide that from the flows.
#[track_caller]
fn assert_all_was_understood(pair: &Pair) {
    for gateway in pair.gateways() {
        assert_eq!(gateway.status().unwrap().drops["malformed"], 0);
    }
}

const BY_VOLUME: &str = "rekey_volume = '1MiB'";
const BY_TIME: &str = "rekey_interval = '100ms'";

ignored_cases!(flows_from_either_side_arrive_whole_under_loss_while_keys_rotate:
    today_dials_xdp(Dialler::Today, Datapath::Xdp, 1, BY_VOLUME),
    today_dials_udp_on_two_lanes(Dialler::Today, Datapath::Udp, 2, BY_TIME),
    release_dials_xdp(Dialler::Released, Datapath::Xdp, 1, BY_TIME),
    release_dials_udp_on_two_lanes(Dialler::Released, Datapath::Udp, 2, BY_VOLUME),
);
fn flows_from_either_side_arrive_whole_under_loss_while_keys_rotate(
    dialler: Dialler,
    datapath: Datapath,
    lanes: usize,
    rekey: &str,
) {
    let today = Config::new(datapath).gateway(&format!("cores = {:?}", Vec::from_iter(0..lanes)));
    let (pair, back) = start(dialler, today, |plan| plan.add_peer_line(rekey));
    for gateway in pair.gateways() {
        wait_until("every lane is up", || Ok(gateway.peer()?.lanes == lanes)).unwrap();
    }
    let flows = open_from_both_sides(&pair, &back);
    let rotations = || pair.gateways().map(|gateway| session(gateway).key_rotations);
    let [near_before, far_before] = rotations();
    wait_until("each side has changed its keys five times", || {
        thread::scope(|scope| {
            scope.spawn(|| flows[0].exchange(MIB));
            flows[1].exchange(MIB + 2);
        });
        let [near, far] = rotations();
        Ok(near >= near_before + 5 && far >= far_before + 5)
    })
    .unwrap();
    for flow in &flows {
        finish(&flow.client, &flow.server, 100_000);
        finish(&flow.server, &flow.client, 200_000);
    }

    for direction in [Direction::AToB, Direction::BToA] {
        assert!(pair.lab.link().counters(direction).lost > 0);
    }
    for gateway in pair.gateways() {
        await_no_flows(gateway);
        assert_eq!(gateway.status().unwrap().counters["flows_reset"], 0);
    }
    assert_all_was_understood(&pair);
}

ignored_cases!(each_side_rebuilds_lost_packets_from_the_others_repairs:
    today_dials(Dialler::Today),
    release_dials(Dialler::Released),
);
fn each_side_rebuilds_lost_packets_from_the_others_repairs(dialler: Dialler) {
    let (pair, _) = start(dialler, Config::new(Datapath::Udp), |_| ());
    let flow = pair.open_flow();
    wait_until("both sides have rebuilt a packet", || {
        for length in 5000..5010 {
            transfer(&flow.client, &flow.server, length);
            transfer(&flow.server, &flow.client, length + 100);
        }
        Ok(pair.gateways().iter().all(|gateway| session(gateway).rest["packets_rebuilt"] != 0))
    })
    .unwrap();
    assert_all_was_understood(&pair);
}

ignored_cases!(ecn_is_used_with_a_release_and_given_up_when_the_path_drops_it:
    today_dials(Dialler::Today),
    release_dials(Dialler::Released),
);
fn ecn_is_used_with_a_release_and_given_up_when_the_path_drops_it(dialler: Dialler) {
    let (pair, _) = start(dialler, Config::new(Datapath::Udp), |_| ());
    let (today, from_today) = match dialler {
        Dialler::Today => (&pair.near, Direction::AToB),
        Dialler::Released => (&pair.far, Direction::BToA),
    };
    let flow = pair.open_flow();
    // The release sets ECN on all that it sends, so only the other direction may drop it.
    for (fault, state) in [(None, "capable"), (Some(EcnFault::Drop), "failed")] {
        pair.lab.link().change_one(from_today, |link| link.ecn_fault = fault);
        wait_until(&format!("ECN is {state}"), || {
            flow.exchange(MIB / 4);
            Ok(session(today).rest["ecn"] == state)
        })
        .unwrap();
    }
    assert_all_was_understood(&pair);
}

ignored_cases!(resets_and_refusals_cross_in_both_directions:
    today_dials(Dialler::Today),
    release_dials(Dialler::Released),
);
fn resets_and_refusals_cross_in_both_directions(dialler: Dialler) {
    let (entrance, target) = (Family::V4.loopback(8000), Family::V4.loopback(8001));
    let (pair, back) = start(dialler, Config::new(Datapath::Udp), |plan| {
        plan.near.forwards.push((entrance, target.to_string()));
        plan.far.forwards.push((entrance, target.to_string()));
    });
    let Lab { a, b, .. } = &pair.lab;
    for (from, to, route) in [(a, b, &pair.route), (b, a, &back)] {
        let Flow { client, server } = Flow::between(from, to, route);
        abort(client);
        assert_reset(&server);

        let Flow { client, server } = Flow::between(from, to, route);
        abort(server);
        assert_reset(&client);

        // Nothing listens at the allowed target any more.
        assert_new_flow_is_reset(from, route);

        let forbidden = to.listen(target).unwrap();
        assert_new_flow_is_reset(from, &Route { entrance, ..*route });
        assert_no_connection(&forbidden);
    }
    assert_all_was_understood(&pair);
}

ignored_cases!(the_tunnel_comes_back_after_either_side_restarts:
    today_dials(Dialler::Today),
    release_dials(Dialler::Released),
);
fn the_tunnel_comes_back_after_either_side_restarts(dialler: Dialler) {
    // Longer than the test waits, so that a timeout cannot pass for noticing the restart.
    let (mut pair, back) =
        start(dialler, Config::new(Datapath::Udp), |plan| plan.add_peer_line("outage_timeout = '10m'"));
    for restart_near in [false, true] {
        let old = pair.open_flow();
        let restarted = if restart_near { &mut pair.near } else { &mut pair.far };
        restarted.restart().unwrap();
        assert_reset(&old.client);
        assert_reset(&old.server);
        for gateway in pair.gateways() {
            gateway.wait_for_peer("up").unwrap();
        }
        for flow in open_from_both_sides(&pair, &back) {
            flow.exchange(100_000);
        }
    }
}

ignored_cases!(a_bridge_carries_a_flow_and_its_half_close_under_loss:
    today_dials(Dialler::Today),
    release_dials(Dialler::Released),
);
fn a_bridge_carries_a_flow_and_its_half_close_under_loss(dialler: Dialler) {
    let lab = lossy_lab();
    let route = Route::to(&lab.b, Family::V4);
    let [near_binary, far_binary] = dialler.binaries();
    let far = Gateway::start(&far_binary, &lab.b, &route.far_bridge(Config::new(Datapath::Udp))).unwrap();
    let near = Gateway::start(&near_binary, &lab.a, &route.near_bridge(Config::new(Datapath::Udp))).unwrap();
    dialler.assert_versions([&near, &far]);
    let flow = Flow::open(&lab, &route);
    finish(&flow.client, &flow.server, 300_000);
    finish(&flow.server, &flow.client, 400_000);
}
