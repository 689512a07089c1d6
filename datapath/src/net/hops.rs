//! A worker's copy of the next hops that it uses. The monitor keeps it current.

use std::cell::Cell;
use std::collections::HashMap;
use std::net::IpAddr;
use std::rc::Rc;

use longhaul_proto::Path;

use super::ip::Hop;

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

#[derive(Clone, Copy, Debug)]
pub(crate) enum HopChange {
    Needed(Ends),
    Unused(Ends),
}

#[derive(Default)]
pub(super) struct Hops {
    table: HashMap<Ends, SharedHop>,
    sweep_at: usize,
    changes: Vec<HopChange>,
}

impl Hops {
    pub(super) fn changes(&mut self) -> impl Iterator<Item = HopChange> {
        self.changes.drain(..)
    }

    pub(super) fn known(&self, ends: Ends) -> Option<SharedHop> {
        self.table.get(&ends).cloned()
    }

    pub(super) fn follow(&mut self, ends: Ends) -> SharedHop {
        if self.table.len() >= self.sweep_at {
            let unused = self.table.extract_if(|_, hop| Rc::get_mut(hop).is_some());
            self.changes.extend(unused.map(|(ends, _)| HopChange::Unused(ends)));
            self.sweep_at = KEPT + 2 * self.table.len();
        }
        let hop = self.table.entry(ends).or_insert_with(|| {
            self.changes.push(HopChange::Needed(ends));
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
