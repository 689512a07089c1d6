//! Remembers by which frontend and login each flow came in, so that a reload can end those it would not admit.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;

use super::frontend::{Access, Frontend};
use crate::config::User;

/// By every label that an open flow may have. A flow can be many reloads old.
#[derive(Default)]
pub(super) struct AdmittedFlows(HashMap<Arc<str>, Admission>);

struct Admission {
    /// The frontend's own label, so another kind of listener at its address is no successor.
    frontend: Arc<str>,
    user: Option<User>,
}

/// Which flows must end. Workers ask this about every flow, so logins have been checked beforehand.
#[derive(Default)]
pub(super) struct EvictionRules(HashMap<Arc<str>, Rule>);

enum Rule {
    Revoked,
    BySource(Arc<Access>),
}

impl AdmittedFlows {
    /// Notes everyone who may have come in by `frontend`.
    pub(super) fn remember(&mut self, frontend: &Frontend) {
        for user in frontend.access.identities() {
            let admission = Admission { frontend: frontend.label.clone(), user: user.cloned() };
            self.0.insert(frontend.label_for(user), admission);
        }
    }

    /// Checks each admission against the `current` frontends, and forgets those whose flows must all end.
    pub(super) fn eviction_rules<'a>(
        &mut self,
        current: impl Iterator<Item = &'a Arc<Frontend>>,
    ) -> EvictionRules {
        let current: HashMap<_, _> = current.map(|frontend| (&frontend.label, &frontend.access)).collect();
        let mut rules = EvictionRules::default();
        self.0.retain(|label, Admission { frontend, user }| {
            let rule = match current.get(&*frontend) {
                Some(&access) if access.has_user(user.as_ref()) => Rule::BySource(access.clone()),
                // Flows outlive their listener, but not the login that went with it.
                None if user.is_none() => return true,
                _ => Rule::Revoked,
            };
            let stays = !matches!(rule, Rule::Revoked);
            rules.0.insert(label.clone(), rule);
            stays
        });
        rules
    }
}

impl EvictionRules {
    pub(super) fn evicts(&self, label: &str, source: SocketAddr) -> bool {
        self.0.get(label).is_some_and(|rule| match rule {
            Rule::Revoked => true,
            Rule::BySource(access) => !access.sources.admit(source.ip()),
        })
    }
}
