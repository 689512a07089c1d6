//! A worker's copy of the next hops that it uses. The watcher keeps it current.

use std::cell::Cell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;

use longhaul_proto::Path;

use crate::ip::Hop;
use crate::watcher::Subscriber;

/// Unused entries are kept up to about this number, so that the next flow starts on AF_XDP at once.
const KEPT: usize = 256;

/// `None` while AF_XDP cannot serve the path: the neighbour is unresolved, or the route leaves elsewhere.
pub(super) type SharedHop = Rc<Cell<Option<Hop>>>;

/// What routing looks at.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Ends {
    pub(crate) local: IpAddr,
    pub(crate) remote: IpAddr,
}

impl Ends {
    pub(super) fn of(path: &Path) -> Self {
        Self { local: path.local.ip(), remote: path.remote.ip() }
    }
}

pub(crate) struct Hops {
    table: HashMap<Ends, SharedHop>,
    sweep_at: usize,
    watcher: Subscriber,
}

impl Hops {
    pub(crate) fn new(watcher: Subscriber) -> Self {
        Self { table: HashMap::new(), sweep_at: KEPT, watcher }
    }

    pub(super) fn known(&self, ends: Ends) -> Option<SharedHop> {
        self.table.get(&ends).cloned()
    }

    pub(super) fn follow(&mut self, ends: Ends) -> SharedHop {
        if self.table.len() >= self.sweep_at {
            self.table
                .extract_if(|_, hop| Rc::strong_count(hop) == 1)
                .for_each(|(ends, _)| self.watcher.forget(ends));
            self.sweep_at = KEPT + 2 * self.table.len();
        }
        let hop = self.table.entry(ends).or_insert_with(|| {
            self.watcher.follow(ends);
            SharedHop::default()
        });
        hop.clone()
    }

    pub(super) fn set(&self, ends: Ends, hop: Option<Hop>) {
        if let Some(shared) = self.table.get(&ends) {
            shared.set(hop);
        }
    }
}
