//! Two peers meet by rendezvous, and each line typed becomes a message. Run each of these in its own terminal:
//!
//! ```text
//! cargo run -p longhaul-control --example chat 127.0.0.1:9001 127.0.0.1:9002
//! cargo run -p longhaul-control --example chat 127.0.0.1:9002 127.0.0.1:9001
//! ```

use std::error::Error;
use std::sync::Arc;
use std::time::Duration;
use std::{env, io, thread};

use longhaul_control::socket::{Delivery, Kind, Setting, Socket};

/// A line that cannot be delivered within ten seconds is dropped.
const DELIVERY: Delivery = Delivery { ttl: Some(Duration::from_secs(10)), in_order: true };

fn main() -> Result<(), Box<dyn Error>> {
    let [_, local, peer] = &env::args().collect::<Vec<_>>()[..] else {
        return Err("usage: chat LOCAL_IP:PORT PEER_IP:PORT".into());
    };
    let socket = Arc::new(Socket::new(Kind::Messages)?);
    socket.set(Setting::Rendezvous(true))?;
    socket.bind(local.parse()?)?;
    socket.connect(peer.parse()?)?;

    let sender = socket.clone();
    thread::spawn(move || {
        io::stdin()
            .lines()
            .map_while(Result::ok)
            .try_for_each(|line| sender.send_message(line.as_bytes(), DELIVERY))?;
        sender.finish()
    });
    let mut buffer = [0; 4096];
    while let len @ 1.. = socket.recv_message(&mut buffer)? {
        println!("> {}", String::from_utf8_lossy(&buffer[..len]).escape_debug());
    }
    Ok(socket.close()?)
}
