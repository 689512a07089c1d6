//! A `CCC` object as a controller of the socket library.

use std::ffi::c_int;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use longhaul_socket::{CongestionControl, CustomMessage, DataPacket, Timers};

use super::{Instance, USER_DEFINED, swap_words};
use crate::shim::{self, Ccc, Conditions, Decisions, Packet, int};

/// Is no part of a sequence number. In a loss list it marks the start of a range.
const TOP_BIT: u32 = 1 << 31;
/// Keeps an absurd period within what clocks can add.
const LONGEST_PERIOD: Duration = Duration::from_secs(3600);
/// What libudt tells a controller until the peer has reported, in packets per second. They divide by these.
const FIRST_BANDWIDTH: u32 = 1;
const FIRST_RECEIVE_RATE: u32 = 16;

pub(super) struct Subclass {
    instance: Arc<Instance>,
    conditions: Conditions,
}

impl Subclass {
    pub(super) fn new(instance: Arc<Instance>) -> Self {
        Self { instance, conditions: Conditions::default() }
    }

    /// The object, with its members brought up to date for a callback.
    fn with_fresh_conditions(&mut self) -> *mut Ccc {
        let gauges = self.instance.control.statistics().gauges;
        self.conditions = Conditions {
            bandwidth: int(gauges.capacity.max(FIRST_BANDWIDTH)),
            receive_rate: int(gauges.arrival_speed.max(FIRST_RECEIVE_RATE)),
            rtt: int(gauges.rtt.as_micros().max(1)),
            last_sent: gauges.last_sent,
        };
        self.with_cached_conditions()
    }

    /// The same without a fresh look at the connection, for the callbacks that come with every packet.
    fn with_cached_conditions(&self) -> *mut Ccc {
        // SAFETY: the object is alive.
        unsafe { shim::longhaul_udt_ccc_inform(self.instance.ccc, &self.conditions) };
        self.instance.ccc
    }

    fn decisions(&self) -> Decisions {
        // SAFETY: the object is alive.
        unsafe { shim::longhaul_udt_ccc_decisions(self.instance.ccc) }
    }
}

impl CongestionControl for Subclass {
    fn init(&mut self) {
        let (socket, gauges) = (self.instance.socket(), self.instance.control.statistics().gauges);
        // SAFETY: the object is alive.
        unsafe {
            shim::longhaul_udt_ccc_init(
                self.with_fresh_conditions(),
                socket,
                int(gauges.mss),
                int(gauges.max_window),
            )
        }
    }

    fn close(&mut self) {
        // SAFETY: the object is alive.
        unsafe { shim::longhaul_udt_ccc_close(self.with_fresh_conditions()) }
    }

    fn on_ack(&mut self, next: u32) {
        // SAFETY: the object is alive.
        unsafe { shim::longhaul_udt_ccc_on_ack(self.with_fresh_conditions(), next) }
    }

    fn on_loss(&mut self, lost: &[RangeInclusive<u32>]) {
        let mut list = Vec::new();
        for range in lost {
            list.extend((range.start() != range.end()).then_some(range.start() | TOP_BIT));
            list.push(*range.end());
        }
        // SAFETY: the object is alive, and the list has that length.
        unsafe {
            shim::longhaul_udt_ccc_on_loss(self.with_fresh_conditions(), list.as_ptr(), int(list.len()))
        }
    }

    fn on_timeout(&mut self) {
        // SAFETY: the object is alive.
        unsafe { shim::longhaul_udt_ccc_on_timeout(self.with_fresh_conditions()) }
    }

    fn on_packet_sent(&mut self, packet: &DataPacket<'_>) {
        let is_new = packet.sequence() == (self.conditions.last_sent + 1) & !TOP_BIT;
        if is_new {
            self.conditions.last_sent = packet.sequence();
        }
        // SAFETY: the object is alive, and the packet outlives the call.
        unsafe {
            shim::longhaul_udt_ccc_on_sent(
                self.with_cached_conditions(),
                &view(packet.header(), packet.payload()),
            )
        }
    }

    fn on_packet_received(&mut self, packet: &DataPacket<'_>) {
        // SAFETY: the object is alive, and the packet outlives the call.
        unsafe {
            shim::longhaul_udt_ccc_on_received(self.instance.ccc, &view(packet.header(), packet.payload()))
        }
    }

    fn on_custom_message(&mut self, message: &CustomMessage<'_>) {
        let header =
            [USER_DEFINED | u32::from(message.subtype), message.info, 0, self.instance.control.socket_id()];
        let body = swap_words(message.body);
        // SAFETY: the object is alive, and the packet outlives the call.
        unsafe { shim::longhaul_udt_ccc_on_custom(self.with_fresh_conditions(), &view(header, &body)) }
    }

    fn period(&self) -> Duration {
        // `max` also turns NaN into zero.
        Duration::from_secs_f64((self.decisions().period.max(0.0) / 1e6).min(LONGEST_PERIOD.as_secs_f64()))
    }

    fn window(&self) -> u64 {
        self.decisions().window as u64
    }

    fn timers(&self) -> Timers {
        let Decisions { ack_period, ack_interval, rto, .. } = self.decisions();
        let positive = |value: c_int| NonZeroU32::new(value.try_into().ok()?);
        Timers {
            ack_period: positive(ack_period).map(|period| Duration::from_millis(period.get().into())),
            ack_interval: positive(ack_interval),
            timeout: positive(rto).map(|rto| Duration::from_micros(rto.get().into())),
        }
    }
}

fn view(header: [u32; 4], body: &[u8]) -> Packet {
    Packet { header, body: body.as_ptr(), length: body.len() }
}
