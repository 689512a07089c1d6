//! Light and full acknowledgements.

use std::time::Duration;

use super::{ControlKind, SeqNo, SocketId, append_words, control_packet, words};
use crate::{Buffer, Discard, Packet};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Ack {
    /// The first packet that has not arrived.
    pub(crate) next: SeqNo,
    /// Absent from a light ACK.
    pub(crate) report: Option<Report>,
}

/// What a full ACK adds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Report {
    /// Echoed in the ACK2.
    pub(crate) serial: u32,
    pub(crate) rtt: Duration,
    pub(crate) rtt_variance: Duration,
    /// Packets that fit from `next` on.
    pub(crate) window: u32,
    /// Packets per second; zero if unknown.
    pub(crate) arrival_speed: u32,
    /// Packets per second; zero if unknown.
    pub(crate) capacity: u32,
    /// Between two Longhaul ends: every packet before this has arrived or has been reported lost.
    pub(crate) frontier: Option<SeqNo>,
}

impl Ack {
    pub(crate) fn parse(serial: u32, body: &[u8], extended: bool) -> Result<Self, Discard> {
        let [next] = words(body)?;
        let next = SeqNo::new(next);
        if body.len() == 4 {
            return Ok(Self { next, report: None });
        }
        // The fields are signed, and stock's estimators do go negative.
        let positive = |word: u32| word.cast_signed().max(0).cast_unsigned();
        let [_, rtt, variance, window] = words(body)?.map(positive);
        let [arrival_speed, capacity] = words(&body[16..]).unwrap_or_default().map(positive);
        let frontier = words::<7>(body).ok().filter(|_| extended).map(|words| SeqNo::new(words[6]));
        let [rtt, rtt_variance] = [rtt, variance].map(|micros| Duration::from_micros(micros.into()));
        Ok(Self {
            next,
            report: Some(Report { serial, rtt, rtt_variance, window, arrival_speed, capacity, frontier }),
        })
    }

    pub(crate) fn emit<B: Buffer>(&self, to: SocketId, packet: Packet<B>) -> Packet<B> {
        let serial = self.report.map_or(0, |report| report.serial);
        let mut packet = control_packet(packet, ControlKind::Ack, serial, to, &[self.next.word()]);
        if let Some(report) = self.report {
            let [rtt, variance] = [report.rtt, report.rtt_variance].map(|time| time.as_micros() as u32);
            append_words(&mut packet, &[rtt, variance, report.window, report.arrival_speed, report.capacity]);
            if let Some(frontier) = report.frontier {
                append_words(&mut packet, &[frontier.word()]);
            }
        }
        packet
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::{HEADER_LEN, empty_packet};

    #[test]
    fn each_length_parses() {
        let (rtt, rtt_variance) = (Duration::from_millis(80), Duration::from_micros(7));
        let report = Report {
            serial: 3,
            rtt,
            rtt_variance,
            window: 99,
            arrival_speed: 5,
            capacity: 6,
            frontier: Some(SeqNo::new(50)),
        };
        let ack = Ack { next: SeqNo::new(42), report: Some(report) };
        let packet = ack.emit(SocketId(1), empty_packet());
        let body = &packet[HEADER_LEN..];
        assert_eq!(Ack::parse(3, body, true), Ok(ack));
        assert_eq!(
            Ack::parse(3, &body[..16], true).unwrap().report,
            Some(Report { arrival_speed: 0, capacity: 0, frontier: None, ..report })
        );
        assert_eq!(Ack::parse(0, &body[..4], true), Ok(Ack { report: None, ..ack }));
        assert_eq!(Ack::parse(3, &body[..8], true), Err(Discard::Malformed));
    }

    #[test]
    fn a_negative_capacity_reads_as_unknown() {
        let body = [1, 2, 3, 4, 5, i32::MIN].map(i32::to_be_bytes);
        assert_eq!(Ack::parse(1, body.as_flattened(), true).unwrap().report.unwrap().capacity, 0);
    }
}
