//! The one protocol of the built-in load: a request of 1 kB names the length of its reply.
//!
//! The load shares its cores with what it measures, so neither end ever touches a reply's bytes.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::sys::sendfile::sendfile;
use socket2::SockRef;

use crate::lab::Site;

pub(super) const REQUEST_BYTES: usize = 1000;
const CHUNK_BYTES: usize = 1 << 20;

/// A server at one site, and the way to it from another. It ends its flows when dropped.
pub struct Service {
    client: Site,
    entrance: SocketAddr,
    congestion: &'static str,
    listener: Arc<TcpListener>,
    server: Option<JoinHandle<()>>,
}

impl Service {
    /// Serves at `target`, for clients that connect to `entrance`. Both use TCP's `congestion` control.
    pub fn start(
        (client, entrance): (&Site, SocketAddr),
        (server, target): (&Site, SocketAddr),
        congestion: &'static str,
    ) -> Result<Self> {
        let listener = Arc::new(server.listen(target)?);
        // Accepted sockets inherit these. A reader may pause for any time.
        let socket = SockRef::from(&*listener);
        tune(&socket, congestion)?;
        socket.set_read_timeout(None)?;
        socket.set_write_timeout(None)?;
        let mut filler = tempfile::tempfile()?;
        filler.write_all(&vec![0; CHUNK_BYTES])?;
        let server = thread::spawn({
            let listener = Arc::clone(&listener);
            move || serve(&listener, &filler)
        });
        Ok(Self { client: client.clone(), entrance, congestion, listener, server: Some(server) })
    }

    pub(super) fn connect(&self) -> Result<Client> {
        let stream = self.client.connect(self.entrance)?;
        tune(&SockRef::from(&stream), self.congestion)?;
        // A reset, so that relays drop what is left of an abandoned reply.
        SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
        Ok(Client { stream, unused: Box::new_uninit_slice(CHUNK_BYTES) })
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        // This fails the server's `accept`. If its thread panicked, it has said so itself.
        let _ = SockRef::from(&*self.listener).shutdown(Shutdown::Both);
        let _ = self.server.take().map(JoinHandle::join);
    }
}

fn tune(socket: &SockRef, congestion: &str) -> Result<()> {
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_congestion(congestion.as_bytes()).with_context(|| format!("no TCP {congestion} here"))
}

fn serve(listener: &TcpListener, filler: &File) {
    thread::scope(|scope| {
        let mut flows = Vec::new();
        for stream in listener.incoming().map_while(Result::ok).map(Arc::new) {
            flows.push(Arc::downgrade(&stream));
            // Every flow ends in an error, and the client knows whether that matters.
            scope.spawn(move || answer(&stream, filler));
        }
        for stream in flows.iter().filter_map(|flow| flow.upgrade()) {
            let _ = stream.shutdown(Shutdown::Both);
        }
    });
}

fn answer(mut stream: &TcpStream, filler: &File) -> io::Result<()> {
    let mut request = [0; REQUEST_BYTES];
    loop {
        stream.read_exact(&mut request)?;
        let mut left = u64::from_be_bytes(*request.first_chunk().expect("a request is longer than that"));
        while left > 0 {
            left -= sendfile(stream, filler, Some(&mut 0), left.min(CHUNK_BYTES as u64) as usize)? as u64;
        }
    }
}

/// One flow to a [`Service`].
pub(super) struct Client {
    pub(super) stream: TcpStream,
    /// With `MSG_TRUNC` TCP writes nothing here; only the length counts.
    unused: Box<[MaybeUninit<u8>]>,
}

impl Client {
    /// Asks for `length` bytes and discards them, telling `progress` of each batch.
    pub(super) fn call(&mut self, length: u64, mut progress: impl FnMut(u64)) -> io::Result<()> {
        self.request(length)?;
        let mut left = length;
        while left > 0 {
            let count = self.discard(u64::MAX, 0)?;
            left = left.checked_sub(count).ok_or_else(|| io::Error::other("the reply is too long"))?;
            progress(count);
        }
        Ok(())
    }

    pub(super) fn request(&mut self, length: u64) -> io::Result<()> {
        let mut request = [0; REQUEST_BYTES];
        request[..8].copy_from_slice(&length.to_be_bytes());
        self.stream.write_all(&request)
    }

    /// Drops up to `most` bytes of the reply, and returns how many there were.
    pub(super) fn discard(&mut self, most: u64, flags: libc::c_int) -> io::Result<u64> {
        let room = &mut self.unused[..most.min(CHUNK_BYTES as u64) as usize];
        match SockRef::from(&self.stream).recv_with_flags(room, libc::MSG_TRUNC | flags)? {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            count => Ok(count as u64),
        }
    }
}
