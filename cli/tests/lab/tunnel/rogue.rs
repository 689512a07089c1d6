//! The mock peer, on a socket. It acknowledges nothing unless it is told to.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use base64::prelude::*;
use longhaul_bench::{Family, Key, PATIENCE, Site, TunnelEnd};
use longhaul_fuzz::peer::{self, Control, Frame, Hello, Kind, Opened, Session, TransportParameters};

/// Few enough packets for any ring or socket buffer.
const BATCH: usize = 64;
const REPEAT: Duration = Duration::from_millis(50);

pub(super) struct Rogue {
    socket: UdpSocket,
    private_key: peer::Key,
    gateway_key: peer::Key,
    /// Each with the number of its next data packet.
    lanes: Vec<(Session, u64)>,
    handshakes: u32,
    challenges: u64,
    unconfirmed: usize,
    /// The reason in each reset that the gateway has sent.
    pub(super) resets: Vec<u8>,
}

impl Rogue {
    pub(super) fn new(site: &Site, key: &Key, gateway: &TunnelEnd) -> Self {
        let decode = |text: &str| BASE64_STANDARD.decode(text.trim()).unwrap().try_into().unwrap();
        let socket = site.bind_udp(SocketAddr::new(site.ip(Family::V4), 0)).unwrap();
        socket.connect(gateway.listen).unwrap();
        socket.set_read_timeout(Some(REPEAT)).unwrap();
        Self {
            socket,
            private_key: decode(&fs::read_to_string(key.file()).unwrap()),
            gateway_key: decode(&gateway.key.public),
            lanes: Vec::new(),
            handshakes: 0,
            challenges: 0,
            unconfirmed: 0,
            resets: Vec::new(),
        }
    }

    /// Starts afresh, as a gateway with `workers` workers and all the memory in the world.
    pub(super) fn connect(&mut self, workers: usize) {
        self.lanes.clear();
        for lane in 0..workers as u32 {
            self.handshakes += 1;
            let parameters = TransportParameters {
                workers: workers as u32,
                budget: u32::MAX,
                ..TransportParameters::new(self.handshakes)
            };
            let request = peer::cookie_request(parameters.socket_id, lane);
            let cookie = self.ask(
                |_| request.clone(),
                |_, reply| peer::cookie_in(reply).filter(|_| recipient(reply) == parameters.socket_id),
            );
            let mut hello = Hello::new(&self.private_key, &self.gateway_key, cookie, lane, parameters);
            let request = hello.datagram.clone();
            let session = self.ask(|_| request.clone(), |_, reply| hello.finish(reply));
            self.lanes.push((session, 0));
            self.confirm(lane as usize);
        }
    }

    pub(super) fn session(&mut self, lane: usize) -> &mut Session {
        &mut self.lanes[lane].0
    }

    /// Sends the next data packet.
    pub(super) fn send_frames<'a>(&mut self, lane: usize, frames: impl IntoIterator<Item = Frame<'a>>) {
        let (session, number) = &mut self.lanes[lane];
        let plaintext: Vec<_> = frames.into_iter().map(|frame| frame.emit()).collect();
        let datagram = session.data(*number, true, &plaintext.concat());
        *number += 1;
        self.send(lane, &datagram);
    }

    pub(super) fn send_control(&mut self, lane: usize, control: Control, body: &[u8]) {
        let datagram = self.session(lane).control(control, body);
        self.send(lane, &datagram);
    }

    fn send(&mut self, lane: usize, datagram: &[u8]) {
        self.socket.send(datagram).unwrap();
        self.unconfirmed += 1;
        if self.unconfirmed == BATCH {
            self.confirm(lane);
        }
    }

    /// Waits until the gateway has dealt with all that was sent.
    pub(super) fn confirm(&mut self, lane: usize) {
        (self.challenges, self.unconfirmed) = (self.challenges + 1, 0);
        let number = self.challenges.to_be_bytes();
        self.ask(
            |rogue| rogue.session(lane).control(Control::Challenge, &number),
            |rogue, reply| rogue.response_in(reply).filter(|body| *body == number),
        );
    }

    /// Also takes note of resets.
    fn response_in(&mut self, datagram: &[u8]) -> Option<Vec<u8>> {
        // A question that was repeated is answered twice.
        if peer::is_handshake_reply(datagram) {
            return None;
        }
        let (session, _) = self.lanes.iter_mut().find(|lane| lane.0.ours.socket_id == recipient(datagram))?;
        match session.open(datagram).expect("the gateway should seal as specified") {
            Opened::Control(control, body) => (control == Control::Response).then_some(body),
            Opened::Data(_, plaintext) => {
                let resets = Frame::all(&plaintext).filter(|frame| frame.kind == Kind::Reset);
                self.resets.extend(resets.map(|frame| frame.body[0]));
                None
            }
        }
    }

    /// Repeats a question until `answer` finds its answer.
    fn ask<T>(
        &mut self,
        mut question: impl FnMut(&mut Self) -> Vec<u8>,
        mut answer: impl FnMut(&mut Self, &[u8]) -> Option<T>,
    ) -> T {
        let (start, mut buffer) = (Instant::now(), [0; 2048]);
        while start.elapsed() < PATIENCE {
            let (datagram, asked) = (question(self), Instant::now());
            self.socket.send(&datagram).unwrap();
            while asked.elapsed() < REPEAT {
                let Ok(len) = self.socket.recv(&mut buffer) else { break };
                if let Some(answer) = answer(self, &buffer[..len]) {
                    return answer;
                }
            }
        }
        panic!("the gateway no longer answers");
    }
}

fn recipient(datagram: &[u8]) -> u32 {
    peer::words::<4>(datagram).expect("a whole header")[3]
}
