//! `perfmon` and its `TRACEINFO`.

use std::ffi::c_int;
use std::mem::MaybeUninit;

use longhaul_socket::{Counts, Socket, Statistics};

use crate::controller::with_control;
use crate::failure::{ffi_call, required};
use crate::shim::int;
use crate::table;

/// `CPerfMon`.
#[repr(C)]
struct Trace {
    milliseconds: i64,
    total: Counters,
    total_busy_microseconds: i64,
    recent: Counters,
    send_mbps: f64,
    receive_mbps: f64,
    recent_busy_microseconds: i64,
    period_microseconds: f64,
    flow_window: c_int,
    congestion_window: c_int,
    flight: c_int,
    rtt_milliseconds: f64,
    capacity_mbps: f64,
    send_room: c_int,
    receive_room: c_int,
}

/// The run of members that `CPerfMon` has twice.
#[repr(C)]
struct Counters {
    sent: u64,
    received: u64,
    send_losses: c_int,
    receive_losses: c_int,
    retransmitted: c_int,
    acks_sent: c_int,
    acks_received: c_int,
    naks_sent: c_int,
    naks_received: c_int,
}

impl From<&Counts> for Counters {
    fn from(counts: &Counts) -> Self {
        Self {
            sent: counts.sent,
            received: counts.received,
            send_losses: int(counts.send_losses),
            receive_losses: int(counts.receive_losses),
            retransmitted: int(counts.retransmitted),
            acks_sent: int(counts.acks_sent),
            acks_received: int(counts.acks_received),
            naks_sent: int(counts.naks_sent),
            naks_received: int(counts.naks_received),
        }
    }
}

impl From<&Statistics> for Trace {
    fn from(statistics: &Statistics) -> Self {
        let Statistics { total, recent, gauges, .. } = statistics;
        Self {
            milliseconds: statistics.elapsed.as_millis() as i64,
            total: total.into(),
            total_busy_microseconds: total.busy.as_micros() as i64,
            recent: recent.into(),
            send_mbps: statistics.send_rate / 1e6,
            receive_mbps: statistics.receive_rate / 1e6,
            recent_busy_microseconds: recent.busy.as_micros() as i64,
            period_microseconds: gauges.period.as_nanos() as f64 / 1e3,
            flow_window: int(gauges.flow_window),
            congestion_window: int(gauges.congestion_window),
            flight: int(gauges.flight),
            rtt_milliseconds: gauges.rtt.as_secs_f64() * 1e3,
            capacity_mbps: f64::from(gauges.capacity) * gauges.payload as f64 * 8.0 / 1e6,
            send_room: int(statistics.send_room),
            receive_room: int(statistics.receive_room),
        }
    }
}

#[unsafe(export_name = "_ZN3UDT7perfmonEiP8CPerfMonb")]
extern "C" fn perfmon(socket: c_int, trace: Option<&mut MaybeUninit<Trace>>, clear: bool) -> c_int {
    ffi_call(|| {
        let (entry, trace) = (table::find(socket)?, required(trace)?);
        let sample = if clear { Socket::take_statistics } else { Socket::statistics };
        trace.write(Trace::from(&sample(&entry.socket)?));
        Ok(0)
    })
}

#[unsafe(no_mangle)]
extern "C" fn longhaul_udt_trace(socket: c_int, trace: &mut Trace) {
    with_control(socket, |control| *trace = Trace::from(&control.statistics()));
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::mem::offset_of;

    use longhaul_bench::Scratch;
    use longhaul_bench::libudt::Program;

    use super::*;

    #[test]
    fn every_member_lies_where_the_installed_header_has_it() {
        macro_rules! offsets {
            ($($theirs:ident: $($ours:ident).+),* $(,)?) => {
                [$((stringify!($theirs), offset_of!(Trace, $($ours).+))),*]
            };
        }
        let offsets = offsets! {
            msTimeStamp: milliseconds, pktSentTotal: total.sent, pktRecvTotal: total.received,
            pktSndLossTotal: total.send_losses, pktRcvLossTotal: total.receive_losses,
            pktRetransTotal: total.retransmitted, pktSentACKTotal: total.acks_sent,
            pktRecvACKTotal: total.acks_received, pktSentNAKTotal: total.naks_sent,
            pktRecvNAKTotal: total.naks_received, usSndDurationTotal: total_busy_microseconds,
            pktSent: recent.sent, pktRecvNAK: recent.naks_received, mbpsSendRate: send_mbps,
            mbpsRecvRate: receive_mbps, usSndDuration: recent_busy_microseconds,
            usPktSndPeriod: period_microseconds, pktFlowWindow: flow_window,
            pktCongestionWindow: congestion_window, pktFlightSize: flight, msRTT: rtt_milliseconds,
            mbpsBandwidth: capacity_mbps, byteAvailSndBuf: send_room, byteAvailRcvBuf: receive_room,
        };
        let mut source =
            format!("#include <udt.h>\nstatic_assert(sizeof(CPerfMon) == {});\n", size_of::<Trace>());
        source.extend(
            offsets.map(|(name, at)| format!("static_assert(offsetof(CPerfMon, {name}) == {at});\n")),
        );
        let scratch = Scratch::new().unwrap();
        fs::write(scratch.path("trace.cpp"), source + "int main() {}\n").unwrap();
        Program::compile(&scratch.path("trace.cpp")).unwrap();
    }
}
