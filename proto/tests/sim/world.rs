//! Gateways with tunnels, on the two sides of one simulated path.

use std::net::SocketAddr;
use std::time::Duration;

use longhaul_proto::congestion::{Choice, SharedRate};
use longhaul_proto::tunnel::{
    Class, Config, Endpoint, Event, Lane, LaneId, LaneState, PeerId, PublicKey, Rejection, Router, Shard,
    Statistics, StreamId, requested_lane,
};
use longhaul_proto::wire::{SocketId, destination};
use longhaul_proto::{Arrival, Ending, Failure, Instant, PacketSink, Path, earliest};

use crate::app::App;
use crate::link::{Bytes, Link, Shape, ms};

/// The sites of the first tunnel. Even sites are on one side of the path, and each is the peer of the next.
pub(crate) const A: usize = 0;
pub(crate) const B: usize = 1;
pub(crate) const MIB: usize = 1 << 20;

pub(crate) fn public_key(site: usize) -> PublicKey {
    Endpoint::<Bytes>::new(&[site as u8 + 1; 32], Shard::SOLE, 0, [0; 32]).public_key()
}

pub(crate) struct Site {
    /// One for each worker, unless the site is another's guest.
    endpoints: Vec<Endpoint<Bytes>>,
    /// The site whose gateway has this end of the tunnel, and the peer's name there.
    host: usize,
    peer: PeerId,
    pub(crate) workers: usize,
    pub(crate) congestion: Choice,
    pub(crate) config: Config,
    /// The receive budget of each worker.
    pub(crate) budget: usize,
    /// The frames that each worker has for data to send to the peer, if they are limited.
    pub(crate) frames: Option<usize>,
    /// The flows that have found none left, the longest waiting first.
    starved: Vec<usize>,
    pub(crate) address: SocketAddr,
    /// What the other side sees instead of `address`.
    pub(crate) nat: Option<SocketAddr>,
    pub(crate) is_running: bool,
    /// All but those about streams.
    pub(crate) events: Vec<(Instant, Event)>,
    pub(crate) rejections: Vec<Rejection>,
}

/// The endpoint that has one of a site's lanes, and the lane's name there.
fn locate(sites: &mut [Site], site: usize, lane: usize) -> (&mut Endpoint<Bytes>, LaneId) {
    let Site { host, peer, .. } = sites[site];
    let workers = sites[host].endpoints.len();
    (&mut sites[host].endpoints[lane % workers], LaneId { peer, index: lane / workers })
}

fn lane_of(sites: &mut [Site], site: usize, lane: usize) -> &mut Lane<Bytes> {
    let (endpoint, id) = locate(sites, site, lane);
    endpoint.lane(id)
}

/// The frames that are free in a lane's worker, if they are limited.
fn spare_frames(sites: &mut [Site], site: usize, lane: usize) -> Option<usize> {
    let frames = sites[site].frames?;
    let (endpoint, LaneId { peer, .. }) = locate(sites, site, lane);
    Some(frames - endpoint.lanes(peer).map(|id| endpoint.lane(id).buffers()).sum::<usize>().min(frames))
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Role {
    Plain,
    /// The opener makes one call after another of this size, and the other end answers each in kind.
    Calls(usize),
}

pub(crate) struct Flow {
    /// The opener's, then the target's.
    pub(crate) apps: [App; 2],
    pub(crate) opener: usize,
    pub(crate) role: Role,
    /// How long each call took.
    pub(crate) latencies: Vec<Duration>,
    /// Answers the open with this.
    pub(crate) refusal: Option<Failure>,
    asked_at: Instant,
    lane: usize,
    streams: [Option<StreamId>; 2],
}

impl Flow {
    pub(crate) fn endings(&self) -> [Option<Ending>; 2] {
        self.apps.each_ref().map(|app| app.ending)
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.endings() == [Some(Ending::Finished); 2]
            && (0..2).all(|end| self.apps[end].read == self.apps[1 - end].to_write)
    }
}

pub(crate) struct World {
    pub(crate) now: Instant,
    pub(crate) sites: Vec<Site>,
    /// Indexed by the parity of the site that sends into it.
    pub(crate) links: [Link; 2],
    pub(crate) flows: Vec<Flow>,
    boots: u64,
}

struct Wire<'a> {
    link: &'a mut Link,
    now: Instant,
    nat: Option<SocketAddr>,
}

impl Router<Bytes> for Wire<'_> {
    fn sink(&mut self, path: Path) -> impl PacketSink<Bytes> {
        self.link.sink(self.now, Path { local: self.nat.unwrap_or(path.local), ..path })
    }

    fn mtu(&mut self, _: Path) -> usize {
        1500
    }
}

impl World {
    /// One tunnel that `A` will dial, with nothing sent yet.
    pub(crate) fn unstarted(shape: Shape, seed: u64) -> Self {
        let links = [Link::new(shape, seed), Link::new(shape, !seed)];
        let mut world = Self { now: Instant::ZERO, sites: Vec::new(), links, flows: Vec::new(), boots: seed };
        world.add_tunnel();
        world
    }

    /// One tunnel, up.
    pub(crate) fn new(shape: Shape) -> Self {
        Self::configured(shape, 0, |_| ())
    }

    pub(crate) fn configured(shape: Shape, seed: u64, configure: impl Fn(&mut Site)) -> Self {
        let mut world = Self::unstarted(shape, seed);
        for site in [A, B] {
            configure(&mut world.sites[site]);
            world.boot(site);
        }
        world.await_tunnel(A);
        world
    }

    pub(crate) fn await_tunnel(&mut self, site: usize) -> Duration {
        let is_up =
            |world: &mut Self| [site, site ^ 1].iter().all(|&site| world.state(site) == LaneState::Up);
        self.run_until(ms(120_000), is_up).expect("the tunnel should come up")
    }

    /// Returns the site that dials.
    pub(crate) fn add_tunnel(&mut self) -> usize {
        let first = self.sites.len();
        for site in [first, first + 1] {
            self.sites.push(Site {
                endpoints: Vec::new(),
                host: site,
                peer: PeerId(0),
                workers: 1,
                congestion: Choice::default(),
                config: Config { dials: site == first, ..Config::new(public_key(site ^ 1)) },
                budget: 224 * MIB,
                frames: None,
                starved: Vec::new(),
                address: ([192, 0, 2, site as u8 + 1], 9000).into(),
                nat: None,
                is_running: false,
                events: Vec::new(),
                rejections: Vec::new(),
            });
            self.boot(site);
        }
        first
    }

    /// Gives the running gateway at `A` another peer, which has `workers`. Returns the site that is `A`'s end.
    pub(crate) fn add_peer(&mut self, workers: usize) -> usize {
        let guest = self.add_tunnel();
        let far = &mut self.sites[guest ^ 1];
        (far.workers, far.config.public_key) = (workers, public_key(A));
        self.boot(guest ^ 1);
        let (config, rate) = (self.sites[guest].config, SharedRate::new(self.sites[guest].congestion));
        for worker in 0..self.sites[A].workers {
            self.sites[guest].peer = self.sites[A].endpoints[worker].add(config, rate.clone());
        }
        self.sites[guest].host = A;
        self.sites[guest].endpoints.clear();
        guest
    }

    /// Starts a site afresh from its configuration, as after a kill.
    pub(crate) fn boot(&mut self, index: usize) {
        self.cut_flows(index, None);
        self.boots = self.boots.wrapping_add(1);
        let site = &mut self.sites[index];
        let (rate, workers) = (SharedRate::new(site.congestion), site.workers);
        let start = |worker: usize| {
            let seed =
                [(self.boots ^ (worker as u64) << 56).to_le_bytes(); 4].as_flattened().try_into().unwrap();
            let mut endpoint =
                Endpoint::new(&[index as u8 + 1; 32], Shard { worker, workers }, site.budget, seed);
            endpoint.add(site.config, rate.clone());
            endpoint
        };
        (site.endpoints, site.is_running) = ((0..workers).map(start).collect(), true);
    }

    /// Its first lane, which in most tests is the only one.
    pub(crate) fn tunnel(&mut self, site: usize) -> &mut Lane<Bytes> {
        lane_of(&mut self.sites, site, 0)
    }

    pub(crate) fn lane(&mut self, site: usize, lane: usize) -> &mut Lane<Bytes> {
        lane_of(&mut self.sites, site, lane)
    }

    pub(crate) fn lanes(&self, site: usize) -> Vec<usize> {
        let Site { host, peer, .. } = self.sites[site];
        let endpoints = &self.sites[host].endpoints;
        let of_worker = |worker: usize| {
            let shard = Shard { worker, workers: endpoints.len() };
            endpoints[worker].lanes(peer).map(move |id| shard.lane_number(id.index))
        };
        (0..endpoints.len()).flat_map(of_worker).collect()
    }

    pub(crate) fn lane_states(&mut self, site: usize) -> Vec<LaneState> {
        let now = self.now;
        self.lanes(site).into_iter().map(|lane| self.lane(site, lane).state(now)).collect()
    }

    pub(crate) fn has_session(&mut self, site: usize, lane: usize) -> bool {
        self.lanes(site).contains(&lane) && self.lane(site, lane).path().is_some()
    }

    /// Changes the receive budget of a running gateway's workers.
    pub(crate) fn set_budget(&mut self, host: usize, bytes: usize) {
        for endpoint in &mut self.sites[host].endpoints {
            endpoint.set_budget(bytes);
        }
    }

    /// Whether no stream and no data is left anywhere.
    pub(crate) fn is_tidy(&mut self) -> bool {
        let is_tidy = |lane: &mut Lane<Bytes>| lane.is_idle() && lane.held() + lane.buffers() == 0;
        (0..self.sites.len())
            .all(|site| self.lanes(site).into_iter().all(|lane| is_tidy(self.lane(site, lane))))
    }

    pub(crate) fn state(&mut self, site: usize) -> LaneState {
        let now = self.now;
        self.tunnel(site).state(now)
    }

    pub(crate) fn statistics(&mut self, site: usize) -> Statistics {
        self.tunnel(site).statistics().expect("a session")
    }

    pub(crate) fn count(&self, site: usize, event: &Event) -> usize {
        self.sites[site].events.iter().filter(|(_, logged)| logged == event).count()
    }

    pub(crate) fn reshape(&mut self, change: impl Fn(&mut Shape)) {
        self.links.iter_mut().for_each(|link| change(&mut link.shape));
    }

    pub(crate) fn close(&mut self, site: usize) {
        let mut wire = Wire { link: &mut self.links[site % 2], now: self.now, nat: self.sites[site].nat };
        lane_of(&mut self.sites, site, 0).close(&mut wire);
        self.sites[site].is_running = false;
    }

    /// Returns the flow's index.
    pub(crate) fn open(&mut self, opener: usize, apps: [App; 2]) -> usize {
        self.open_on(0, opener, apps)
    }

    pub(crate) fn open_on(&mut self, lane: usize, opener: usize, apps: [App; 2]) -> usize {
        self.open_as(&Class::default(), lane, opener, apps)
    }

    pub(crate) fn open_as(&mut self, class: &Class, lane: usize, opener: usize, mut apps: [App; 2]) -> usize {
        let index = self.flows.len();
        apps.iter_mut().for_each(|app| app.salt = index * 7919);
        let stream =
            lane_of(&mut self.sites, opener, lane).open(&index.to_string(), class, 0, index).unwrap();
        let (role, asked_at) = (Role::Plain, self.now);
        self.flows.push(Flow {
            apps,
            opener,
            role,
            latencies: Vec::new(),
            refusal: None,
            asked_at,
            lane,
            streams: [Some(stream), None],
        });
        self.poke(index);
        index
    }

    pub(crate) fn open_bulk(&mut self, opener: usize) -> usize {
        self.open(opener, [App::open(usize::MAX), App::open(0)])
    }

    pub(crate) fn open_calls(&mut self, size: usize) -> usize {
        let flow = self.open(A, [App::open(size), App::open(0)]);
        self.flows[flow].role = Role::Calls(size);
        flow
    }

    /// Lets both applications act, after a test has changed them.
    pub(crate) fn poke(&mut self, flow: usize) {
        [0, 1].into_iter().for_each(|end| self.serve(flow, end));
    }

    pub(crate) fn set_class(&mut self, flow: usize, end: usize, class: &Class) {
        let Flow { opener, lane, streams, .. } = self.flows[flow];
        self.lane(opener ^ end, lane).set_class(streams[end].expect("an open stream"), class);
    }

    pub(crate) fn reset(&mut self, index: usize, end: usize) {
        let flow = &mut self.flows[index];
        if let Some(id) = flow.streams[end].take() {
            lane_of(&mut self.sites, flow.opener ^ end, flow.lane).release(id, Some(Failure::Reset));
        }
    }

    fn serve(&mut self, index: usize, end: usize) {
        let flow = &mut self.flows[index];
        let Some(id) = flow.streams[end] else { return };
        let site = flow.opener ^ end;
        flow.apps[end].spare_frames = spare_frames(&mut self.sites, site, flow.lane).unwrap_or(usize::MAX);
        let tunnel = lane_of(&mut self.sites, site, flow.lane);
        let (app, mut stream) =
            (&mut flow.apps[end], tunnel.stream(id).expect("the stream was not released"));
        app.run(&mut stream);
        if let Role::Calls(size) = flow.role {
            if end == 1 {
                app.to_write = app.read / size * size;
            } else if app.read == app.to_write {
                flow.latencies.push(self.now - std::mem::replace(&mut flow.asked_at, self.now));
                app.to_write += size;
            }
            app.run(&mut stream);
        }
        match app.ending {
            Some(Ending::Cut(failure)) => tunnel.release(id, Some(failure)),
            Some(Ending::Finished) if app.finishes && app.written == app.to_write => tunnel.release(id, None),
            _ => {
                let is_starved = app.spare_frames == 0 && app.written < app.to_write;
                if is_starved && !self.sites[site].starved.contains(&index) {
                    self.sites[site].starved.push(index);
                }
                return;
            }
        }
        flow.streams[end] = None;
    }

    /// Serves the flows that wait for frames. Those that get some go to the back.
    fn feed(&mut self, site: usize) {
        for flow in self.sites[site].starved.clone() {
            if spare_frames(&mut self.sites, site, self.flows[flow].lane) != Some(0) {
                self.sites[site].starved.retain(|&other| other != flow);
                self.serve(flow, self.flows[flow].opener ^ site);
            }
        }
    }

    fn cut_flows(&mut self, site: usize, lane: Option<usize>) {
        let is_affected =
            |flow: &&mut Flow| flow.opener / 2 == site / 2 && lane.is_none_or(|lane| lane == flow.lane);
        for flow in self.flows.iter_mut().filter(is_affected) {
            let end = flow.opener ^ site;
            if flow.streams[end].take().is_some() {
                flow.apps[end].ending = Some(Ending::Cut(Failure::TimedOut));
            }
        }
    }

    /// Hands a datagram to whoever has its destination.
    pub(crate) fn deliver(&mut self, mut arrival: Arrival<Bytes>) {
        let is_addressed =
            |site: &Site| site.is_running && site.nat.unwrap_or(site.address) == arrival.path.local;
        let Some(index) = self.sites.iter().position(is_addressed) else { return };
        let site = &mut self.sites[index];
        arrival.path.local = site.address;
        let mut wire = Wire { link: &mut self.links[index % 2], now: self.now, nat: site.nat };
        let worker = match destination(&arrival.datagram) {
            Ok(SocketId::LISTENER) | Err(_) => requested_lane(&arrival.datagram),
            Ok(id) => id.shard(),
        };
        let (endpoint, LaneId { peer, .. }) = locate(&mut self.sites, index, worker);
        // Data with an odd sequence number takes the short way where it can. The two must not differ.
        let is_odd = arrival.datagram.get(3).is_some_and(|byte| byte % 2 == 1);
        for id in endpoint.lanes(peer).filter(|_| is_odd) {
            if let Some(mut fast_path) = endpoint.lane(id).fast_path(arrival.path)
                && fast_path.takes(&arrival.datagram)
            {
                let outcome = fast_path.handle(self.now, arrival.datagram, arrival.ecn, &mut wire);
                return self.sites[index].rejections.extend(outcome.err().map(Rejection::from));
            }
        }
        let outcome = endpoint.handle(self.now, arrival, &mut wire);
        self.sites[index].rejections.extend(outcome.err());
    }

    fn take_events(&mut self, index: usize, lane: usize) -> bool {
        let mut any = false;
        while let Some(event) = lane_of(&mut self.sites, index, lane).next_event() {
            any = true;
            match event {
                Event::Ready(flow) => self.serve(flow, self.flows[flow].opener ^ index),
                Event::Opened { stream, target, .. } => self.accept(index, stream, target.parse().unwrap()),
                event => {
                    let path =
                        Path { local: self.sites[index].address, remote: self.sites[index ^ 1].address };
                    let site = &mut self.sites[index];
                    let mut wire = Wire { link: &mut self.links[index % 2], now: self.now, nat: site.nat };
                    site.events.push((self.now, event.clone()));
                    match event {
                        Event::WantsAddress => {
                            let (endpoint, id) = locate(&mut self.sites, index, lane);
                            endpoint.dial(self.now, id, Some(path), &mut wire);
                        }
                        Event::Down(_) => self.cut_flows(index, Some(lane)),
                        _ => {}
                    }
                }
            }
        }
        any
    }

    fn accept(&mut self, site: usize, stream: StreamId, flow: usize) {
        let lane = lane_of(&mut self.sites, site, self.flows[flow].lane);
        if let Some(failure) = self.flows[flow].refusal {
            return lane.release(stream, Some(failure));
        }
        lane.stream(stream).unwrap().claim(flow);
        self.flows[flow].streams[1] = Some(stream);
        self.serve(flow, 1);
    }

    /// Returns when the next step is due.
    fn step(&mut self) -> Option<Instant> {
        while let Some(arrival) = self.links.iter_mut().find_map(|link| link.pop(self.now)) {
            self.deliver(arrival);
        }
        let mut next = None;
        for index in 0..self.sites.len() {
            if !self.sites[index].is_running {
                continue;
            }
            self.feed(index);
            for lane in self.lanes(index) {
                self.take_events(index, lane);
                if let Some(spare) = spare_frames(&mut self.sites, index, lane) {
                    let lane = self.lane(index, lane);
                    lane.set_max_buffers(lane.buffers() + spare);
                }
                let (now, site) = (self.now, &mut self.sites[index]);
                let mut wire = Wire { link: &mut self.links[index % 2], now, nat: site.nat };
                let (endpoint, id) = locate(&mut self.sites, index, lane);
                endpoint.transmit(now, id, &mut wire);
                let had_events = self.take_events(index, lane);
                next = earliest([
                    next,
                    had_events.then_some(now),
                    lane_of(&mut self.sites, index, lane).deadline(now),
                ]);
            }
        }
        earliest([next, self.links[0].next_arrival(), self.links[1].next_arrival()])
    }

    /// Runs until `done` or for `limit`, and returns how long it took if `done` came true.
    pub(crate) fn run_until(
        &mut self,
        limit: Duration,
        done: impl Fn(&mut Self) -> bool,
    ) -> Option<Duration> {
        let start = self.now;
        // Hosts wake in batches, and so does the simulation: every 50 µs, or every 100 packets if that is sooner.
        let tick = Duration::from_secs_f64((1.2 / self.links[A].shape.megabits).min(50e-6));
        loop {
            let next = self.step();
            if done(self) {
                return Some(self.now - start);
            }
            if self.now >= start + limit {
                return None;
            }
            self.now = next.unwrap_or(start + limit).max(self.now + tick).min(start + limit);
        }
    }

    pub(crate) fn run_for(&mut self, duration: Duration) {
        self.run_until(duration, |_| false);
    }

    /// Runs for `duration`, and returns the Mbit/s that the target of each of `flows` has read meanwhile.
    pub(crate) fn goodputs<const N: usize>(&mut self, flows: [usize; N], duration: Duration) -> [f64; N] {
        let before = flows.map(|flow| self.flows[flow].apps[1].read);
        self.run_for(duration);
        std::array::from_fn(|i| {
            (self.flows[flows[i]].apps[1].read - before[i]) as f64 * 8.0 / 1e6 / duration.as_secs_f64()
        })
    }

    /// The latency in milliseconds that `share` of all calls stayed within.
    pub(crate) fn latency(&self, share: f64) -> f64 {
        let mut all: Vec<Duration> =
            self.flows.iter().flat_map(|flow| flow.latencies.iter().copied()).collect();
        all.sort();
        all[((all.len() - 1) as f64 * share) as usize].as_secs_f64() * 1e3
    }
}
