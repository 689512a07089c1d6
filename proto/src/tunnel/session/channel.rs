//! The sealed envelope of a session: headers, keys, and protection against replay.

use std::ops::Range;

use crate::range_set::RangeSet;
use crate::tunnel::Config;
use crate::tunnel::keys::{Opener, Sealer, Slot};
use crate::tunnel::noise::Agreement;
use crate::tunnel::wire::{Control, ControlHeader};
use crate::wire::{DataHeader, HEADER_LEN, SeqNo, SocketId};
use crate::{Buffer, Discard, Instant, Outlet, Packet};

/// A control packet this far behind the newest is taken for a replay.
const REPLAY_WINDOW: u64 = 4096;

pub(super) struct Channel {
    pub(super) peer_id: SocketId,
    /// Where our data packets start, and the peer's.
    pub(super) our_start: SeqNo,
    pub(super) their_start: SeqNo,
    pub(super) sealer: Sealer,
    pub(super) opener: Opener,
    /// The newest of our epochs that the peer has opened.
    pub(super) peer_epoch: u16,
    pub(super) rotations: u64,
    next_counter: u64,
    seen_counters: RangeSet,
}

impl Channel {
    pub(super) fn new(now: Instant, agreement: &Agreement, config: &Config) -> Self {
        Self {
            peer_id: agreement.theirs.socket_id,
            our_start: agreement.ours.initial_seq,
            their_start: agreement.theirs.initial_seq,
            sealer: Sealer::new(now, agreement.cipher, &agreement.sending_secret, config),
            opener: Opener::new(agreement.cipher, &agreement.receiving_secret),
            peer_epoch: 0,
            rotations: 0,
            next_counter: 0,
            seen_counters: RangeSet::default(),
        }
    }

    pub(super) fn is_exhausted(&self) -> bool {
        self.next_counter >= ControlHeader::LAST_COUNTER
    }

    pub(super) fn rotate_if_due(&mut self, now: Instant, unacknowledged: Range<u64>) {
        self.rotations += u64::from(self.sealer.rotate(now, self.peer_epoch, unacknowledged));
    }

    /// Turns a payload into data packet `number`. The whole header is authenticated, and never changes.
    #[inline(always)]
    pub(super) fn seal_data<B: Buffer>(&mut self, number: u64, flags: u32, packet: &mut Packet<B>) {
        packet.grow_front(HEADER_LEN);
        let header = DataHeader {
            seq: self.our_start.of_packet(number),
            message: self.sealer.epoch().into(),
            timestamp: flags,
        };
        header.emit(self.peer_id, packet.unshared());
        self.sealer.seal(Slot::Data(number), packet);
    }

    /// Sends a control packet whose body `fill` appends. Returns its length.
    pub(super) fn send_control<B: Buffer>(
        &mut self,
        control: Control,
        outlet: &mut impl Outlet<B>,
        fill: impl FnOnce(&mut Packet<B>),
    ) -> usize {
        let mut packet = outlet.allocate();
        ControlHeader { epoch: self.sealer.epoch(), counter: self.next_counter }.emit(
            control,
            self.peer_id,
            &mut packet,
        );
        fill(&mut packet);
        self.sealer.seal(Slot::Control(self.next_counter), &mut packet);
        self.next_counter += 1;
        outlet.send(&mut packet);
        packet.len()
    }

    /// Sends a control packet whose body is one number.
    pub(super) fn send_number<B: Buffer>(
        &mut self,
        control: Control,
        number: u64,
        outlet: &mut impl Outlet<B>,
    ) -> usize {
        self.send_control(control, outlet, |packet| packet.append(&number.to_be_bytes()))
    }

    /// Leaves the packet's window on the body.
    pub(super) fn open_control<B: Buffer>(&mut self, packet: &mut Packet<B>) -> Result<(), Discard> {
        let ControlHeader { epoch, counter } = ControlHeader::parse(packet)?;
        self.opener.open(epoch, Slot::Control(counter), packet)?;
        if self.seen_counters.containing(counter).is_some() {
            return Err(Discard::Replayed);
        }
        self.seen_counters.insert(counter..counter + 1);
        self.seen_counters.insert(0..counter.saturating_sub(REPLAY_WINDOW));
        Ok(())
    }
}
