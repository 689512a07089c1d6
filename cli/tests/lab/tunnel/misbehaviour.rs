//! A peer that has a key but misbehaves hurts only its own tunnel.

use std::io::Write;
use std::net::{TcpListener, TcpStream};
use std::thread;

use longhaul_bench::load::MIB;
use longhaul_bench::{Config, Datapath, Family, Gateway, Key, Route, Site, TunnelPlan, wait_until};
use longhaul_fuzz::peer::{Ack, Control, Frame, Kind};

use super::rogue::Rogue;
use crate::support::{Pair, await_counter, await_drops, bare_lab, binary, cases};

const MEMORY: u64 = 64 * MIB;
/// For code, stacks and rings, and for the tables that the threat model lists.
const OVERHEAD: u64 = 64 * MIB;
const LANES: usize = 64;
/// Frames with a body of one byte that fit a packet.
const TINY_FRAMES: u64 = 80;
const OVERLOADED: u8 = 3;

/// Makes two tests of each, one for each datapath.
macro_rules! misbehaviours {
    ($($misbehave:ident),+ $(,)?) => {
        cases!(on_xdp: $($misbehave(super::$misbehave)),+);
        cases!(on_udp: $($misbehave(super::$misbehave)),+);
    };
}

misbehaviours!(
    false_acks_and_huge_ranges,
    endless_streams,
    endless_connections,
    tiny_fragments,
    ignored_credit,
    downloads_without_acks,
    endless_sessions,
);

/// What a misbehaviour has to work with.
struct Setup<'a> {
    rogue: Rogue,
    gateway: &'a Gateway,
    /// The rogue may reach it. Nothing is accepted or read unless the misbehaviour does so.
    target: TcpListener,
    /// Kept until the end.
    accepted: Vec<TcpStream>,
}

fn on_xdp(misbehave: fn(&mut Setup<'_>)) {
    only_its_own_tunnel_suffers(Datapath::Xdp, misbehave);
}

fn on_udp(misbehave: fn(&mut Setup<'_>)) {
    only_its_own_tunnel_suffers(Datapath::Udp, misbehave);
}

fn only_its_own_tunnel_suffers(datapath: Datapath, misbehave: fn(&mut Setup<'_>)) {
    let (lab, key) = (bare_lab(), Key::generate(binary()).unwrap());
    // Or the kernel would take what is meant to strain the gateway.
    lab.b.sysctl("net/ipv4/tcp_rmem", "4096 65536 65536").unwrap();
    lab.b.sysctl("net/ipv4/tcp_wmem", "4096 65536 65536").unwrap();
    let (route, config) =
        (Route::to(&lab.b, Family::V4), Config::new(datapath).gateway(&format!("memory = \"{MEMORY}B\"")));
    let target = lab.b.listen(route.shifted(1).target).unwrap();
    let mut plan = TunnelPlan::new(binary(), &route, (&lab.a, config.clone()), (&lab.b, config)).unwrap();
    let (public, allowed) = (&key.public, target.local_addr().unwrap());
    plan.far
        .peer_lines
        .push(format!("[[peer]]\nname = 'rogue'\npublic_key = '{public}'\nallow = ['{allowed}']"));
    let rogue = Rogue::new(&lab.a, &key, &plan.far);
    let pair = Pair::planned(lab, route, plan);
    let mut setup = Setup { rogue, gateway: &pair.far, target, accepted: Vec::new() };

    let old = pair.open_flow();
    thread::scope(|scope| {
        scope.spawn(|| old.exchange(MIB));
        misbehave(&mut setup);
    });
    // The rogue still holds all that it could get.
    old.exchange(MIB);
    pair.open_flow().exchange(2 * MIB);
    let resident = pair.far.process.peak_memory().unwrap();
    assert!(resident <= MEMORY + OVERHEAD, "{} MiB were resident", resident / MIB);
    assert_eq!(pair.near.status().unwrap().counters["flows_reset"], 0);
}

impl Setup<'_> {
    /// Opens the first `count` streams of a lane.
    fn open(&mut self, lane: usize, count: u64) {
        let target = self.target.local_addr().unwrap().to_string();
        let open = |index| Frame { kind: Kind::Open, stream: 2 * index, offset: 0, body: target.as_bytes() };
        (0..count).for_each(|index| self.rogue.send_frames(lane, [open(index)]));
    }

    /// Sends a packet in each lane, round after round, until nearly all are refused. They must be within `rounds`.
    fn send_until_refused(&mut self, rounds: u64, frames: impl Fn(u64) -> Vec<Frame<'static>>) {
        let mut refused = 0;
        for round in 0..rounds {
            let frames = frames(round);
            (0..LANES).for_each(|lane| self.rogue.send_frames(lane, frames.iter().copied()));
            if round % 16 == 15 {
                let before = std::mem::replace(&mut refused, self.gateway.status().unwrap().drops["no_room"]);
                if refused - before > 15 * LANES as u64 {
                    return;
                }
            }
        }
        panic!("the gateway takes it all");
    }

    /// Has the target send on `count` flows, until the gateway has taken `bytes` in all.
    fn serve(&mut self, count: usize, bytes: u64) {
        self.accepted.extend(self.target.incoming().take(count).map(Result::unwrap));
        self.accepted.iter().for_each(|stream| stream.set_nonblocking(true).unwrap());
        let has_taken = || {
            self.accepted.iter().for_each(|mut stream| _ = stream.write(&[7; 1 << 16]));
            let flows: Vec<serde_json::Value> = serde_json::from_str(&self.gateway.get("/v1/flows")?)?;
            let of_rogue = flows.iter().filter(|flow| flow["peer"] == "rogue");
            Ok(of_rogue.filter_map(|flow| flow["bytes_sent"].as_u64()).sum::<u64>() >= bytes)
        };
        wait_until("the gateway has read from the target", has_taken).unwrap();
    }
}

fn false_acks_and_huge_ranges(setup: &mut Setup<'_>) {
    const ROUNDS: u64 = 500;
    setup.rogue.connect(1);
    setup.open(0, 1);
    setup.serve(1, 1);
    for round in 0..ROUNDS {
        let next = setup.rogue.session(0).ack().next;
        let absurd = Ack {
            next,
            arrived: u64::MAX >> (round % 64),
            delay: u32::MAX,
            budget: u32::MAX,
            ..Ack::default()
        };
        for ack in [
            Ack { marked: (round as u32) << 30, rebuilt: (round as u32) << 30, ..absurd.clone() },
            Ack { next: next + (1 << 40), ..absurd.clone() },
            Ack { next: 0, span: u32::MAX, ranges: vec![[0, u32::MAX]; 64], ..absurd.clone() },
            Ack { ping: u64::MAX, ..absurd },
        ] {
            setup.rogue.send_control(0, Control::Ack, &ack.emit());
        }
        for number in [(1 << 22) - 2 * round, u64::MAX - round] {
            setup.rogue.send_control(0, Control::Skip, &number.to_be_bytes());
        }
    }
    await_drops(setup.gateway, "unexpected", 2 * ROUNDS);
    await_drops(setup.gateway, "no_room", ROUNDS / 2);
}

/// Their open frames never come, and the resets that they earn are never acknowledged.
fn endless_streams(setup: &mut Setup<'_>) {
    setup.rogue.connect(LANES);
    let frame = |index| Frame { kind: Kind::Data, stream: 2 * index, offset: 0, body: b"x" };
    setup.send_until_refused(256, |round| {
        (round * TINY_FRAMES..(round + 1) * TINY_FRAMES).map(frame).collect()
    });
    assert!(setup.rogue.resets.contains(&OVERLOADED));
}

fn endless_connections(setup: &mut Setup<'_>) {
    const DESCRIPTORS: u64 = 512;
    Site::HOST.run(&format!("prlimit --pid {} --nofile={DESCRIPTORS}", setup.gateway.process.id())).unwrap();
    setup.rogue.connect(1);
    setup.open(0, 2 * DESCRIPTORS);
    let is_refused = || {
        // The resets wait behind the accepts.
        let ack = setup.rogue.session(0).ack();
        setup.rogue.send_control(0, Control::Ack, &ack.emit());
        setup.rogue.confirm(0);
        Ok(!setup.rogue.resets.is_empty())
    };
    wait_until("a flow is reset", is_refused).unwrap();
    assert!(setup.rogue.resets.iter().all(|&reason| reason == OVERLOADED));
}

/// Single bytes, with a hole before each.
fn tiny_fragments(setup: &mut Setup<'_>) {
    setup.rogue.connect(LANES);
    (0..LANES).for_each(|lane| setup.open(lane, 1));
    let frame = |index| Frame { kind: Kind::Data, stream: 0, offset: 2 * index + 1, body: b"x" };
    setup.send_until_refused(128, |round| {
        (round * TINY_FRAMES..(round + 1) * TINY_FRAMES).map(frame).collect()
    });
}

fn ignored_credit(setup: &mut Setup<'_>) {
    const BODY: &[u8] = &[7; 1400];
    setup.rogue.connect(LANES);
    (0..LANES).for_each(|lane| setup.open(lane, 1));
    let frame = |round| Frame { kind: Kind::Data, stream: 0, offset: round * BODY.len() as u64, body: BODY };
    setup.send_until_refused(MEMORY / (LANES * BODY.len()) as u64, |round| vec![frame(round)]);
}

/// The flows would take more frames than there are.
fn downloads_without_acks(setup: &mut Setup<'_>) {
    const FLOWS: usize = 400;
    setup.rogue.connect(1);
    setup.open(0, FLOWS as u64);
    setup.serve(FLOWS, MEMORY / 8);
}

/// Each leaves flows behind.
fn endless_sessions(setup: &mut Setup<'_>) {
    const SESSIONS: u64 = 50;
    const FLOWS: u64 = 2;
    for _ in 0..SESSIONS {
        setup.rogue.connect(1);
        setup.open(0, FLOWS);
        setup.rogue.confirm(0);
    }
    await_counter(setup.gateway, "flows_reset", (SESSIONS - 1) * FLOWS);
}
