//! Requests and replies over a routing socket.

use std::io;

use netlink_packet_core::{
    DecodeError, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST, NetlinkDeserializable,
    NetlinkHeader, NetlinkMessage, NetlinkPayload, NlasIterator, ParseableParametrized,
};
use netlink_packet_route::RouteNetlinkMessage;
use netlink_packet_route::link::{LinkAttribute, LinkHeader, LinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

const MESSAGE_ALIGNMENT: usize = 4;
const DUMP_ATTEMPTS: usize = 16;

/// A blocking connection to the kernel's routing tables.
#[derive(Debug)]
pub(crate) struct Netlink {
    socket: Socket,
    sequence: u32,
}

#[derive(Default)]
struct Reply {
    messages: Vec<RouteNetlinkMessage>,
    /// The table changed while it was being listed, so entries may be missing.
    torn: bool,
}

/// A message without those attributes of a link that cannot be read. An alias need not be UTF-8, and kernels
/// change what they send.
struct Lenient(RouteNetlinkMessage);

impl NetlinkDeserializable for Lenient {
    type Error = DecodeError;

    fn deserialize(header: &NetlinkHeader, payload: &[u8]) -> Result<Self, DecodeError> {
        if header.message_type != libc::RTM_NEWLINK {
            return RouteNetlinkMessage::deserialize(header, payload).map(Self);
        }
        let mut link = LinkMessage::default();
        link.header = LinkHeader::parse(payload)?;
        for attribute in NlasIterator::new(&payload[link.header.buffer_len()..]) {
            link.attributes
                .extend(LinkAttribute::parse_with_param(&attribute?, link.header.interface_family));
        }
        Ok(Self(RouteNetlinkMessage::NewLink(link)))
    }
}

impl Netlink {
    pub(crate) fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        // Once connected, the socket hears from nobody but the kernel.
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, sequence: 0 })
    }

    /// Makes a request that has at most one answer.
    pub(super) fn request(
        &mut self,
        request: RouteNetlinkMessage,
        flags: u16,
    ) -> io::Result<Option<RouteNetlinkMessage>> {
        self.send(request, flags | NLM_F_ACK)?;
        Ok(self.receive()?.messages.pop())
    }

    /// Lists a whole table, as it stood at one moment.
    pub(super) fn dump(&mut self, request: &RouteNetlinkMessage) -> io::Result<Vec<RouteNetlinkMessage>> {
        for _ in 0..DUMP_ATTEMPTS {
            self.send(request.clone(), NLM_F_DUMP)?;
            let reply = self.receive()?;
            if !reply.torn {
                return Ok(reply.messages);
            }
        }
        Err(io::Error::other("the kernel's network tables kept changing while they were read"))
    }

    fn send(&mut self, request: RouteNetlinkMessage, flags: u16) -> io::Result<()> {
        self.sequence = self.sequence.wrapping_add(1);
        let mut message = NetlinkMessage::from(request);
        message.header.flags = NLM_F_REQUEST | flags;
        message.header.sequence_number = self.sequence;
        message.finalize();
        let mut bytes = vec![0; message.buffer_len()];
        message.serialize(&mut bytes);
        self.socket.send(&bytes, 0).map(drop)
    }

    fn receive(&mut self) -> io::Result<Reply> {
        let mut reply = Reply::default();
        loop {
            let datagram = match self.socket.recv_from_full() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                received => received?.0,
            };
            let mut rest = datagram.as_slice();
            while !rest.is_empty() {
                let (header, payload) = NetlinkMessage::<Lenient>::deserialize(rest)
                    .map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))?
                    .into_parts();
                let len = (header.length as usize).next_multiple_of(MESSAGE_ALIGNMENT);
                rest = rest.get(len..).unwrap_or_default();
                if header.sequence_number != self.sequence {
                    // Left over from a request that failed halfway.
                    continue;
                }
                reply.torn |= header.flags & NLM_F_DUMP_INTR != 0;
                match payload {
                    NetlinkPayload::InnerMessage(Lenient(message)) => reply.messages.push(message),
                    NetlinkPayload::Error(error) if error.code.is_some() => return Err(error.to_io()),
                    NetlinkPayload::Done(done) if done.code < 0 => {
                        return Err(io::Error::from_raw_os_error(-done.code));
                    }
                    // An error without a code is the acknowledgement.
                    NetlinkPayload::Error(_) | NetlinkPayload::Done(_) => return Ok(reply),
                    _ => {}
                }
            }
        }
    }
}
