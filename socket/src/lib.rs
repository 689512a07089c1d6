//! UDT4 sockets, wire compatible with libudt 4.11, on the gateway's own engine.
//!
//! The engine runs on one thread inside the process, and needs no daemon and no privileges. Connections are
//! neither encrypted nor authenticated. `docs/sockets.md` maps the UDT4 manual onto this library.
//!
//! ```
//! use std::io::{Read, Write};
//! use longhaul_socket::{Kind, Socket};
//!
//! let listener = Socket::new(Kind::Stream)?;
//! listener.bind("127.0.0.1:0".parse()?)?;
//! listener.listen(16)?;
//!
//! let mut client = Socket::new(Kind::Stream)?;
//! client.connect(listener.local_addr()?)?;
//! client.write_all(b"hello")?;
//! client.close()?;
//!
//! let mut text = String::new();
//! listener.accept()?.read_to_string(&mut text)?;
//! assert_eq!(text, "hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

// The engine has twins of some types here. They are converted privately, and neither re-exported nor joined
// by `From`, so that the engine stays free to change.

#[cfg(feature = "tokio")]
mod asynchronous;
mod congestion;
mod epoll;
mod error;
mod options;
mod packets;
mod process;
mod select;
mod socket;
mod stack;
mod state;
mod statistics;
mod wait;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncSocket;
pub use congestion::{Congestion, CongestionControl, Control, Timers};
pub use epoll::{Epoll, Event};
pub use error::{Error, ErrorCode, Result};
pub use options::{Options, Setting};
pub use packets::{CustomMessage, DataPacket};
pub use select::select;
pub use socket::{Delivery, Socket};
pub use stack::{Stack, StackBuilder};
pub use state::{Events, Kind, Status};
pub use statistics::{Counts, Gauges, Statistics};
