//! The sender's side of message mode: numbering messages, and giving up on those whose time is over.

use std::collections::VecDeque;
use std::ops::Range;
use std::time::Duration;

use crate::Instant;
use crate::wire::Label;

/// How a message is to be delivered. By default it is reliable, and may overtake earlier messages.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Delivery {
    /// For how long after its first packet has left its losses are repaired. Each packet is sent at least once.
    pub ttl: Option<Duration>,
    /// Whether it waits until all earlier messages have been delivered or given up.
    pub in_order: bool,
}

/// A message that has a time to live.
struct TtlMessage {
    number: u32,
    /// The end is `u64::MAX` until its last packet has been written.
    packets: Range<u64>,
    ttl: Duration,
    expires: Option<Instant>,
}

#[derive(Default)]
pub(super) struct MessageTtls {
    /// Messages written whole.
    written: u64,
    is_mid_message: bool,
    /// In order, until they are acknowledged.
    messages: VecDeque<TtlMessage>,
}

impl MessageTtls {
    /// Records that `packet` is the next part of a message, and labels it.
    pub(super) fn on_written(&mut self, packet: u64, delivery: Delivery, is_last: bool) -> Label {
        let is_first = !std::mem::replace(&mut self.is_mid_message, !is_last);
        let number = Label::message_number(self.written);
        if let (true, Some(ttl)) = (is_first, delivery.ttl) {
            self.messages.push_back(TtlMessage { number, packets: packet..u64::MAX, ttl, expires: None });
        }
        if is_last {
            self.written += 1;
            if let Some(message) = self.messages.back_mut().filter(|message| message.packets.end == u64::MAX)
            {
                message.packets.end = packet + 1;
            }
        }
        Label { message: number, is_first, is_last, in_order: delivery.in_order }
    }

    fn holding(&mut self, packet: u64) -> Option<&mut TtlMessage> {
        let index = self.messages.partition_point(|message| message.packets.end <= packet);
        self.messages.get_mut(index).filter(|message| message.packets.start <= packet)
    }

    pub(super) fn on_sent(&mut self, now: Instant, packet: u64) {
        if let Some(message) = self.holding(packet) {
            message.expires.get_or_insert(now + message.ttl);
        }
    }

    pub(super) fn on_acked(&mut self, acked: u64) {
        while self.messages.pop_front_if(|message| message.packets.end <= acked).is_some() {}
    }

    /// The number and packets of the message that `packet` belongs to, if that is to be dropped rather than
    /// repaired. `next` is the first packet that was never sent; a drop must not skip any.
    pub(super) fn expired(&mut self, now: Instant, packet: u64, next: u64) -> Option<(u32, Range<u64>)> {
        let message = self.holding(packet)?;
        (message.expires? <= now && message.packets.end <= next)
            .then(|| (message.number, message.packets.clone()))
    }
}
