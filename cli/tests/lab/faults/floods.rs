//! Floods at the tunnel port.

use std::time::Duration;

use longhaul_bench::load::{Flood, Junk, MIB};
use longhaul_bench::{Config, Datapath, Family, Route, TunnelPlan, wait_until};

use super::{SLOW, under_load};
use crate::support::{Pair, await_counter, bare_lab, binary, on_both_datapaths};

on_both_datapaths!(floods_cost_no_data_and_no_memory_and_are_not_amplified);
fn floods_cost_no_data_and_no_memory_and_are_not_amplified(datapath: Datapath) {
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    // The near side uses the kernel, where a forger can overhear it.
    let (near, far) = ((&lab.a, Config::new(Datapath::Udp)), (&lab.b, Config::new(datapath)));
    let mut plan = TunnelPlan::new(binary(), &route, near, far).unwrap();
    plan.add_peer_line(SLOW);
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
            let earns_replies = matches!(junk, Junk::Hellos | Junk::Requests);
            let drops = || reason.map(|reason| far.status().unwrap().drops[reason]);
            let (before, mut sent, mut replies) = (drops(), 0, 0);
            // A busy gateway may never see some of it, and a source reads its replies only when its turn comes again.
            let has_been_felt = || {
                let flooded = flood.run(100_000, Duration::from_millis(100))?;
                assert!(
                    flooded.amplification <= 1.0 && (earns_replies || flooded.replies == 0),
                    "{junk:?}: {flooded:?}"
                );
                (sent, replies) = (sent + flooded.sent, replies + flooded.replies);
                Ok(sent >= 20_000
                    && (replies > 0) == earns_replies
                    && drops() >= before.map(|count| count + 1000))
            };
            wait_until(&format!("{junk:?} have reached the gateway"), has_been_felt).unwrap();
        }
        let growth = far.process.resident_memory().unwrap().saturating_sub(resident);
        assert!(growth < 16 * MIB, "it has grown by {growth} bytes");
        if datapath == Datapath::Xdp {
            await_counter(far, "xdp_dropped", 10_000);
        }
    });
}
