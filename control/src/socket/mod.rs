//! UDT4 sockets, wire compatible with libudt 4.11, on the gateway's own engine.
//!
//! The engine runs on one thread inside the process, and needs no daemon and no privileges. Connections are
//! neither encrypted nor authenticated. `docs/sockets.md` maps the UDT4 manual onto this module.
//!
//! ```
//! use std::io::{Read, Write};
//! use longhaul_control::socket::{Kind, Socket};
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

#[cfg(feature = "tokio")]
mod asynchronous;
mod congestion;
mod epoll;
mod error;
mod file;
mod lifecycle;
mod options;
mod select;
mod stack;
mod transfer;
mod wait;

#[cfg(feature = "tokio")]
pub use asynchronous::AsyncSocket;
pub use congestion::{Congestion, CongestionControl, Control};
pub use epoll::{Epoll, Event, Events};
pub use error::{Error, ErrorCode, Result};
pub use lifecycle::Socket;
pub use longhaul_datapath::socket::{Statistics, Status};
pub use longhaul_proto::congestion::Timers;
pub use longhaul_proto::udt::{Counts, CustomMessage, DataPacket, Delivery, Gauges, Kind};
pub use options::{Options, Setting};
pub use select::select;
pub use stack::{Stack, StackBuilder};
