//! Tunnels between gateways with several workers, on interfaces with several queues.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use longhaul_bench::load::MIB;
use longhaul_bench::{
    Config, Datapath, Direction, Family, Gateway, INTERFACE, Lab, Route, Signal, TunnelPlan, wait_until,
};

use crate::support::{Flow, Pair, Via, assert_reset, bare_lab, binary, cases, on_both_datapaths, short_path};

fn start(datapaths: [Datapath; 2], queues: usize, cores: [&str; 2]) -> (Pair, Vec<Flow>) {
    start_in(Lab::builder().queues(queues).build().unwrap(), datapaths, cores)
}

fn start_in(lab: Lab, datapaths: [Datapath; 2], cores: [&str; 2]) -> (Pair, Vec<Flow>) {
    let [near, far] =
        [0, 1].map(|side| Config::new(datapaths[side]).gateway(&format!("cores = [{}]", cores[side])));
    let pair = Pair::configured(Via::Tunnel, lab, Family::V4, near, far);
    for gateway in pair.gateways() {
        wait_until("both lanes are up", || Ok(gateway.peer()?.lanes == 2)).unwrap();
    }
    let flows = (0..4).map(|_| pair.open_flow()).collect();
    (pair, flows)
}

fn exchange_on_all(flows: &[Flow]) {
    thread::scope(|scope| {
        for (flow, length) in flows.iter().zip((MIB..).step_by(2)) {
            scope.spawn(move || flow.exchange(length));
        }
    });
}

/// Keeps the flows busy until hardly a packet needs handing over.
fn await_placement(pair: &Pair, flows: &[Flow]) {
    let handed_over =
        || pair.gateways().map(|gateway: &Gateway| gateway.status().unwrap().counters["packets_handed_over"]);
    wait_until("packets reach their workers directly", || {
        let before = handed_over();
        exchange_on_all(flows);
        Ok(handed_over() == before)
    })
    .unwrap();
}

/// The recipient's socket ID, which tells the lanes apart, and the payload's length, if `frame` is a tunnel's data
/// packet over IPv4.
fn parse_data_packet(frame: &[u8]) -> Option<(u32, u64)> {
    const IPV4: [u8; 2] = [0x08, 0x00];
    const UDP: u8 = 17;
    const CONTROL_BIT: u8 = 0x80;
    let (ethernet, rest) = frame.split_first_chunk::<14>()?;
    let (ip, rest) = rest.split_first_chunk::<20>()?;
    let (_udp, rest) = rest.split_first_chunk::<8>()?;
    let (header, payload) = rest.split_first_chunk::<16>()?;
    if !ethernet.ends_with(&IPV4) || ip[9] != UDP || header[0] & CONTROL_BIT != 0 {
        return None;
    }
    Some((u32::from_be_bytes(*header.last_chunk()?), payload.len() as u64))
}

/// From now on, adds up the bytes of data that each lane sends in `direction`.
fn count_bytes_by_lane(lab: &Lab, direction: Direction) -> Arc<Mutex<BTreeMap<u32, u64>>> {
    let totals = Arc::new(Mutex::new(BTreeMap::new()));
    let shared = totals.clone();
    lab.link().tap(direction, move |frame| {
        if let Some((socket_id, length)) = parse_data_packet(frame) {
            *shared.lock().unwrap().entry(socket_id).or_default() += length;
        }
    });
    totals
}

cases!(any_mix_of_queues_and_workers_carries_flows_on_every_lane:
    more_workers_than_queues(Datapath::Xdp, 1, ["0, 1", "0, 1"]),
    more_queues_and_fewer_workers_near(Datapath::Xdp, 3, ["0", "0, 1"]),
    fewer_workers_far(Datapath::Xdp, 2, ["0, 1", "1"]),
    udp_with_fewer_workers_near(Datapath::Udp, 1, ["0", "0, 1"]),
);
fn any_mix_of_queues_and_workers_carries_flows_on_every_lane(
    datapath: Datapath,
    queues: usize,
    cores: [&str; 2],
) {
    let (pair, flows) = start([datapath; 2], queues, cores);
    exchange_on_all(&flows);
    assert_eq!(pair.gateways().map(|gateway| gateway.status().unwrap().flows_open), [4, 4]);
    drop((flows, pair));

    // On a bare pair the sender chose each packet's queue. Here a hash does, and the packets can be seen.
    let lab = Lab::builder().queues(queues).link(short_path()).build().unwrap();
    let counts = [Direction::AToB, Direction::BToA].map(|direction| count_bytes_by_lane(&lab, direction));
    let (_pair, flows) = start_in(lab, [datapath; 2], cores);
    exchange_on_all(&flows);
    for totals in counts {
        let totals = totals.lock().unwrap().clone();
        let busy_lanes = totals.values().filter(|&&bytes| bytes >= MIB).count();
        assert_eq!(busy_lanes, 2, "each lane should carry at least one flow's bytes: {totals:?}");
    }
}

#[test]
fn lanes_follow_a_peer_whose_number_of_workers_changes() {
    longhaul_bench::require_root!();
    let (mut pair, _flows) = start([Datapath::Udp; 2], 1, ["0", "0, 1"]);
    let wide = pair.plan.as_ref().unwrap().far.config();
    for (config, lanes) in [(wide.clone().replace("0, 1", "0"), 1), (wide, 2)] {
        pair.far.rewrite(&config).unwrap();
        pair.far.restart().unwrap();
        for gateway in pair.gateways().into_iter().rev() {
            wait_until("the lanes match the workers", || Ok(gateway.peer()?.lanes == lanes)).unwrap();
        }
        pair.open_flow().exchange(MIB);
    }
}

#[test]
fn lanes_find_ports_that_reach_the_right_sockets() {
    longhaul_bench::require_root!();
    let (pair, flows) = start([Datapath::Udp; 2], 1, ["0, 1", "0, 1"]);
    await_placement(&pair, &flows);
}

/// veth receives on the queue with the number of the one that sent. The kernel's sockets choose that by a hash.
#[test]
fn lanes_find_the_right_queues_and_again_when_the_hash_moves() {
    longhaul_bench::require_root!();
    let (pair, flows) = start([Datapath::Udp, Datapath::Xdp], 4, ["0, 1", "0, 1"]);
    await_placement(&pair, &flows);
    pair.lab.a.run(&format!("ethtool --set-channels {INTERFACE} tx 3")).unwrap();
    await_placement(&pair, &flows);
}

#[test]
fn lanes_stay_on_the_tunnel_port_when_a_firewall_admits_no_other() {
    longhaul_bench::require_root!();
    let (pair, flows) = start([Datapath::Udp; 2], 1, ["0, 1", "0, 1"]);
    let admitted = pair.far.peer().unwrap().address.unwrap().port();
    let chain = format!(
        "chain input {{ type filter hook input priority 0 ; udp sport != {admitted} counter drop ; }} ;"
    );
    pair.lab.b.run(&format!("nft table inet lab {{ {chain} }}")).unwrap();
    wait_until("other ports have been tried", || {
        exchange_on_all(&flows);
        Ok(!pair.lab.b.run("nft list ruleset")?.contains("packets 0 "))
    })
    .unwrap();
    exchange_on_all(&flows);
    assert_eq!(pair.near.peer().unwrap().lanes, 2);
}

on_both_datapaths!(workers_that_never_sleep_carry_flows_and_keep_their_timers);
fn workers_that_never_sleep_carry_flows_and_keep_their_timers(datapath: Datapath) {
    const OUTAGE_TIMEOUT: Duration = Duration::from_secs(5);
    let lab = bare_lab();
    let route = Route::to(&lab.b, Family::V4);
    let (near, far) = (Config::new(datapath).gateway("busy_poll = true"), Config::new(datapath));
    let mut plan = TunnelPlan::new(binary(), &route, (&lab.a, near), (&lab.b, far)).unwrap();
    plan.near.peer_lines.push(format!("outage_timeout = '{OUTAGE_TIMEOUT:?}'"));
    let mut pair = Pair::planned(lab, route, plan);
    let flow = pair.open_flow();
    let peer_heard_since = Instant::now();
    flow.exchange(MIB);

    // No packet and no API request reaches the spinning worker now, so only its own timer can end the flow.
    pair.far.process.signal(Signal::SIGSTOP).unwrap();
    assert_reset(&flow.client);
    assert!(peer_heard_since.elapsed() >= OUTAGE_TIMEOUT, "the timer fired early");

    pair.far.process.signal(Signal::SIGCONT).unwrap();
    pair.near.wait_for_peer("up").unwrap();
    pair.open_flow().exchange(MIB);
}
