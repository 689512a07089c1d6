//! A socket's options, their defaults, and when each may be set.

use std::num::NonZeroU64;
use std::time::Duration;

use longhaul_datapath::socket::{Binding, Profile, Source};
use longhaul_proto::congestion::Rate;
use longhaul_proto::udt::Config;

use crate::{Congestion, Error, ErrorCode, Kind, Result, Status};

/// What UDT takes off the MSS when it turns bytes of buffer into packets.
const IP_AND_UDP: u32 = 28;
/// A handshake must fit.
const MIN_MSS: u32 = 76;
const MIN_PACKETS: u32 = 32;
/// Sequence numbers must stay unambiguous, and the table of a window's packets of a sane size.
const MAX_PACKETS: u32 = 1 << 24;
const UDP_BUFFER: usize = 16 << 20;
/// How long a peer without half-close must be quiet before [`Socket::finish`](crate::Socket::finish) closes.
const CLOSE_DELAY: Duration = Duration::from_secs(5);

/// A change to one option, for [`Socket::set`](crate::Socket::set). Each gives UDT4's name, the default, and
/// until when it may be set; those that name no limit may be set at any time.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Setting {
    /// `UDT_MSS`: the largest packet with all its headers, at least 76 bytes; 1500. The path's MTU and the peer
    /// may lower it. Before bind.
    Mss(u32),
    /// `UDT_SNDSYN`: whether sending and closing block; true.
    BlockingSend(bool),
    /// `UDT_RCVSYN`: whether receiving, accepting and connecting block; true.
    BlockingReceive(bool),
    /// `UDT_CC`: the congestion control; [`Congestion::Model`], unless the environment names another.
    /// Before connect.
    Congestion(Congestion),
    /// `UDT_FC`: the most packets under way, raised to 32; 25,600. It also bounds the receive buffer, so set it
    /// first. Before connect.
    FlightLimit(u32),
    /// `UDT_SNDBUF`: bytes of unacknowledged data, rounded down to packets; 8,192 packets. Before bind.
    SendBuffer(usize),
    /// `UDT_RCVBUF`: bytes of unread data, rounded down to packets and raised to 32; 8,192 packets. Before bind.
    ReceiveBuffer(usize),
    /// `UDP_SNDBUF`: bytes, as far as the kernel allows; 16 MiB. Before bind.
    UdpSendBuffer(usize),
    /// `UDP_RCVBUF`: bytes, as far as the kernel allows; 16 MiB. Before bind.
    UdpReceiveBuffer(usize),
    /// `UDT_LINGER`: how long closing waits for data to be acknowledged; 180 s.
    Linger(Duration),
    /// `UDT_RENDEZVOUS`: whether both sides connect to each other; false. Before connect or listen.
    Rendezvous(bool),
    /// `UDT_SNDTIMEO`: how long a blocking send waits; for ever.
    SendTimeout(Option<Duration>),
    /// `UDT_RCVTIMEO`: how long a blocking receive waits; for ever.
    ReceiveTimeout(Option<Duration>),
    /// `UDT_REUSEADDR`: whether other sockets of the stack may bind to the same UDP port; true. Before bind.
    ReuseAddress(bool),
    /// `UDT_MAXBW`: bytes per second, counting headers and retransmissions; no limit.
    MaxBandwidth(Option<NonZeroU64>),
    /// How long the peer may be silent before the connection is broken, at least 1 s; 30 s. Before connect.
    PeerTimeout(Duration),
}

/// The values of a socket's options. [`Setting`] describes them.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[expect(missing_docs, reason = "each field has the name of its setting")]
pub struct Options {
    pub mss: u32,
    pub blocking_send: bool,
    pub blocking_receive: bool,
    pub congestion: Congestion,
    pub flight_limit: u32,
    send_packets: u32,
    receive_packets: u32,
    pub udp_send_buffer: usize,
    pub udp_receive_buffer: usize,
    pub linger: Duration,
    pub rendezvous: bool,
    pub send_timeout: Option<Duration>,
    pub receive_timeout: Option<Duration>,
    pub reuse_address: bool,
    pub max_bandwidth: Option<NonZeroU64>,
    pub peer_timeout: Duration,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            mss: 1500,
            blocking_send: true,
            blocking_receive: true,
            congestion: Congestion::Model,
            flight_limit: 25_600,
            send_packets: 8192,
            receive_packets: 8192,
            udp_send_buffer: UDP_BUFFER,
            udp_receive_buffer: UDP_BUFFER,
            linger: Duration::from_secs(180),
            rendezvous: false,
            send_timeout: None,
            receive_timeout: None,
            reuse_address: true,
            max_bandwidth: None,
            peer_timeout: Duration::from_secs(30),
        }
    }
}

impl Setting {
    /// Why it is too late for this setting, if it is.
    fn too_late(&self, status: Status) -> Option<ErrorCode> {
        let is_in_use = !matches!(status, Status::Init | Status::Opened);
        match self {
            Self::Mss(_)
            | Self::SendBuffer(_)
            | Self::ReceiveBuffer(_)
            | Self::UdpSendBuffer(_)
            | Self::UdpReceiveBuffer(_)
            | Self::ReuseAddress(_) => (status != Status::Init).then_some(ErrorCode::AlreadyBound),
            Self::Congestion(_) | Self::FlightLimit(_) | Self::PeerTimeout(_)
                if status == Status::Listening =>
            {
                None
            }
            // The codes are libudt's.
            Self::Congestion(_) | Self::Rendezvous(_) => is_in_use.then_some(ErrorCode::AlreadyBound),
            Self::FlightLimit(_) | Self::PeerTimeout(_) => is_in_use.then_some(ErrorCode::AlreadyConnected),
            _ => None,
        }
    }
}

impl Options {
    pub(crate) fn with_congestion(congestion: Congestion) -> Self {
        Self { congestion, ..Self::default() }
    }

    /// The send buffer in bytes.
    pub fn send_buffer(&self) -> usize {
        self.send_packets as usize * self.bytes_per_packet()
    }

    /// The receive buffer in bytes.
    pub fn receive_buffer(&self) -> usize {
        self.receive_packets as usize * self.bytes_per_packet()
    }

    fn bytes_per_packet(&self) -> usize {
        (self.mss - IP_AND_UDP) as usize
    }

    fn packets_in(&self, bytes: usize) -> u32 {
        (bytes / self.bytes_per_packet()).clamp(1, MAX_PACKETS as usize) as u32
    }

    pub(crate) fn apply(&mut self, setting: Setting, status: Status) -> Result<()> {
        if let Some(code) = setting.too_late(status) {
            return Err(code.into());
        }
        match setting {
            Setting::Mss(..MIN_MSS) => return Err(Error::invalid("the MSS must be at least 76 bytes")),
            Setting::FlightLimit(0) | Setting::SendBuffer(0) | Setting::ReceiveBuffer(0) => {
                return Err(Error::invalid("a buffer or window cannot be zero"));
            }
            Setting::PeerTimeout(timeout) if timeout < Duration::from_secs(1) => {
                return Err(Error::invalid("the peer timeout must be at least 1 s"));
            }
            Setting::Mss(bytes) => self.mss = bytes,
            Setting::BlockingSend(blocks) => self.blocking_send = blocks,
            Setting::BlockingReceive(blocks) => self.blocking_receive = blocks,
            Setting::Congestion(congestion) => self.congestion = congestion,
            Setting::FlightLimit(packets) => self.flight_limit = packets.clamp(MIN_PACKETS, MAX_PACKETS),
            Setting::SendBuffer(bytes) => self.send_packets = self.packets_in(bytes),
            Setting::ReceiveBuffer(bytes) => {
                self.receive_packets = self.packets_in(bytes).clamp(MIN_PACKETS, self.flight_limit);
            }
            Setting::UdpSendBuffer(bytes) => self.udp_send_buffer = bytes.max(self.mss as usize),
            Setting::UdpReceiveBuffer(bytes) => self.udp_receive_buffer = bytes.max(self.mss as usize),
            Setting::Linger(linger) => self.linger = linger,
            Setting::Rendezvous(rendezvous) => self.rendezvous = rendezvous,
            Setting::SendTimeout(timeout) => self.send_timeout = timeout,
            Setting::ReceiveTimeout(timeout) => self.receive_timeout = timeout,
            Setting::ReuseAddress(reuse) => self.reuse_address = reuse,
            Setting::MaxBandwidth(bytes) => self.max_bandwidth = bytes,
            Setting::PeerTimeout(timeout) => self.peer_timeout = timeout,
        }
        Ok(())
    }

    pub(crate) fn cap(&self) -> Option<Rate> {
        NonZeroU64::new(self.max_bandwidth?.get().saturating_mul(8)).map(Rate)
    }

    pub(crate) fn binding(&self, source: Source) -> Binding {
        Binding {
            source,
            is_shared: self.reuse_address,
            send_buffer: self.udp_send_buffer,
            receive_buffer: self.udp_receive_buffer,
        }
    }

    pub(crate) fn profile(&self, kind: Kind) -> Profile {
        Profile {
            config: Config {
                kind: kind.for_engine(),
                mtu: self.mss as usize,
                window: self.receive_packets.min(self.flight_limit),
                flight: self.flight_limit,
                close_delay: CLOSE_DELAY,
                peer_timeout: self.peer_timeout,
            },
            send_packets: self.send_packets as usize,
            controller: self.congestion.factory(),
        }
    }
}
