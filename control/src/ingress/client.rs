//! A proxy's client, from its first byte to the end of its request.

use std::io;

use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::config::{HostPort, User};

/// What a client has asked for, and who it has proved to be.
pub(super) struct ProxyRequest {
    pub(super) target: HostPort,
    pub(super) user: Option<User>,
}

/// The end of a handshake that gave no flow.
#[derive(Default)]
pub(super) struct Refusal {
    /// Absent for what is not worth a line in the log.
    pub(super) why: Option<&'static str>,
    reply: Vec<u8>,
}

impl Refusal {
    pub(super) fn new(why: &'static str, reply: impl Into<Vec<u8>>) -> Self {
        Self { why: Some(why), reply: reply.into() }
    }

    pub(super) fn unlogged(self) -> Self {
        Self { why: None, ..self }
    }
}

/// The client has gone, as a health check does.
impl From<io::Error> for Refusal {
    fn from(_: io::Error) -> Self {
        Self::default()
    }
}

/// No method has a time limit of its own.
pub(super) struct Client(pub(super) TcpStream);

impl Client {
    /// Takes one message of at most `limit` bytes. What follows it stays in the socket, for the flow.
    pub(super) async fn read<T, E>(
        &mut self,
        limit: usize,
        parse: impl Fn(&[u8]) -> Result<Option<(T, usize)>, E>,
    ) -> io::Result<Result<T, E>> {
        let (mut buffer, mut taken) = (vec![0; limit], 0);
        loop {
            let seen = match self.0.peek(&mut buffer[taken..]).await? {
                0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                more => taken + more,
            };
            let (message, end) = match parse(&buffer[..seen]) {
                Ok(Some((message, len))) => (Some(message), len),
                // All of it belongs to the message. Left there, it would keep the socket readable.
                Ok(None) => (None, seen),
                Err(error) => return Ok(Err(error)),
            };
            taken += self.0.read_exact(&mut buffer[taken..end]).await?;
            if let Some(message) = message {
                return Ok(Ok(message));
            }
        }
    }

    pub(super) async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.write_all(bytes).await
    }

    /// Sends the reply, and waits for the client to close: a reset could make it lose the reply.
    pub(super) async fn refuse(mut self, refusal: &Refusal) -> io::Result<()> {
        const MAX_DISCARD: u64 = 64 << 10;
        SockRef::from(&self.0).set_linger(None)?;
        self.0.write_all(&refusal.reply).await?;
        self.0.shutdown().await?;
        tokio::io::copy(&mut self.0.take(MAX_DISCARD), &mut tokio::io::sink()).await.map(drop)
    }
}
