//! Congestion control by the application: UDT4's `CCC` class.

use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;
use std::{env, fmt, io};

use longhaul_datapath::socket::{ControllerFactory, Endpoint, Notice};
use longhaul_proto::congestion::{Ack, Controller, Loss, Model, Native, Setup};
use longhaul_proto::udt::{self, AnyController, Ccc, Event};

use crate::process::Owner;
use crate::{CustomMessage, DataPacket, Error, ErrorCode, Result, Statistics};

const VARIABLE: &str = "LONGHAUL_UDT_CONGESTION";

/// How a socket finds its sending rate.
///
/// A socket starts with [`Model`](Self::Model), or with [`Native`](Self::Native) if the environment variable
/// `LONGHAUL_UDT_CONGESTION` was `udt` when its stack started.
#[derive(Clone)]
#[non_exhaustive]
pub enum Congestion {
    /// UDT's own controller, which takes all loss for congestion.
    Native,
    /// The tunnel's controller, which keeps its rate under random loss. It works with any receiver.
    Model,
    /// The application's. The function is called on the worker, for each connection as it is established.
    Custom(Arc<dyn Fn(Control) -> Box<dyn CongestionControl> + Send + Sync>),
}

impl Congestion {
    /// [`Congestion::Custom`], without the boxing.
    pub fn custom<C: CongestionControl + 'static>(
        build: impl Fn(Control) -> C + Send + Sync + 'static,
    ) -> Self {
        Self::Custom(Arc::new(move |control| Box::new(build(control))))
    }

    /// The controller of sockets that set none. The names are those of the gateway's `congestion` key.
    pub(crate) fn from_environment() -> Result<Self> {
        let value = env::var_os(VARIABLE).unwrap_or_default();
        match value.to_str() {
            Some("" | "model") => Ok(Self::Model),
            Some("udt") => Ok(Self::Native),
            _ => {
                let message = format!(r#"{VARIABLE} must be "model" or "udt", not {value:?}"#);
                let cause = io::Error::new(io::ErrorKind::InvalidInput, message);
                Err(Error::caused(ErrorCode::InvalidParameter, cause))
            }
        }
    }

    pub(crate) fn factory(&self) -> ControllerFactory {
        let choice = self.clone();
        Arc::new(move |endpoint| match &choice {
            Self::Native => AnyController::Plain(Box::<Native>::default()),
            Self::Model => AnyController::Plain(Box::<Model>::default()),
            Self::Custom(build) => AnyController::Ccc(Box::new(Adapter {
                controller: build(Control { endpoint: endpoint.clone(), owner: Owner::current() }),
                endpoint: endpoint.clone(),
            })),
        })
    }
}

impl fmt::Debug for Congestion {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Native => "Native",
            Self::Model => "Model",
            Self::Custom(_) => "Custom",
        })
    }
}

/// The controller of one connection. Sequence numbers are those on the wire: 31 bits that wrap.
///
/// Every method runs on the worker, with no lock held. It may use its [`Control`], and calls of the library that
/// only read or queue; it must not bind, listen, connect, close or block. A panic aborts the process.
///
/// The outputs are read whenever the worker attends to the connection, so other threads may change them.
pub trait CongestionControl: Send {
    /// The connection is established, and [`Control::statistics`] describes it.
    fn init(&mut self) {}

    /// The connection has ended.
    fn close(&mut self) {}

    /// A full ACK has advanced: everything before `next` has arrived.
    fn on_ack(&mut self, _next: u32) {}

    /// The receiver has reported these packets lost. A range that spans the wrap ends below its start.
    fn on_loss(&mut self, _lost: &[RangeInclusive<u32>]) {}

    /// Data has gone unacknowledged for too long.
    fn on_timeout(&mut self) {}

    /// A data packet has left, for the first time or again.
    fn on_packet_sent(&mut self, _packet: &DataPacket<'_>) {}

    /// A data packet has arrived.
    fn on_packet_received(&mut self, _packet: &DataPacket<'_>) {}

    /// The peer's controller has sent a message.
    fn on_custom_message(&mut self, _message: &CustomMessage<'_>) {}

    /// The time between two packets; zero to be limited by the window alone.
    fn period(&self) -> Duration;

    /// How many packets may be unacknowledged; `u64::MAX` to be limited by the period alone.
    fn window(&self) -> u64;

    /// When to acknowledge and when to time out.
    fn timers(&self) -> Timers {
        Timers::default()
    }
}

/// When a connection acknowledges and times out. The default leaves both to UDT's own rules.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Timers {
    /// `setACKTimer`: the longest that arriving data waits for a full ACK, if less than the usual 10 ms.
    pub ack_period: Option<Duration>,
    /// `setACKInterval`: also send a full ACK after every so many packets.
    pub ack_interval: Option<NonZeroU32>,
    /// `setRTO`: the first retransmission timeout, at least 1 ms. It doubles up to 2 s while nothing is acknowledged.
    pub timeout: Option<Duration>,
}

/// A controller's handle on its connection. It works from any thread, and never blocks.
#[derive(Clone)]
pub struct Control {
    endpoint: Endpoint,
    owner: Owner,
}

impl Control {
    /// The [`id`](crate::Socket::id) of the connection's socket.
    pub fn socket_id(&self) -> u32 {
        self.endpoint.id()
    }

    /// `getPerfInfo`. It is brought up to date before every callback but the two for data packets.
    pub fn statistics(&self) -> Statistics {
        if !self.owner.is_current() {
            return Statistics::empty();
        }
        Statistics::from_engine(&self.endpoint.statistics(false))
    }

    /// `sendCustomMsg`: one packet, which may be lost or overtaken.
    pub fn send_custom_message(&self, message: &CustomMessage<'_>) -> Result<()> {
        if !self.owner.is_current() {
            return Err(Error::inherited(ErrorCode::InvalidSocket));
        }
        let &CustomMessage { subtype, info, body } = message;
        if (udt::CustomMessage { subtype, info, body }).is_reserved() {
            return Err(Error::invalid("the subtypes 0x4C01 and 0x4C02 are Longhaul's own"));
        }
        if body.len() > self.statistics().gauges.payload {
            return Err(Error::invalid("a custom message must fit one packet"));
        }
        let notice = Notice::Custom { subtype, info, body: body.into() };
        self.endpoint.notify(notice).then_some(()).ok_or(ErrorCode::SendWouldBlock.into())
    }
}

/// Presents an application's controller to the engine.
struct Adapter {
    controller: Box<dyn CongestionControl>,
    endpoint: Endpoint,
}

impl Controller for Adapter {
    fn init(&mut self, _setup: &Setup) {}

    fn on_ack(&mut self, _ack: &Ack) {}

    fn on_loss(&mut self, _loss: &Loss) {}

    fn close(&mut self) {
        self.controller.close();
    }

    fn period(&self) -> Duration {
        self.controller.period()
    }

    fn window(&self) -> u64 {
        self.controller.window()
    }
}

impl Ccc for Adapter {
    fn on_statistics(&mut self, statistics: &udt::Statistics) {
        self.endpoint.record(statistics);
    }

    fn on_event(&mut self, event: Event<'_>) {
        match event {
            Event::Opened => self.controller.init(),
            Event::Acknowledged(next) => self.controller.on_ack(next),
            Event::Lost(list) => self.controller.on_loss(&list.ranges().collect::<Vec<_>>()),
            Event::TimedOut => self.controller.on_timeout(),
            Event::Sent(packet) => self.controller.on_packet_sent(&DataPacket(packet)),
            Event::Received(packet) => self.controller.on_packet_received(&DataPacket(packet)),
            Event::Custom(udt::CustomMessage { subtype, info, body }) => {
                self.controller.on_custom_message(&CustomMessage { subtype, info, body });
            }
        }
    }

    fn timers(&self) -> udt::Timers {
        let Timers { ack_period, ack_interval, timeout } = self.controller.timers();
        udt::Timers { ack_period, ack_interval, timeout }
    }
}
