//! What the configuration says about one listening address.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::passage::{Caps, Passage};
use crate::config::{Config, ProxyScheme, Sources, User, Users};

pub(super) struct Entrance {
    /// Names its flows in listings and logs, as in `forward 127.0.0.1:15432`.
    pub(super) label: Arc<str>,
    pub(super) access: Arc<Access>,
    pub(super) kind: Kind,
}

/// How a flow's target is found.
pub(super) enum Kind {
    Forward { target: String, passage: Passage },
    Proxy { protocol: ProxyScheme, passage: Passage },
    Transparent(Routes),
}

impl Entrance {
    pub(super) fn is_transparent(&self) -> bool {
        matches!(self.kind, Kind::Transparent(_))
    }

    /// The label of the flows that `user` opens here.
    pub(super) fn label_for(&self, user: Option<&User>) -> Arc<str> {
        user.map_or_else(|| self.label.clone(), |user| format!("{} {}", self.label, user.name).into())
    }
}

/// Who may come in.
#[derive(Default)]
pub(super) struct Access {
    pub(super) sources: Sources,
    pub(super) users: Option<Users>,
}

impl Access {
    pub(super) fn admits(&self, source: IpAddr, user: Option<&User>) -> bool {
        self.sources.admit(source) && self.knows(user)
    }

    /// `user` has authenticated already, though perhaps against an earlier file.
    pub(super) fn knows(&self, user: Option<&User>) -> bool {
        self.users.as_ref().is_none_or(|users| user.is_some_and(|user| users.contains(user)))
    }

    /// Everyone as whom a client can come in.
    pub(super) fn identities(&self) -> Vec<Option<&User>> {
        self.users.as_ref().map_or_else(|| vec![None], |users| users.iter().map(Some).collect())
    }
}

/// The passage for each destination network, the narrowest first.
pub(super) struct Routes(Vec<(IpNet, Passage)>);

impl Routes {
    pub(super) fn find(&self, destination: IpAddr) -> Option<&Passage> {
        self.0.iter().find(|(network, _)| network.contains(&destination)).map(|(_, passage)| passage)
    }
}

/// Every entrance of `config` by its address, and their caps.
pub(super) fn plan(config: &Config, previous: &Caps) -> (BTreeMap<SocketAddr, Arc<Entrance>>, Caps) {
    let (mut entrances, mut caps) = (BTreeMap::new(), Caps::default());
    let mut add = |listen, word: &str, access, kind| {
        entrances
            .insert(listen, Arc::new(Entrance { label: format!("{word} {listen}").into(), access, kind }));
    };
    for forward in &config.forwards {
        let passage = caps.passage((forward.ports[0].0, None), &forward.carriage, previous);
        let access = Arc::new(Access { sources: forward.sources.clone(), users: None });
        for (listen, target) in &forward.ports {
            add(
                *listen,
                "forward",
                access.clone(),
                Kind::Forward { target: target.to_string(), passage: passage.clone() },
            );
        }
    }
    for proxy in &config.proxies {
        let passage = caps.passage((proxy.listen, None), &proxy.carriage, previous);
        let access = Arc::new(Access { sources: proxy.sources.clone(), users: proxy.users.clone() });
        add(proxy.listen, proxy.protocol.name(), access, Kind::Proxy { protocol: proxy.protocol, passage });
    }
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for table in &config.transparents {
        let passage = caps.passage((table.listen, Some(table.networks[0])), &table.carriage, previous);
        routes
            .entry(table.listen)
            .or_default()
            .extend(table.networks.iter().map(|&network| (network, passage.clone())));
    }
    for (listen, mut routes) in routes {
        routes.sort_by_key(|(network, _)| Reverse(network.prefix_len()));
        add(listen, "transparent", Arc::default(), Kind::Transparent(Routes(routes)));
    }
    (entrances, caps)
}
