//! An established connection: hands each packet to the half that it concerns, and gathers their output.

use std::collections::VecDeque;

use tracing::debug;

use super::closing::{Closing, TimeWait};
use super::liveness::Liveness;
use super::negotiation::{Negotiated, Role};
use super::receiver::Receiver;
use super::sender::Sender;
use super::{
    AnyController, Counts, CustomMessage, DataPacket, Delivery, Event, Gauges, LossList, Statistics,
};
use crate::congestion::{Rate, Setup};
use crate::rtt::Rtt;
use crate::wire::{
    Ack, ControlKind, FINISH, FINISH_SEEN, HEADER_LEN, Handshake, Header, SeqNo, Step, control_packet,
};
use crate::{
    Buffer, Discard, Ending, Failure, Inbox, Instant, Packet, PacketSink, Stream, WriteRoom, earliest,
};

/// In a keepalive between Longhaul ends. Unanswered, the end with the shorter timeout would keep the other silent.
const PLEASE_ANSWER: u32 = 1;
/// The only code that stock puts into a peer-error packet.
const FILE_ERROR: u32 = 4000;

/// One end of a UDT4 connection.
///
/// Call [`transmit`](Self::transmit) after anything else was called, and when [`deadline`](Self::deadline) passes.
pub struct Connection<B> {
    negotiated: Negotiated,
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
        time_wait: TimeWait,
    },
}

impl<B: Buffer> Connection<B> {
    /// Starts a connection with what a handshake negotiated.
    pub fn new(now: Instant, negotiated: Negotiated, controller: impl Into<AnyController>) -> Self {
        let mut controller = controller.into();
        let is_listener = matches!(negotiated.role, Role::Listener(_));
        let mut rtt = Rtt::default();
        if let Some(sample) = negotiated.rtt {
            rtt.sample(sample);
        }
        debug!(
            mss = negotiated.mss,
            window = negotiated.peer_window,
            extended = negotiated.extended,
            "UDT connection established"
        );
        let max_window = negotiated.peer_window.into();
        controller.init(&Setup {
            now,
            packet_size: negotiated.mss as usize,
            max_window,
            rtt: rtt.smoothed(),
        });
        let mut liveness = Liveness::new(now, negotiated.config.peer_timeout);
        if !is_listener {
            liveness.keepalive_now();
        }
        let mut connection = Self {
            phase: if is_listener && !negotiated.extended { Phase::AwaitingClient } else { Phase::Open },
            rtt,
            sender: Sender::new(now, &negotiated, controller),
            receiver: Receiver::new(&negotiated),
            liveness,
            closing: Closing::default(),
            owes_acceptance: true,
            has_peer_error: false,
            owes_keepalive: false,
            owes_ack2: None,
            negotiated,
        };
        connection.notify_controller(Event::Opened);
        connection.receiver.timers = connection.sender.controller.timers();
        connection
    }

    /// The client has repeated its request, so it missed our acceptance.
    pub fn accept_again(&mut self) {
        self.owes_acceptance = true;
    }

    /// Bytes of receive buffer in use, counting gaps.
    pub fn receive_buffer_used(&self) -> usize {
        self.receiver.held(&self.negotiated)
    }

    /// Lets the receive buffer hold `bytes`, but at least `min_packets`, so that connections can share a budget.
    pub fn limit_receive_buffer(&mut self, bytes: usize, min_packets: usize) {
        self.receiver
            .set_limit((bytes / self.negotiated.payload()).max(min_packets) as u64, &self.negotiated);
    }

    /// Takes a datagram that the peer addressed to this connection.
    pub fn handle(&mut self, now: Instant, datagram: Packet<B>) -> Result<(), Discard> {
        let header = Header::parse(&datagram)?;
        match (&mut self.phase, header) {
            // Late copies of the handshake are normal, and prove nothing about the peer's connection.
            (phase, Header::Control { kind: ControlKind::Handshake, .. }) => {
                if let (Phase::Open, Role::Peer(_)) = (phase, self.negotiated.role) {
                    self.owes_acceptance |= Handshake::parse(&datagram)?.step != Step::Met;
                }
                return Ok(());
            }
            (Phase::Ended { time_wait, .. }, Header::Control { kind: ControlKind::Shutdown, .. }) => {
                time_wait.stop_sending();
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
            && self.negotiated.peer_seq.packet_number(seq, end) >= Some(end)
        {
            return Err(Discard::Unexpected);
        }
        self.closing.on_activity(now);
        self.sender.controller.on_event(Event::Received(DataPacket(&datagram)));
        self.receiver.on_data(now, seq, datagram, &self.negotiated)
    }

    fn on_control(&mut self, now: Instant, kind: ControlKind, info: u32, body: &[u8]) -> Result<(), Discard> {
        match kind {
            ControlKind::Keepalive => {
                self.closing.on_keepalive(now);
                self.owes_keepalive |= self.negotiated.extended && info == PLEASE_ANSWER;
            }
            ControlKind::Ack => {
                let ack = Ack::parse(info, body, self.negotiated.extended)?;
                if !self.sender.is_readable_by_peer() {
                    self.closing.on_activity(now);
                }
                let (acked, fully_acked) = (self.sender.acked(), self.sender.fully_acked());
                self.sender.on_ack(now, ack, &self.negotiated, &mut self.rtt)?;
                if self.sender.acked() > acked {
                    self.closing.on_delivery();
                }
                if self.sender.fully_acked() > fully_acked {
                    self.notify_controller(Event::Acknowledged(ack.next.word()));
                }
                self.owes_ack2 = ack.report.map(|report| report.serial).or(self.owes_ack2);
            }
            ControlKind::Nak => {
                self.sender.on_nak(now, body, &self.negotiated, &self.rtt)?;
                self.notify_controller(Event::Lost(LossList(body)));
            }
            ControlKind::DropRequest => self.receiver.on_drop_request(now, info, body, &self.negotiated)?,
            ControlKind::Ack2 => self.receiver.on_ack2(now, info, &mut self.rtt)?,
            ControlKind::Shutdown => {
                let failure =
                    self.closing.shutdown_failure(body, &self.sender, &self.receiver, &self.negotiated);
                self.end(now, failure).stop_sending();
            }
            ControlKind::PeerError => self.has_peer_error = true,
            FINISH if self.negotiated.extended => {
                self.closing.on_finish(SeqNo::new(info), &self.receiver, &self.negotiated)?
            }
            FINISH_SEEN if self.negotiated.extended => self.closing.on_finish_seen(),
            ControlKind::User(subtype) => {
                self.notify_controller(Event::Custom(CustomMessage { subtype, info, body }))
            }
            ControlKind::Handshake | ControlKind::Other(_) => return Err(Discard::Unexpected),
        }
        Ok(())
    }

    fn end(&mut self, now: Instant, failure: Option<Failure>) -> &mut TimeWait {
        debug!(?failure, unacknowledged = self.sender.unacknowledged(), "UDT connection ended");
        self.sender.close();
        let ending = failure.map_or(Ending::Finished, Ending::Cut);
        self.phase = Phase::Ended { ending, time_wait: TimeWait::new(now, self.closing.reason(failure)) };
        let Phase::Ended { time_wait, .. } = &mut self.phase else { unreachable!("set just above") };
        time_wait
    }

    /// Acts on the timers that have expired, and sends whatever is due.
    pub fn transmit(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        if std::mem::take(&mut self.owes_acceptance)
            && let Role::Listener(acceptance) | Role::Peer(acceptance) = &self.negotiated.role
        {
            let mut packet = acceptance.emit(self.negotiated.peer_id, sink.allocate());
            sink.send(&mut packet);
        }
        if !matches!(self.phase, Phase::Ended { .. }) && self.liveness.dead_at() <= now {
            self.end(now, Some(Failure::TimedOut));
        }
        if matches!(self.phase, Phase::Open) {
            self.transmit_open(now, sink);
        }
        if let Phase::Ended { time_wait, .. } = &mut self.phase
            && let Some(reason) = time_wait.tick(now)
        {
            self.send_control(ControlKind::Shutdown, 0, reason, sink);
        }
    }

    fn transmit_open(&mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        if self.liveness.take_keepalive(now) {
            let info = if self.negotiated.extended { PLEASE_ANSWER } else { 0 };
            self.send_control(ControlKind::Keepalive, info, 0, sink);
        }
        if std::mem::take(&mut self.owes_keepalive) {
            self.send_control(ControlKind::Keepalive, 0, 0, sink);
        }
        if let Some(serial) = self.owes_ack2.take() {
            self.send_control(ControlKind::Ack2, serial, 0, sink);
        }
        if std::mem::take(&mut self.closing.owes_finish_seen) {
            self.send_control(FINISH_SEEN, 0, 0, sink);
        }
        if self.shutdown_at().is_some_and(|at| at <= now) {
            // Or the peer would take what we have received for lost.
            self.receiver.ack_now(now);
        }
        self.receiver.timers = self.sender.controller.timers();
        self.receiver.transmit(now, &self.negotiated, &self.rtt, sink);
        if self.sender.time_out(now, &self.negotiated, &self.rtt) {
            self.notify_controller(Event::TimedOut);
        }
        self.sender.transmit(now, &self.negotiated, sink);
        if self.closing.tick(now, &self.rtt) {
            self.send_control(
                FINISH,
                self.negotiated.initial_seq.of_packet(self.sender.end()).word(),
                0,
                sink,
            );
        }
        if self.shutdown_at().is_some_and(|at| at <= now) {
            self.end(now, self.closing.failure());
        }
    }

    fn shutdown_at(&self) -> Option<Instant> {
        self.closing.shutdown_at(&self.sender, &self.receiver, &self.negotiated)
    }

    /// Sends a control packet whose payload is one word. Stock UDT pads even those that have none.
    fn send_control(&self, kind: ControlKind, info: u32, word: u32, sink: &mut impl PacketSink<B>) {
        let mut packet = control_packet(sink.allocate(), kind, info, self.negotiated.peer_id, &[word]);
        sink.send(&mut packet);
    }

    /// When [`transmit`](Self::transmit) must next be called; `None` once the connection has nothing more to
    /// say, ever. Its inbox stays readable.
    pub fn deadline(&self) -> Option<Instant> {
        match &self.phase {
            Phase::AwaitingClient => Some(self.liveness.dead_at()),
            Phase::Open => earliest([
                Some(self.liveness.deadline()),
                self.sender.deadline(&self.negotiated, &self.rtt),
                self.receiver.deadline(&self.negotiated, &self.rtt),
                self.closing.notice_at(),
                self.shutdown_at(),
            ]),
            Phase::Ended { time_wait, .. } => time_wait.deadline(),
        }
    }

    /// Breaks the stream, after what was written if that can soon be delivered.
    pub fn reset(&mut self, failure: Failure) {
        self.closing.reset(failure);
    }

    /// Resets the connection without waiting for anything, and tells the peer once.
    pub fn abandon(mut self, now: Instant, sink: &mut impl PacketSink<B>) {
        if matches!(self.phase, Phase::Open) {
            self.end(now, Some(Failure::Reset));
        }
        self.transmit(now, sink);
    }
}

/// What the socket library needs beyond a byte stream.
impl<B: Buffer> Connection<B> {
    /// Like [`write`](crate::Stream::write), for the next packet of a message.
    pub fn write_message_part(&mut self, payload: Packet<B>, delivery: Delivery, is_last: bool) {
        if !self.has_ended() {
            self.sender.write_message_part(payload, delivery, is_last);
        }
    }

    /// The packets of the next message that may be read.
    pub fn take_message(&mut self) -> Option<VecDeque<Packet<B>>> {
        self.receiver.assembly.pop()
    }

    /// Ends both directions once the peer has all that was written, whatever it has yet to send.
    pub fn close(&mut self) {
        self.closing.close();
    }

    /// Resets the connection without waiting for anything.
    pub fn abort(&mut self, now: Instant) {
        if !self.has_ended() {
            self.end(now, Some(Failure::Reset));
        }
    }

    /// Whether it is over in both directions.
    pub fn has_ended(&self) -> bool {
        matches!(self.phase, Phase::Ended { .. })
    }

    /// Why the peer's data may be incomplete. A peer that closes with only our data outstanding is no reason.
    pub fn receive_failure(&self) -> Option<Failure> {
        match self.phase {
            Phase::Ended { ending: Ending::Cut(Failure::Truncated), .. } if !self.receiver.has_gaps() => None,
            _ if self.closing.peer_end == Some(self.receiver.next()) => None,
            Phase::Ended { ending: Ending::Cut(failure), .. } => Some(failure),
            _ => None,
        }
    }

    /// Bytes written that the peer has not acknowledged.
    pub fn unacknowledged(&self) -> usize {
        self.sender.unacknowledged()
    }

    /// Whether the peer's application can read all that was written, and knows of a finish that it can be told.
    pub fn is_delivered(&self) -> bool {
        match self.phase {
            Phase::Ended { ending, .. } => ending == Ending::Finished || self.unacknowledged() == 0,
            _ => self.sender.is_readable_by_peer() && self.closing.notice_at().is_none(),
        }
    }

    /// Limits the sending rate, whatever the controller says.
    pub fn set_cap(&mut self, cap: Option<Rate>) {
        self.sender.min_period =
            cap.map(|cap| cap.time_for(self.negotiated.mss as usize)).unwrap_or_default();
    }

    /// Whether the peer has said, since the last call, that it could not store what we sent.
    pub fn take_peer_error(&mut self) -> bool {
        std::mem::take(&mut self.has_peer_error)
    }

    /// Whether packets other than handshakes may be sent.
    pub fn is_open(&self) -> bool {
        matches!(self.phase, Phase::Open)
    }

    /// Tells the peer, once, that we could not store what it sent.
    pub fn send_peer_error(&self, sink: &mut impl PacketSink<B>) {
        self.send_control(ControlKind::PeerError, FILE_ERROR, 0, sink);
    }

    /// Sends a user-defined control packet, if it fits one.
    pub fn send_custom(&self, message: &CustomMessage<'_>, sink: &mut impl PacketSink<B>) {
        if message.body.len() <= self.negotiated.payload() {
            let (kind, pad) =
                (ControlKind::User(message.subtype), if message.body.is_empty() { &[0][..] } else { &[] });
            let mut packet =
                control_packet(sink.allocate(), kind, message.info, self.negotiated.peer_id, pad);
            packet.append(message.body);
            sink.send(&mut packet);
        }
    }

    /// What it has done and measured.
    pub fn statistics(&self) -> Statistics {
        let theirs = &self.receiver.counts;
        Statistics {
            counts: Counts {
                received: theirs.received,
                receive_losses: theirs.receive_losses,
                acks_sent: theirs.acks_sent,
                naks_sent: theirs.naks_sent,
                ..self.sender.counts
            },
            gauges: Gauges { rtt: self.rtt.smoothed(), ..self.sender.gauges(&self.negotiated) },
        }
    }

    /// Tells the controller of `event`, and first of the state that it led to.
    fn notify_controller(&mut self, event: Event<'_>) {
        let statistics = self.statistics();
        self.sender.controller.on_statistics(&statistics);
        self.sender.controller.on_event(event);
    }
}

impl<B: Buffer> Stream<B> for Connection<B> {
    fn write_room(&self) -> WriteRoom {
        match self.phase {
            // Room for one byte lets the host find out whether its writer had more to say.
            Phase::Ended { .. } => WriteRoom { bytes: 1, per_packet: 1, headroom: HEADER_LEN },
            _ => self.sender.write_room(&self.negotiated),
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
        self.closing.finish(&self.negotiated);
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
