//! Bounds the number and the time of the handshakes at one listener.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

const MAX_AT_ONCE: usize = 512;
const PATIENCE: Duration = Duration::from_secs(10);
/// Clients that connect and say nothing must not keep the others out for long.
const PATIENCE_WHEN_FULL: Duration = Duration::from_secs(1);

pub(super) struct Handshakes {
    places: Arc<Semaphore>,
    is_full: watch::Sender<bool>,
}

impl Handshakes {
    pub(super) fn new() -> Self {
        Self { places: Arc::new(Semaphore::new(MAX_AT_ONCE)), is_full: watch::Sender::new(false) }
    }

    /// Waits for a place, and runs `handshake` in the background until it ends or is out of time.
    pub(super) async fn start(&self, handshake: impl Future<Output = ()> + Send + 'static) {
        if self.places.available_permits() == 0 {
            self.is_full.send_replace(true);
        }
        let place = self.places.clone().acquire_owned().await;
        self.is_full.send_if_modified(std::mem::take);

        let mut is_full = self.is_full.subscribe();
        let crowded_out = async move {
            sleep(PATIENCE_WHEN_FULL).await;
            _ = is_full.wait_for(|&is_full| is_full).await;
        };
        tokio::spawn(async move {
            let _place = place;
            tokio::select! {
                _ = timeout(PATIENCE, handshake) => {}
                () = crowded_out => {}
            }
        });
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;
    use tokio::time::Instant;

    use super::*;

    /// Starts a handshake that never ends by itself. The receiver fails when it is dropped.
    async fn start_silent(handshakes: &Handshakes) -> oneshot::Receiver<()> {
        let (alive, dropped) = oneshot::channel();
        handshakes
            .start(async move {
                let _alive = alive;
                std::future::pending().await
            })
            .await;
        dropped
    }

    #[tokio::test(start_paused = true)]
    async fn silent_clients_make_room_after_a_second_and_otherwise_have_ten() {
        let (handshakes, began) = (Handshakes::new(), Instant::now());
        for _ in 0..MAX_AT_ONCE {
            start_silent(&handshakes).await;
        }
        assert_eq!(began.elapsed(), Duration::ZERO);
        let latecomer = start_silent(&handshakes).await;
        assert_eq!(began.elapsed(), PATIENCE_WHEN_FULL);
        latecomer.await.unwrap_err();
        assert_eq!(began.elapsed(), PATIENCE_WHEN_FULL + PATIENCE);
        assert_eq!(handshakes.places.available_permits(), MAX_AT_ONCE);
    }
}
