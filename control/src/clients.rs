//! Bounds the clients that a listener is talking to, so that stuck ones cannot shut others out.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

/// While all slots are taken, a client that has had this long must give way to a new one.
const GRACE_PERIOD: Duration = Duration::from_secs(1);

/// A task for each client. Dropping this cuts them all off.
pub(crate) struct Clients {
    capacity: usize,
    tasks: JoinSet<()>,
    /// Oldest first.
    running: VecDeque<(Instant, AbortHandle)>,
}

impl Clients {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { capacity, tasks: JoinSet::new(), running: VecDeque::new() }
    }

    /// Starts `client` as soon as there is a free slot, or the oldest client may be cut off.
    pub(crate) async fn admit(&mut self, client: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.running.retain(|(_, task)| !task.is_finished());
        while let Some((started, oldest)) = self.running.front()
            && self.running.len() >= self.capacity
        {
            tokio::select! {
                biased;
                _ = self.tasks.join_next() => self.running.retain(|(_, task)| !task.is_finished()),
                () = sleep_until(*started + GRACE_PERIOD) => {
                    oldest.abort();
                    self.running.pop_front();
                }
            }
        }
        self.running.push_back((Instant::now(), self.tasks.spawn(client)));
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

    use super::*;

    /// Admits a client that stays until the result is dropped. The result is closed if it is cut off.
    async fn admit(clients: &mut Clients) -> oneshot::Sender<()> {
        let (handle, dropped) = oneshot::channel();
        clients.admit(async { _ = dropped.await }).await;
        handle
    }

    #[tokio::test(start_paused = true)]
    async fn a_new_client_takes_a_free_slot_at_once_and_the_oldest_one_after_its_grace_period() {
        let (mut clients, began) = (Clients::new(2), Instant::now());
        let oldest = admit(&mut clients).await;
        drop(admit(&mut clients).await);
        let younger = admit(&mut clients).await;
        assert_eq!(began.elapsed(), Duration::ZERO);

        let newest = admit(&mut clients).await;
        assert_eq!(began.elapsed(), GRACE_PERIOD);
        tokio::time::sleep(10 * GRACE_PERIOD).await;
        assert_eq!([oldest, younger, newest].map(|client| client.is_closed()), [true, false, false]);
    }
}
