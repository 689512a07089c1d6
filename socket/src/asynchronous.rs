//! Sockets for async code. The worker wakes tasks directly, so no reactor is involved.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use longhaul_datapath::socket::{Endpoint, Readiness};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::wait::lock;
use crate::{Delivery, ErrorCode, Result, Socket};

/// A [`Socket`] whose calls wait without blocking the thread. All of them can be cancelled without losing data.
///
/// Dropping it lingers in the background; await [`close`](Self::close) before the process exits.
#[derive(Debug)]
pub struct AsyncSocket(Socket);

impl From<Socket> for AsyncSocket {
    /// Makes the socket non-blocking.
    fn from(socket: Socket) -> Self {
        if socket.own_endpoint().is_some() {
            let mut options = lock(&socket.options);
            options.blocking_send = false;
            options.blocking_receive = false;
        }
        Self(socket)
    }
}

/// Takes a cancelled task's waker off the socket, where it might otherwise stay for ever.
struct WakerGuard<'a> {
    endpoint: &'a Endpoint,
    waker: Option<Waker>,
}

impl Drop for WakerGuard<'_> {
    fn drop(&mut self) {
        if let Some(waker) = self.waker.take() {
            self.endpoint.forget(&waker);
            // The task may be waiting on this socket elsewhere too, and must then register again.
            waker.wake();
        }
    }
}

impl AsyncSocket {
    /// The socket, for the calls that never wait for a peer: options, bind, listen, addresses and statistics.
    pub fn get_ref(&self) -> &Socket {
        &self.0
    }

    /// See [`Socket::connect`].
    pub async fn connect(&self, remote: SocketAddr) -> Result<()> {
        self.0.connect(remote)?;
        self.until(Readiness::SETTLED).await;
        self.0.connect_outcome()
    }

    /// See [`Socket::accept`].
    pub async fn accept(&self) -> Result<Self> {
        self.retry_until_ready(Readiness::READ, Socket::accept).await.map(Self)
    }

    /// See [`Socket::send`].
    pub async fn send(&self, bytes: &[u8]) -> Result<usize> {
        self.retry_until_ready(Readiness::WRITE, |socket| socket.send(bytes)).await
    }

    /// See [`Socket::recv`].
    pub async fn recv(&self, buffer: &mut [u8]) -> Result<usize> {
        self.retry_until_ready(Readiness::READ, |socket| socket.recv(buffer)).await
    }

    /// See [`Socket::send_message`].
    pub async fn send_message(&self, message: &[u8], delivery: Delivery) -> Result<()> {
        self.retry_until_ready(Readiness::WRITE, |socket| socket.send_message(message, delivery)).await
    }

    /// See [`Socket::recv_message`].
    pub async fn recv_message(&self, buffer: &mut [u8]) -> Result<usize> {
        self.retry_until_ready(Readiness::READ, |socket| socket.recv_message(buffer)).await
    }

    /// See [`Socket::close`]. It returns once the lingering is over.
    pub async fn close(&self) -> Result<()> {
        self.0.close()?;
        self.until(Readiness::SETTLED).await;
        Ok(())
    }

    fn poll_ready(&self, interest: Readiness, context: &Context<'_>) -> Poll<()> {
        if self.0.endpoint.poll(interest, context.waker()).is_empty() {
            Poll::Pending
        } else {
            Poll::Ready(())
        }
    }

    async fn until(&self, interest: Readiness) {
        let mut guard = WakerGuard { endpoint: &self.0.endpoint, waker: None };
        poll_fn(|context| {
            let poll = self.poll_ready(interest, context);
            guard.waker = poll.is_pending().then(|| context.waker().clone());
            poll
        })
        .await;
    }

    async fn retry_until_ready<T>(
        &self,
        interest: Readiness,
        mut call: impl FnMut(&Socket) -> Result<T>,
    ) -> Result<T> {
        loop {
            tokio::task::coop::consume_budget().await;
            match unless_blocked(call(&self.0)) {
                Some(outcome) => return outcome,
                None => self.until(interest).await,
            }
        }
    }

    fn poll_call<T>(
        &self,
        interest: Readiness,
        context: &mut Context<'_>,
        mut call: impl FnMut(&Socket) -> Result<T>,
    ) -> Poll<io::Result<T>> {
        // A socket that is always ready must not keep the runtime's other tasks from their turn.
        let budget = ready!(tokio::task::coop::poll_proceed(context));
        loop {
            if let Some(outcome) = unless_blocked(call(&self.0)) {
                budget.made_progress();
                return Poll::Ready(Ok(outcome?));
            }
            ready!(self.poll_ready(interest, context));
        }
    }
}

fn unless_blocked<T>(outcome: Result<T>) -> Option<Result<T>> {
    let code = outcome.as_ref().err().map(crate::Error::code);
    (!matches!(code, Some(ErrorCode::SendWouldBlock | ErrorCode::ReceiveWouldBlock))).then_some(outcome)
}

impl AsyncRead for AsyncSocket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll_call(Readiness::READ, context, |socket| {
            // Zeroing all of a large buffer for a few bytes would cost more than the copy.
            let expected = socket.unread().max(1).min(buffer.remaining());
            socket.recv(buffer.initialize_unfilled_to(expected)).map(|len| buffer.advance(len))
        })
    }
}

impl AsyncWrite for AsyncSocket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_call(Readiness::WRITE, context, |socket| socket.send(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// [`Socket::finish`], and then waits until the peer has everything.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.0.finish()?;
        self.poll_call(Readiness::DELIVERED | Readiness::ERROR, context, Socket::wait_delivered)
    }
}
