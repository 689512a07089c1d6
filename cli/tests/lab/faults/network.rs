//! Links, routes, neighbours, addresses and interfaces that change.

use std::net::{Ipv4Addr, SocketAddr};

use longhaul_bench::{
    Config, Datapath, Family, INTERFACE, Route, Signal, Site, TunnelPlan, require_root, wait_until,
};

use super::{Load, SLOW, slow_pair, under_load};
use crate::support::{Pair, await_log, bare_lab, binary, mode, on_both_datapaths};

fn ip(site: &Site, arguments: &str) {
    site.run(&format!("ip {arguments}")).unwrap();
}

/// Under XDP, waits for a round in which the site's kernel sees none of the tunnel's packets.
#[track_caller]
fn await_fast_path(site: &Site, datapath: Datapath, load: &Load) {
    let is_bypassed = || {
        let before = site.udp_counters()?;
        load.await_progress();
        Ok(site.udp_counters()? == before)
    };
    if datapath == Datapath::Xdp {
        wait_until("AF_XDP has the packets again", is_bypassed).unwrap();
    }
}

on_both_datapaths!(the_link_goes_down_and_up);
fn the_link_goes_down_and_up(datapath: Datapath) {
    under_load(&mut slow_pair(bare_lab(), datapath, |_| ()), |Pair { lab, near, .. }, load| {
        ip(&lab.a, &format!("link set {INTERFACE} down"));
        near.wait_for_peer("stalled").unwrap();
        ip(&lab.a, &format!("link set {INTERFACE} up"));
        await_fast_path(&lab.a, datapath, load);
    });
}

on_both_datapaths!(the_interface_is_deleted_and_made_again);
fn the_interface_is_deleted_and_made_again(datapath: Datapath) {
    under_load(&mut slow_pair(bare_lab(), datapath, |_| ()), |Pair { lab, near, far, .. }, load| {
        let mode_before = mode(far);
        lab.unplug().unwrap();
        near.wait_for_peer("stalled").unwrap();
        wait_until("the status tells the truth", || Ok(mode(far) == "udp")).unwrap();
        lab.plug().unwrap();
        [&lab.a, &lab.b].into_iter().for_each(|site| await_fast_path(site, datapath, load));
        assert_eq!(mode(far), mode_before);
    });
}

#[test]
fn an_interface_that_comes_back_unfit_for_xdp_is_served_by_the_kernel() {
    require_root!();
    under_load(&mut slow_pair(bare_lab(), Datapath::Xdp, |_| ()), |Pair { lab, far, .. }, load| {
        lab.unplug().unwrap();
        ip(&lab.a, &format!("link add {INTERFACE} up type veth peer lower netns {}", far.process.id()));
        lab.b.sysctl("net/ipv4/conf/lower/arp_ignore", "1").unwrap();
        ip(&lab.b, "link set lower up");
        ip(&lab.b, &format!("link add {INTERFACE} up link lower type macvlan"));
        [&lab.a, &lab.b].into_iter().for_each(|site| site.assign_addresses(INTERFACE).unwrap());
        await_log(far, "no native XDP");
        load.await_progress();
        assert_eq!(mode(far), "udp");

        lab.unplug().unwrap();
        lab.plug().unwrap();
        wait_until("XDP resumes", || Ok(mode(far) == "xdp-copy")).unwrap();
    });
}

#[test]
fn an_interface_that_leaves_for_another_namespace_takes_no_program_along() {
    require_root!();
    under_load(&mut slow_pair(bare_lab(), Datapath::Xdp, |_| ()), |Pair { lab, near, far, .. }, load| {
        ip(&lab.b, &format!("link set {INTERFACE} netns {} name away", near.process.id()));
        wait_until("the program has gone", || Ok(!lab.a.run("ip link show away")?.contains("prog/xdp")))
            .unwrap();
        ip(&lab.a, &format!("link set away netns {} name {INTERFACE} up", far.process.id()));
        lab.b.assign_addresses(INTERFACE).unwrap();
        await_fast_path(&lab.b, Datapath::Xdp, load);
    });
}

#[test]
fn an_interface_that_is_replaced_unseen_by_one_with_its_index_gets_xdp_again() {
    require_root!();
    under_load(&mut slow_pair(bare_lab(), Datapath::Xdp, |_| ()), |Pair { lab, near, far, .. }, load| {
        let index = lab.b.run(&format!("ip -oneline link show {INTERFACE}")).unwrap();
        let (index, _) = index.split_once(':').unwrap();
        far.process.signal(Signal::SIGSTOP).unwrap();
        lab.unplug().unwrap();
        let far_end = format!("{INTERFACE} index {index} up");
        ip(&lab.b, &format!("link add {far_end} type veth peer {INTERFACE} netns {}", near.process.id()));
        ip(&lab.a, &format!("link set {INTERFACE} up"));
        [&lab.a, &lab.b].into_iter().for_each(|site| site.assign_addresses(INTERFACE).unwrap());
        far.process.signal(Signal::SIGCONT).unwrap();
        await_fast_path(&lab.b, Datapath::Xdp, load);
    });
}

on_both_datapaths!(the_route_moves_to_another_interface_and_back);
fn the_route_moves_to_another_interface_and_back(datapath: Datapath) {
    under_load(&mut slow_pair(bare_lab(), datapath, |_| ()), |Pair { lab, far, .. }, load| {
        ip(&lab.a, &format!("link add spare type veth peer spare netns {}", far.process.id()));
        for (site, other) in [(&lab.a, &lab.b), (&lab.b, &lab.a)] {
            site.sysctl("net/ipv4/conf/all/rp_filter", "0").unwrap();
            ip(site, "link set spare up");
            ip(site, &format!("route add {} dev spare", other.ip(Family::V4)));
        }
        let follows_the_route = || {
            let before = lab.b.udp_counters()?;
            load.await_progress();
            let after = lab.b.udp_counters()?;
            Ok(after.sent > before.sent && after.received > before.received)
        };
        wait_until("the packets take the spare interface", follows_the_route).unwrap();
        ip(&lab.a, "link delete spare");
        await_fast_path(&lab.a, datapath, load);
    });
}

on_both_datapaths!(the_next_hop_changes);
fn the_next_hop_changes(datapath: Datapath) {
    let lab = bare_lab();
    let route = Route { crossing: ([203, 0, 113, 1], 9100).into(), ..Route::to(&lab.b, Family::V4) };
    ip(&lab.b, "address add 203.0.113.1 dev lo");
    ip(&lab.a, "route add 203.0.113.1 via 192.0.2.2");
    // Unlike AF_XDP, the far kernel takes only frames that are addressed to it.
    let (near, far) = ((&lab.a, Config::new(datapath)), (&lab.b, Config::new(Datapath::Udp)));
    let mut plan = TunnelPlan::new(binary(), &route, near, far).unwrap();
    plan.add_peer_line(SLOW);
    under_load(&mut Pair::planned(lab, route, plan), |Pair { lab, .. }, load| {
        ip(&lab.b, &format!("address add 192.0.2.3/24 dev {INTERFACE}"));
        lab.b.sysctl("net/ipv4/conf/all/promote_secondaries", "1").unwrap();
        ip(&lab.b, &format!("address delete 192.0.2.2/24 dev {INTERFACE}"));
        ip(&lab.b, &format!("link set {INTERFACE} address 02:00:00:00:00:03"));
        ip(&lab.a, "route replace 203.0.113.1 via 192.0.2.3");
        await_fast_path(&lab.a, datapath, load);

        // The same router fails over to other hardware, and says so.
        lab.b.sysctl("net/ipv4/conf/all/arp_notify", "1").unwrap();
        ip(&lab.b, &format!("link set {INTERFACE} address 02:00:00:00:00:04"));
        await_fast_path(&lab.a, datapath, load);
    });
}

on_both_datapaths!(the_diallers_address_changes);
fn the_diallers_address_changes(datapath: Datapath) {
    let any_address = |plan: &mut TunnelPlan| plan.near.listen.set_ip(Ipv4Addr::UNSPECIFIED.into());
    under_load(&mut slow_pair(bare_lab(), datapath, any_address), |Pair { lab, far, .. }, load| {
        ip(&lab.a, &format!("address delete 192.0.2.1/24 dev {INTERFACE}"));
        ip(&lab.a, &format!("address add 192.0.2.9/24 dev {INTERFACE}"));
        load.await_progress();
        await_fast_path(&lab.a, datapath, load);
        assert_eq!(far.peer().unwrap().address.as_ref().map(SocketAddr::ip), Some([192, 0, 2, 9].into()));
    });
}
