//! Floods at the tunnel port.

use std::time::Duration;

use longhaul_bench::load::{Flood, Junk, MIB};
use longhaul_bench::{Config, Datapath, Family, Route, TunnelPlan};

use super::under_load;
use crate::support::{Pair, await_counter, await_drops, bare_lab, binary, on_both_datapaths};

on_both_datapaths!(floods_cost_no_data_and_no_memory_and_are_not_amplified);
fn floods_cost_no_data_and_no_memory_and_are_not_amplified(datapath: Datapath) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    // The near side uses the kernel, where a forger can overhear it.
    let (near, far) = ((&lab.a, Config::new(Datapath::Udp)), (&lab.b, Config::new(datapath)));
    let mut plan = TunnelPlan::new(binary(), &route, near, far).unwrap();
    plan.add_peer_line(r#"max_rate = "20Mbit/s""#);
    under_load(&mut Pair::planned(lab, route, plan), |Pair { lab, far, .. }, _| {
        let floods = [
            (Junk::Noise, Some("unknown_connection")),
            (Junk::Forgeries, Some("unauthentic")),
            (Junk::Hellos, Some("no_room")),
            (Junk::Requests, None),
        ];
        let resident = far.process.resident_memory().unwrap();
        for (junk, reason) in floods {
            let flood = Flood::prepare(lab, &route, junk).unwrap();
            let (mut sent, mut replies) = (0, 0);
            let has_replies = matches!(junk, Junk::Hellos | Junk::Requests);
            // A source reads its replies when its turn comes again.
            while sent < 20_000 {
                let flooded = flood.run(100_000, Duration::from_millis(100)).unwrap();
                assert!(flooded.amplification <= 1.0, "{junk:?}: {flooded:?}");
                (sent, replies) = (sent + flooded.sent, replies + flooded.replies);
            }
            assert_eq!(replies > 0, has_replies, "{junk:?}");
            reason.into_iter().for_each(|reason| await_drops(far, reason, 1000));
        }
        let growth = far.process.resident_memory().unwrap().saturating_sub(resident);
        assert!(growth < 16 * MIB, "it has grown by {growth} bytes");
        if datapath == Datapath::Xdp {
            await_counter(far, "xdp_dropped", 10_000);
        }
    });
}
