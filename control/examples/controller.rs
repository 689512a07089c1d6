//! Sends 10 MB over loopback under a congestion controller of its own:
//! `cargo run -p longhaul-control --example controller`

use std::error::Error;
use std::io::Write;
use std::ops::RangeInclusive;
use std::time::Duration;

use longhaul_control::socket::{Congestion, CongestionControl, Kind, Setting, Socket};

/// Each ACK widens the window by 16 packets, and each loss report halves it.
struct Aimd {
    window: u64,
}

impl CongestionControl for Aimd {
    fn on_ack(&mut self, _next: u32) {
        self.window += 16;
    }

    fn on_loss(&mut self, _lost: &[RangeInclusive<u32>]) {
        self.window = (self.window / 2).max(2);
    }

    fn period(&self) -> Duration {
        Duration::ZERO
    }

    fn window(&self) -> u64 {
        self.window
    }
}

fn main() -> Result<(), Box<dyn Error>> {
    let listener = Socket::new(Kind::Stream)?;
    listener.bind("127.0.0.1:0".parse()?)?;
    listener.listen(1)?;

    let mut client = Socket::new(Kind::Stream)?;
    client.set(Setting::Congestion(Congestion::custom(|_control| Aimd { window: 16 })))?;
    client.connect(listener.local_addr()?)?;
    client.write_all(&vec![0; 10_000_000])?;
    client.wait_delivered()?;
    println!("{:#?}", client.statistics()?);
    Ok(())
}
