//! Bounds the memory that long answers hold while their clients do not read.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;

use super::backend::unavailable;
use crate::http1::Response;

const SLOTS: usize = 4;
const WAIT_TIMEOUT: Duration = Duration::from_secs(20);

/// The answers of one kind that may exist at a time.
pub(super) struct Slots(Arc<Semaphore>);

/// The right to make an answer, and to hold it until it is sent. It is free once every clone has gone.
#[derive(Clone)]
pub(super) struct Slot(Arc<OwnedSemaphorePermit>);

impl Slots {
    pub(super) fn new() -> Self {
        Self(Arc::new(Semaphore::new(SLOTS)))
    }

    pub(super) async fn take(&self) -> Result<Slot, Response> {
        let permit = timeout(WAIT_TIMEOUT, self.0.clone().acquire_owned()).await.ok().and_then(Result::ok);
        permit
            .map(Arc::new)
            .map(Slot)
            .ok_or_else(|| unavailable("too many clients ask for this at once; try again later"))
    }
}

impl Slot {
    /// Whether another client would have to wait.
    pub(super) fn is_wanted(&self) -> bool {
        self.0.semaphore().available_permits() == 0
    }
}
