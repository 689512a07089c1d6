//! Paths that carry ECN, and paths that drop or mangle it.

use longhaul_bench::load::MIB;
use longhaul_bench::{Conditions, Datapath, Direction, EcnFault, Family, wait_until};

use crate::support::{Flow, Pair, Via, await_log, cases, emulated_lab, session, short_path};

/// Keeps `flow` busy until both gateways are in `state`.
#[track_caller]
fn await_ecn(pair: &Pair, flow: &Flow, state: &str) {
    wait_until(&format!("ECN is {state}"), || {
        flow.exchange(MIB / 4);
        Ok(pair.gateways().iter().all(|gateway| session(gateway).rest["ecn"] == state))
    })
    .unwrap();
}

cases!(a_firewall_that_drops_ecn_does_not_keep_the_tunnel_down:
    xdp(Datapath::Xdp, Family::V4),
    udp(Datapath::Udp, Family::V6),
);
fn a_firewall_that_drops_ecn_does_not_keep_the_tunnel_down(datapath: Datapath, family: Family) {
    let lab = emulated_lab(Conditions { ecn_fault: Some(EcnFault::Drop), ..short_path() });
    let pair = Pair::across(Via::Tunnel, lab, family, datapath);
    await_ecn(&pair, &pair.open_flow(), "failed");
    for gateway in pair.gateways() {
        await_log(gateway, "sending without ECN: the path drops");
    }
    assert!(pair.lab.link().counters(Direction::AToB).filtered > 0);
}

cases!(ecn_is_used_until_the_path_goes_wrong:
    xdp_dropped(Datapath::Xdp, Family::V6, EcnFault::Drop, "drops"),
    udp_cleared(Datapath::Udp, Family::V4, EcnFault::Overwrite(0), "clears"),
);
fn ecn_is_used_until_the_path_goes_wrong(datapath: Datapath, family: Family, fault: EcnFault, word: &str) {
    let pair = Pair::across(Via::Tunnel, emulated_lab(short_path()), family, datapath);
    let flow = pair.open_flow();
    await_ecn(&pair, &flow, "capable");
    pair.lab.link().change(|link| link.ecn_fault = Some(fault));
    await_ecn(&pair, &flow, "failed");
    assert!(session(&pair.near).rest["ecn_problem"].as_str().unwrap().contains(word));
}
