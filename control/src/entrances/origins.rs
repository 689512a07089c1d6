//! Remembers by which entrance and login each flow came in, so that a reload can end those it would not admit.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::entrance::{Access, Entrance};
use crate::config::User;

/// By every label that an open flow may have. A flow can be many reloads old.
#[derive(Default)]
pub(super) struct Origins(HashMap<Arc<str>, Origin>);

struct Origin {
    /// The entrance's own label, so another kind of listener at its address is no successor.
    entrance: Arc<str>,
    user: Option<User>,
}

/// Which flows must end. Workers ask this about every flow, so logins have been judged beforehand.
#[derive(Default)]
pub(super) struct Verdicts(HashMap<Arc<str>, Verdict>);

enum Verdict {
    Revoked,
    BySource(Arc<Access>),
}

impl Origins {
    /// Notes everyone who may have come in by `entrance`.
    pub(super) fn remember(&mut self, entrance: &Entrance) {
        for user in entrance.access.identities() {
            let origin = Origin { entrance: entrance.label.clone(), user: user.cloned() };
            self.0.insert(entrance.label_for(user), origin);
        }
    }

    /// Judges each origin by the `current` entrances, and forgets those whose flows must all end.
    pub(super) fn judge<'a>(&mut self, current: impl Iterator<Item = &'a Arc<Entrance>>) -> Verdicts {
        let current: HashMap<_, _> = current.map(|entrance| (&entrance.label, &entrance.access)).collect();
        let mut verdicts = Verdicts::default();
        self.0.retain(|label, Origin { entrance, user }| {
            let verdict = match current.get(&*entrance) {
                Some(&access) if access.knows(user.as_ref()) => Verdict::BySource(access.clone()),
                // Flows outlive their listener, but not the login that went with it.
                None if user.is_none() => return true,
                _ => Verdict::Revoked,
            };
            let stays = !matches!(verdict, Verdict::Revoked);
            verdicts.0.insert(label.clone(), verdict);
            stays
        });
        verdicts
    }
}

impl Verdicts {
    pub(super) fn must_end(&self, label: &str, source: SocketAddr) -> bool {
        self.0.get(label).is_some_and(|verdict| match verdict {
            Verdict::Revoked => true,
            Verdict::BySource(access) => !access.sources.admit(source.ip()),
        })
    }
}
