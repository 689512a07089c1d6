use std::io::Write;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use longhaul_socket::{
    Congestion, CongestionControl, Control, CustomMessage, DataPacket, ErrorCode, Kind, Setting, Timers,
};

use crate::support::*;

#[derive(Default)]
struct Log {
    control: Option<Control>,
    sent: Vec<u32>,
    received: usize,
    /// Each with the packets then under way.
    acks: Vec<(u32, u64)>,
    messages: Vec<(u16, u32, Vec<u8>)>,
    is_closed: bool,
}

#[derive(Clone, Default)]
struct Shared {
    log: Arc<Mutex<Log>>,
    window: Arc<AtomicU64>,
}

struct Recorder(Control, Shared);

impl Recorder {
    fn log(&self) -> std::sync::MutexGuard<'_, Log> {
        self.1.log.lock().unwrap()
    }
}

impl CongestionControl for Recorder {
    fn init(&mut self) {
        self.log().control = Some(self.0.clone());
        let greeting = CustomMessage { subtype: 7, info: self.0.statistics().gauges.mss, body: b"hello" };
        self.0.send_custom_message(&greeting).unwrap();
    }

    fn close(&mut self) {
        self.log().is_closed = true;
    }

    fn on_ack(&mut self, next: u32) {
        self.log().acks.push((next, self.0.statistics().gauges.flight));
    }

    fn on_packet_sent(&mut self, packet: &DataPacket<'_>) {
        self.log().sent.push(packet.sequence());
    }

    fn on_packet_received(&mut self, packet: &DataPacket<'_>) {
        self.log().received += packet.payload().len();
    }

    fn on_custom_message(&mut self, message: &CustomMessage<'_>) {
        self.log().messages.push((message.subtype, message.info, message.body.into()));
    }

    fn period(&self) -> Duration {
        Duration::ZERO
    }

    fn window(&self) -> u64 {
        self.1.window.load(Ordering::Relaxed)
    }

    fn timers(&self) -> Timers {
        Timers { ack_interval: 2.try_into().ok(), timeout: Some(TIMEOUT), ..Timers::default() }
    }
}

#[test]
fn an_applications_controller_hears_everything_and_is_obeyed() {
    let [near, far] = [(); 2].map(|()| Shared::default());
    let setting = |shared: &Shared| {
        let shared = shared.clone();
        [Setting::Congestion(Congestion::custom(move |control| Recorder(control, shared.clone())))]
    };
    let (listener, mut client) =
        (listener(Kind::Stream, &setting(&far)), socket(Kind::Stream, &setting(&near)));
    client.connect(listener.local_addr().unwrap()).unwrap();
    let server = listener.accept().unwrap();
    let control = far.log.lock().unwrap().control.clone().unwrap();
    assert_eq!(control.socket_id(), server.id());

    client.write_all(&pattern(40 * 1456)).unwrap();
    wait_until(|| {
        [&near, &far].iter().all(|end| end.log.lock().unwrap().messages == [(7, 1500, b"hello".into())])
    });
    assert!(near.log.lock().unwrap().sent.is_empty());
    near.window.store(8, Ordering::Relaxed);
    for (subtype, len) in [(0x4C01, 0), (1, 1457)] {
        let outcome = control.send_custom_message(&CustomMessage { subtype, info: 0, body: &pattern(len) });
        assert_eq!(code(outcome), ErrorCode::InvalidParameter);
    }
    control.send_custom_message(&CustomMessage { subtype: 8, info: 0, body: &[] }).unwrap();
    client.close().unwrap();

    let log = near.log.lock().unwrap();
    assert_eq!((log.sent.len(), far.log.lock().unwrap().received, log.is_closed), (40, 40 * 1456, true));
    assert_eq!(log.messages[1], (8, 0, vec![0; 4]));
    assert!(log.acks.len() >= 20 && log.acks.iter().all(|&(_, flight)| flight < 8), "{:?}", log.acks);
    assert_eq!(log.acks.last(), Some(&((log.sent[39] + 1) % (1 << 31), 0)));
}
