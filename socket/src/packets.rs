//! The packets that a congestion controller sees: UDT4's `CPacket`.

use longhaul_proto::udt;

/// A data packet that has left or arrived.
#[derive(Clone, Copy, Debug)]
pub struct DataPacket<'a>(pub(crate) udt::DataPacket<'a>);

impl DataPacket<'_> {
    /// The four words of its header: sequence number, message number with its flags, timestamp, destination.
    pub fn header(&self) -> [u32; 4] {
        self.0.header()
    }

    /// Its sequence number.
    pub fn sequence(&self) -> u32 {
        self.0.sequence()
    }

    /// When it was sent, in microseconds on its sender's clock, modulo 2^32.
    pub fn timestamp(&self) -> u32 {
        self.0.timestamp()
    }

    /// Its data.
    pub fn payload(&self) -> &[u8] {
        self.0.payload()
    }
}

/// A user-defined control packet, from one controller to the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct CustomMessage<'a> {
    /// Its type, among those of the application. Longhaul keeps `0x4C01` and `0x4C02` for itself.
    pub subtype: u16,
    /// The header's spare word.
    pub info: u32,
    /// As on the wire, where libudt has big-endian words. An empty body arrives as four zeros.
    pub body: &'a [u8],
}
