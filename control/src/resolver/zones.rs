//! Shares out look-ups by DNS zone, so that a zone whose servers are silent delays only its own names.
//!
//! Where one zone ends and the next begins is not known here. So every domain that a name lies in has a limit, and
//! each level gets half of the one above it. Whichever level is dead, it leaves its parent as much as it takes.

use std::collections::HashMap;
use std::sync::{Arc, Weak};

use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::Asker;

/// One asker's look-ups at a time. Each takes a thread until the system's resolver returns.
const MAX_RUNNING: usize = 128;
/// For each look-up that may run in a zone, this many may run or wait.
const QUEUE_FACTOR: usize = 64;
/// Domains with more labels than this have no limit of their own.
const MAX_DEPTH: usize = 4;

struct Zone {
    running: Arc<Semaphore>,
    queued: Arc<Semaphore>,
}

/// The zones in which something is being looked up.
#[derive(Default)]
pub(super) struct Zones {
    /// By asker, and by labels from the root down.
    zones: HashMap<(Asker, Vec<String>), Weak<Zone>>,
    /// At this size, the entries that have lapsed are removed.
    sweep_at: usize,
}

/// A look-up's place in each of its zones, the narrowest first.
pub(super) struct Place(Vec<(Arc<Zone>, OwnedSemaphorePermit)>);

/// The right to run, until it is dropped.
pub(super) struct Turn {
    _place: Place,
    _running: Vec<OwnedSemaphorePermit>,
}

impl Zones {
    /// `None` if too many wait in one of the zones of `host`.
    pub(super) fn join(&mut self, asker: &Asker, host: &str) -> Option<Place> {
        if self.zones.len() >= self.sweep_at {
            self.zones.retain(|_, zone| zone.strong_count() > 0);
            self.sweep_at = 2 * self.zones.len() + MAX_RUNNING;
        }
        // Names without a dot go to the search domains, which count as a zone with an empty label.
        let (_, parent) = host.trim_end_matches('.').split_once('.').unwrap_or_default();
        let labels: Vec<String> = parent.rsplit('.').take(MAX_DEPTH).map(String::from).collect();
        let mut place = Vec::new();
        for depth in (0..=labels.len()).rev() {
            let zone = self.zone(asker, &labels[..depth]);
            let queued = zone.queued.clone().try_acquire_owned().ok()?;
            place.push((zone, queued));
        }
        Some(Place(place))
    }

    fn zone(&mut self, asker: &Asker, labels: &[String]) -> Arc<Zone> {
        let entry = self.zones.entry((asker.clone(), labels.to_vec())).or_default();
        entry.upgrade().unwrap_or_else(|| {
            let limit = MAX_RUNNING >> labels.len();
            let zone = Arc::new(Zone {
                running: Arc::new(Semaphore::new(limit)),
                queued: Arc::new(Semaphore::new(QUEUE_FACTOR * limit)),
            });
            *entry = Arc::downgrade(&zone);
            zone
        })
    }
}

impl Place {
    /// The narrowest zone comes first, so that a look-up which waits there holds nothing of the wider ones.
    pub(super) async fn turn(self) -> Turn {
        let mut running = Vec::new();
        for (zone, _) in &self.0 {
            running.push(zone.running.clone().acquire_owned().await.expect("it is never closed"));
        }
        Turn { _place: self, _running: running }
    }
}
