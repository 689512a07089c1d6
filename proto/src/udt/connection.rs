//! An established connection: hands each packet to the half that it concerns, and gathers their output.

mod sockets;

use super::closing::{Closing, FINISH, FINISH_SEEN, Farewell};
use super::liveness::Liveness;
use super::receiver::Receiver;
use super::sender::Sender;
use super::terms::{Role, Terms};
use super::{CustomMessage, DataPacket, LossList};
use crate::congestion::{Controller, Event, Setup};
use crate::rtt::Rtt;
use crate::wire::{Ack, ControlKind, HEADER_LEN, Handshake, Header, SeqNo, Step, control_packet};
use crate::{Buffer, Discard, Ending, Failure, Inbox, Instant, Outlet, Packet, Stream, WriteRoom, earliest};

/// In a keepalive between Longhaul ends. Unanswered, the end with the shorter timeout would keep the other silent.
const PLEASE_ANSWER: u32 = 1;

/// One end of a UDT4 connection.
///
/// Call [`transmit`](Self::transmit) after anything else was called, and when [`deadline`](Self::deadline) passes.
pub struct Connection<B> {
    terms: Terms,
    phase: Phase,
    rtt: Rtt,
    sender: Sender<B>,
    receiver: Receiver<B>,
    liveness: Liveness,
    closing: Closing,
    owes_acceptance: bool,
    owes_keepalive: bool,
    has_peer_error: bool,
    /// The serial of the latest full ACK that we have not answered.
    owes_ack2: Option<u32>,
}

enum Phase {
    /// We have accepted a stock client. Anything but a handshake could overtake the acceptance, and would
    /// leave its `connect` with a socket that never works; so we wait until it speaks.
    AwaitingClient,
    Open,
    Ended {
        ending: Ending,
        farewell: Farewell,
    },
}

impl<B: Buffer> Connection<B> {
    /// Starts a connection on the terms that a handshake settled.
    pub fn new(now: Instant, terms: Terms, mut controller: Box<dyn Controller>) -> Self {
        let is_listener = matches!(terms.role, Role::Listener(_));
        let mut rtt = Rtt::default();
        terms.rtt.into_iter().for_each(|sample| rtt.sample(sample));
        let max_window = terms.peer_window.into();
        controller.init(&Setup { now, packet_size: terms.mss as usize, max_window, rtt: rtt.smoothed() });
        let mut liveness = Liveness::new(now, terms.config.peer_timeout);
        if !is_listener {
            liveness.greet();
        }
        let mut connection = Self {
            phase: if is_listener && !terms.extended { Phase::AwaitingClient } else { Phase::Open },
            rtt,
            sender: Sender::new(now, &terms, controller),
            receiver: Receiver::new(&terms),
            liveness,
            closing: Closing::default(),
            owes_acceptance: true,
            has_peer_error: false,
            owes_keepalive: false,
            owes_ack2: None,
            terms,
        };
        connection.announce(Event::Opened);
        connection.receiver.timers = connection.sender.controller.timers();
        connection
    }

    /// The client has repeated its request, so it missed our acceptance.
    pub fn accept_again(&mut self) {
        self.owes_acceptance = true;
    }

    /// Bytes of receive buffer in use, counting gaps.
    pub fn receive_buffer_used(&self) -> usize {
        self.receiver.held(&self.terms)
    }

    /// Lets the receive buffer hold `bytes`, but at least `min_packets`, so that connections can share a budget.
    pub fn limit_receive_buffer(&mut self, bytes: usize, min_packets: usize) {
        self.receiver.set_limit((bytes / self.terms.payload()).max(min_packets) as u64, &self.terms);
    }

    /// Takes a datagram that the peer addressed to this connection.
    pub fn handle(&mut self, now: Instant, datagram: Packet<B>) -> Result<(), Discard> {
        let header = Header::parse(&datagram)?;
        match (&mut self.phase, header) {
            // Late copies of the handshake are normal, and prove nothing about the peer's connection.
            (phase, Header::Control { kind: ControlKind::Handshake, .. }) => {
                if let (Phase::Open, Role::Peer(_)) = (phase, self.terms.role) {
                    self.owes_acceptance |= Handshake::parse(&datagram)?.step != Step::Met;
                }
                return Ok(());
            }
            (Phase::Ended { farewell, .. }, Header::Control { kind: ControlKind::Shutdown, .. }) => {
                farewell.fall_silent();
                return Ok(());
            }
            (Phase::Ended { .. }, _) => return Ok(()),
            _ => self.phase = Phase::Open,
        }
        self.liveness.on_heard(now);
        match header {
            Header::Data(header) => self.on_data(now, header.seq, datagram),
            Header::Control { kind, info } => self.on_control(now, kind, info, &datagram[HEADER_LEN..]),
        }
    }

    fn on_data(&mut self, now: Instant, seq: SeqNo, datagram: Packet<B>) -> Result<(), Discard> {
        if let Some(end) = self.closing.peer_end
            && self.terms.peer_seq.packet_number(seq, end) >= Some(end)
        {
            return Err(Discard::Unexpected);
        }
        self.closing.on_activity(now);
        self.sender.controller.on_event(Event::Received(DataPacket(&datagram)));
        self.receiver.on_data(now, seq, datagram, &self.terms)
    }

    fn on_control(&mut self, now: Instant, kind: ControlKind, info: u32, body: &[u8]) -> Result<(), Discard> {
        match kind {
            ControlKind::Keepalive => {
                self.closing.on_keepalive(now);
                self.owes_keepalive |= self.terms.extended && info == PLEASE_ANSWER;
            }
            ControlKind::Ack => {
                let ack = Ack::parse(info, body, self.terms.extended)?;
                if !self.sender.is_readable_by_peer() {
                    self.closing.on_activity(now);
                }
                let (acked, fully_acked) = (self.sender.acked(), self.sender.fully_acked());
                self.sender.on_ack(now, ack, &self.terms, &mut self.rtt)?;
                if self.sender.acked() > acked {
                    self.closing.on_delivery();
                }
                if self.sender.fully_acked() > fully_acked {
                    self.announce(Event::Acknowledged(ack.next.word()));
                }
                self.owes_ack2 = ack.report.map(|report| report.serial).or(self.owes_ack2);
            }
            ControlKind::Nak => {
                self.sender.on_nak(now, body, &self.terms, &self.rtt)?;
                self.announce(Event::Lost(LossList(body)));
            }
            ControlKind::DropRequest => self.receiver.on_drop_request(now, info, body, &self.terms)?,
            ControlKind::Ack2 => self.receiver.on_ack2(now, info, &mut self.rtt)?,
            ControlKind::Shutdown => {
                let failure = self.closing.judge_shutdown(body, &self.sender, &self.receiver, &self.terms);
                self.end(now, failure).fall_silent();
            }
            ControlKind::PeerError => self.has_peer_error = true,
            FINISH if self.terms.extended => {
                self.closing.on_finish(SeqNo::new(info), &self.receiver, &self.terms)?
            }
            FINISH_SEEN if self.terms.extended => self.closing.on_finish_seen(),
            ControlKind::User(subtype) => self.announce(Event::Custom(CustomMessage { subtype, info, body })),
            ControlKind::Handshake | ControlKind::Other(_) => return Err(Discard::Unexpected),
        }
        Ok(())
    }

    fn end(&mut self, now: Instant, failure: Option<Failure>) -> &mut Farewell {
        self.sender.close();
        let ending = failure.map_or(Ending::Finished, Ending::Cut);
        self.phase = Phase::Ended { ending, farewell: Farewell::new(now, self.closing.reason(failure)) };
        let Phase::Ended { farewell, .. } = &mut self.phase else { unreachable!("set just above") };
        farewell
    }

    /// Acts on the timers that have expired, and sends whatever is due.
    pub fn transmit(&mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        if std::mem::take(&mut self.owes_acceptance)
            && let Role::Listener(acceptance) | Role::Peer(acceptance) = &self.terms.role
        {
            let mut packet = acceptance.emit(self.terms.peer_id, outlet.allocate());
            outlet.send(&mut packet);
        }
        if !matches!(self.phase, Phase::Ended { .. }) && self.liveness.dead_at() <= now {
            self.end(now, Some(Failure::TimedOut));
        }
        if matches!(self.phase, Phase::Open) {
            self.transmit_open(now, outlet);
        }
        if let Phase::Ended { farewell, .. } = &mut self.phase
            && let Some(reason) = farewell.tick(now)
        {
            self.send_control(ControlKind::Shutdown, 0, reason, outlet);
        }
    }

    fn transmit_open(&mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        if self.liveness.take_keepalive(now) {
            let info = if self.terms.extended { PLEASE_ANSWER } else { 0 };
            self.send_control(ControlKind::Keepalive, info, 0, outlet);
        }
        if std::mem::take(&mut self.owes_keepalive) {
            self.send_control(ControlKind::Keepalive, 0, 0, outlet);
        }
        if let Some(serial) = self.owes_ack2.take() {
            self.send_control(ControlKind::Ack2, serial, 0, outlet);
        }
        if std::mem::take(&mut self.closing.owes_finish_seen) {
            self.send_control(FINISH_SEEN, 0, 0, outlet);
        }
        if self.shutdown_at().is_some_and(|at| at <= now) {
            // Or the peer would take what we have received for lost.
            self.receiver.hasten_ack(now);
        }
        self.receiver.timers = self.sender.controller.timers();
        self.receiver.transmit(now, &self.terms, &self.rtt, outlet);
        if self.sender.time_out(now, &self.terms, &self.rtt) {
            self.announce(Event::TimedOut);
        }
        self.sender.transmit(now, &self.terms, outlet);
        if self.closing.tick(now, &self.rtt) {
            self.send_control(FINISH, self.terms.initial_seq.of_packet(self.sender.end()).word(), 0, outlet);
        }
        if self.shutdown_at().is_some_and(|at| at <= now) {
            self.end(now, self.closing.failure());
        }
    }

    fn shutdown_at(&self) -> Option<Instant> {
        self.closing.shutdown_at(&self.sender, &self.receiver, &self.terms)
    }

    /// Sends a control packet whose payload is one word. Stock UDT pads even those that have none.
    fn send_control(&self, kind: ControlKind, info: u32, word: u32, outlet: &mut impl Outlet<B>) {
        let mut packet = control_packet(outlet.allocate(), kind, info, self.terms.peer_id, &[word]);
        outlet.send(&mut packet);
    }

    /// When [`transmit`](Self::transmit) must next be called; `None` once the connection has nothing more to
    /// say, ever. Its inbox stays readable.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::AwaitingClient => Some(self.liveness.dead_at()),
            Phase::Open => earliest([
                Some(self.liveness.deadline()),
                self.sender.deadline(&self.terms, &self.rtt),
                self.receiver.deadline(&self.terms, &self.rtt),
                self.closing.notice_at(),
                self.shutdown_at(),
            ]),
            Phase::Ended { farewell, .. } => farewell.deadline(),
        }
    }

    /// Breaks the stream, after what was written if that can soon be delivered.
    pub fn reset(&mut self, failure: Failure) {
        self.closing.reset(failure);
    }

    /// Resets the connection without waiting for anything, and tells the peer once.
    pub fn abandon(mut self, now: Instant, outlet: &mut impl Outlet<B>) {
        if matches!(self.phase, Phase::Open) {
            self.end(now, Some(Failure::Reset));
        }
        self.transmit(now, outlet);
    }
}

impl<B: Buffer> Stream<B> for Connection<B> {
    fn write_room(&self) -> WriteRoom {
        match self.phase {
            // Room for one byte lets the host find out whether its writer had more to say.
            Phase::Ended { .. } => WriteRoom { bytes: 1, per_packet: 1, headroom: HEADER_LEN },
            _ => self.sender.write_room(&self.terms),
        }
    }

    fn write(&mut self, payload: Packet<B>) {
        match &mut self.phase {
            Phase::Ended { ending: ending @ Ending::Finished, .. } => {
                *ending = Ending::Cut(Failure::Truncated)
            }
            Phase::Ended { .. } => {}
            _ => self.sender.write(payload, None),
        }
    }

    fn finish(&mut self) {
        self.closing.finish(&self.terms);
    }

    fn inbox(&self) -> &Inbox<B> {
        &self.receiver.inbox
    }

    fn consume(&mut self, count: usize) {
        self.receiver.inbox.consume(count);
    }

    fn spill(&mut self) {
        self.receiver.inbox.spill();
    }

    fn ending(&self) -> Option<Ending> {
        match self.phase {
            Phase::Ended { ending, .. } => Some(ending),
            _ => (self.closing.peer_end == Some(self.receiver.next())).then_some(Ending::Finished),
        }
    }
}
