//! Packet protection: seals and opens a session's packets, rotates its keys, and refuses replays.

use std::ops::Range;

use tracing::debug;

use super::keys::{Opener, PacketNonce, Sealer};
use crate::range_set::RangeSet;
use crate::tunnel::config::Config;
use crate::tunnel::handshake::Established;
use crate::tunnel::wire::{Control, ControlHeader, DataHeader, Epoch, PacketNumber};
use crate::wire::{HEADER_LEN, SeqNo, SocketId};
use crate::{Buffer, Discard, Instant, Packet, PacketSink};

/// A control packet this far behind the newest is taken for a replay, as in RFC 4303, section 3.4.3.
const REPLAY_WINDOW: u64 = 4096;

pub(super) struct PacketProtection {
    peer_id: SocketId,
    /// Where our data packets start, and the peer's.
    our_initial_seq: SeqNo,
    their_initial_seq: SeqNo,
    sealer: Sealer,
    opener: Opener,
    /// The newest of our epochs that the peer has opened.
    acknowledged_epoch: Epoch,
    rotations: u64,
    next_counter: u64,
    seen_counters: RangeSet,
    /// One past the highest data packet that has been sealed.
    #[cfg(debug_assertions)]
    sealed_until: PacketNumber,
}

impl PacketProtection {
    pub(super) fn new(now: Instant, handshake: &Established, config: &Config) -> Self {
        let cipher = handshake.negotiated.cipher();
        Self {
            peer_id: handshake.theirs.socket_id,
            our_initial_seq: handshake.ours.initial_seq,
            their_initial_seq: handshake.theirs.initial_seq,
            sealer: Sealer::new(now, cipher, &handshake.sending_secret, config),
            opener: Opener::new(cipher, &handshake.receiving_secret),
            acknowledged_epoch: Epoch::default(),
            rotations: 0,
            next_counter: 0,
            seen_counters: RangeSet::default(),
            #[cfg(debug_assertions)]
            sealed_until: PacketNumber::ZERO,
        }
    }

    pub(super) fn reconfigure(&mut self, config: &Config) {
        self.sealer.reconfigure(config);
    }

    pub(super) fn peer_id(&self) -> SocketId {
        self.peer_id
    }

    pub(super) fn rotations(&self) -> u64 {
        self.rotations
    }

    /// Whether the nonces are running out.
    pub(super) fn is_exhausted(&self) -> bool {
        self.next_counter >= ControlHeader::LAST_COUNTER
    }

    /// The newest of the peer's epochs that we have opened.
    pub(super) fn opened_epoch(&self) -> Epoch {
        self.opener.epoch()
    }

    pub(super) fn on_epoch_acknowledged(&mut self, epoch: Epoch) {
        if epoch == self.sealer.epoch() {
            self.acknowledged_epoch = epoch;
        }
    }

    pub(super) fn rotate_if_due(&mut self, now: Instant, unacknowledged: Range<PacketNumber>) {
        if self.sealer.rotate(now, self.acknowledged_epoch, unacknowledged) {
            self.rotations += 1;
            debug!(epoch = self.sealer.epoch().0, "sending keys rotated");
        }
    }

    /// One of our packet numbers, as the wire has it.
    #[inline]
    pub(super) fn truncate(&self, number: PacketNumber) -> SeqNo {
        number.truncate(self.our_initial_seq)
    }

    /// One of the peer's packet numbers, from what the wire has.
    #[inline]
    pub(super) fn expand(&self, seq: SeqNo, near: PacketNumber) -> Option<PacketNumber> {
        PacketNumber::expand(seq, self.their_initial_seq, near)
    }

    /// Turns a payload into data packet `number`. The whole header is authenticated, and never changes.
    #[inline(always)]
    pub(super) fn seal_data<B: Buffer>(
        &mut self,
        number: PacketNumber,
        repairs_may_follow: bool,
        packet: &mut Packet<B>,
    ) {
        #[cfg(debug_assertions)]
        {
            assert!(number >= self.sealed_until, "a nonce would repeat");
            self.sealed_until = number + 1;
        }
        packet.grow_front(HEADER_LEN);
        let header =
            DataHeader { seq: self.truncate(number), epoch: self.sealer.epoch(), repairs_may_follow };
        header.emit(self.peer_id, packet.unshared());
        self.sealer.seal(PacketNonce::Data(number), packet);
    }

    /// A copy of the payload of one of our own data packets that is not yet acknowledged.
    pub(super) fn unseal<B: Buffer>(&self, number: PacketNumber, sealed: &[u8]) -> Packet<B> {
        self.sealer.unseal(number, sealed)
    }

    /// Leaves the packet's window on the payload.
    #[inline(always)]
    pub(super) fn open_data<B: Buffer>(
        &mut self,
        epoch: Epoch,
        number: PacketNumber,
        packet: &mut Packet<B>,
    ) -> Result<(), Discard> {
        self.opener.open(epoch, PacketNonce::Data(number), packet)
    }

    /// Sends a control packet whose body `fill` appends. Returns its length.
    pub(super) fn send_control<B: Buffer>(
        &mut self,
        control: Control,
        sink: &mut impl PacketSink<B>,
        fill: impl FnOnce(&mut Packet<B>),
    ) -> usize {
        let header = ControlHeader { control, epoch: self.sealer.epoch(), counter: self.next_counter };
        self.next_counter += 1;
        let mut packet = sink.allocate();
        header.emit(self.peer_id, &mut packet);
        fill(&mut packet);
        self.sealer.seal(PacketNonce::Control(header.counter), &mut packet);
        sink.send(&mut packet);
        packet.len()
    }

    /// Sends a control packet whose body is one number. Returns its length.
    pub(super) fn send_number<B: Buffer>(
        &mut self,
        control: Control,
        number: u64,
        sink: &mut impl PacketSink<B>,
    ) -> usize {
        self.send_control(control, sink, |packet| packet.append(&number.to_be_bytes()))
    }

    /// Leaves the packet's window on the body.
    pub(super) fn open_control<B: Buffer>(
        &mut self,
        header: ControlHeader,
        packet: &mut Packet<B>,
    ) -> Result<(), Discard> {
        let counter = header.counter;
        self.opener.open(header.epoch, PacketNonce::Control(counter), packet)?;
        if self.seen_counters.containing(counter).is_some() {
            return Err(Discard::Replayed);
        }
        self.seen_counters.insert(counter..counter + 1);
        self.seen_counters.insert(0..counter.saturating_sub(REPLAY_WINDOW));
        Ok(())
    }
}
