//! Bounds the clients that a listener is talking to, so that stuck ones cannot shut others out.

use std::collections::VecDeque;
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep_until};

/// While all places are taken, a client that has had this long must give way to a new one.
const TENURE: Duration = Duration::from_secs(1);

/// A task for each client. Dropping this cuts them all off.
pub(crate) struct Clients {
    places: usize,
    tasks: JoinSet<()>,
    /// Oldest first.
    arrivals: VecDeque<(Instant, AbortHandle)>,
}

impl Clients {
    pub(crate) fn new(places: usize) -> Self {
        Self { places, tasks: JoinSet::new(), arrivals: VecDeque::new() }
    }

    /// Starts `client` as soon as there is a place, or the oldest client may be cut off.
    pub(crate) async fn admit(&mut self, client: impl Future<Output = ()> + Send + 'static) {
        while self.tasks.try_join_next().is_some() {}
        self.arrivals.retain(|(_, task)| !task.is_finished());
        while let Some((arrival, oldest)) = self.arrivals.front()
            && self.arrivals.len() >= self.places
        {
            tokio::select! {
                biased;
                _ = self.tasks.join_next() => self.arrivals.retain(|(_, task)| !task.is_finished()),
                () = sleep_until(*arrival + TENURE) => {
                    oldest.abort();
                    self.arrivals.pop_front();
                }
            }
        }
        self.arrivals.push_back((Instant::now(), self.tasks.spawn(client)));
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
    async fn a_newcomer_takes_a_free_place_at_once_and_the_oldest_one_after_its_tenure() {
        let (mut clients, began) = (Clients::new(2), Instant::now());
        let oldest = admit(&mut clients).await;
        drop(admit(&mut clients).await);
        let younger = admit(&mut clients).await;
        assert_eq!(began.elapsed(), Duration::ZERO);

        let newcomer = admit(&mut clients).await;
        assert_eq!(began.elapsed(), TENURE);
        tokio::time::sleep(10 * TENURE).await;
        assert_eq!([oldest, younger, newcomer].map(|client| client.is_closed()), [true, false, false]);
    }
}
