//! What the configuration says about one listening address.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::upstream::{Tables, Upstream};
use crate::config::{Config, ProxyScheme, Sources, User, Users};

pub(super) struct Frontend {
    /// Names its flows in listings and logs, as in `forward 127.0.0.1:15432`.
    pub(super) label: Arc<str>,
    pub(super) access: Arc<Access>,
    pub(super) kind: Kind,
}

/// How a flow's target is found.
pub(super) enum Kind {
    Forward { target: String, upstream: Upstream },
    Proxy { protocol: ProxyScheme, upstream: Upstream },
    Transparent(Routes),
}

impl Frontend {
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
        self.sources.admit(source) && self.has_user(user)
    }

    /// `user` has authenticated already, though perhaps against an earlier file.
    pub(super) fn has_user(&self, user: Option<&User>) -> bool {
        self.users.as_ref().is_none_or(|users| user.is_some_and(|user| users.contains(user)))
    }

    /// Everyone as whom a client can come in.
    pub(super) fn identities(&self) -> Vec<Option<&User>> {
        self.users.as_ref().map_or_else(|| vec![None], |users| users.iter().map(Some).collect())
    }
}

/// The upstream for each destination network, the narrowest first.
pub(super) struct Routes(Vec<(IpNet, Upstream)>);

impl Routes {
    pub(super) fn find(&self, destination: IpAddr) -> Option<&Upstream> {
        self.0.iter().find(|(network, _)| network.contains(&destination)).map(|(_, upstream)| upstream)
    }
}

/// Every frontend of `config` by its address, and what their flows share.
pub(super) fn plan(config: &Config, previous: &Tables) -> (BTreeMap<SocketAddr, Arc<Frontend>>, Tables) {
    let (mut frontends, mut tables) = (BTreeMap::new(), Tables::after(previous));
    let mut add = |listen, kind_name: &str, access, kind| {
        frontends.insert(
            listen,
            Arc::new(Frontend { label: format!("{kind_name} {listen}").into(), access, kind }),
        );
    };
    for forward in &config.forwards {
        let upstream = tables.upstream((forward.ports[0].0, None), &forward.upstream, previous);
        let access = Arc::new(Access { sources: forward.sources.clone(), users: None });
        for (listen, target) in &forward.ports {
            add(
                *listen,
                "forward",
                access.clone(),
                Kind::Forward { target: target.to_string(), upstream: upstream.clone() },
            );
        }
    }
    for proxy in &config.proxies {
        let upstream = tables.upstream((proxy.listen, None), &proxy.upstream, previous);
        let access = Arc::new(Access { sources: proxy.sources.clone(), users: proxy.users.clone() });
        add(proxy.listen, proxy.protocol.name(), access, Kind::Proxy { protocol: proxy.protocol, upstream });
    }
    let mut routes = BTreeMap::<_, Vec<_>>::new();
    for table in &config.transparents {
        let upstream = tables.upstream((table.listen, Some(table.networks[0])), &table.upstream, previous);
        routes
            .entry(table.listen)
            .or_default()
            .extend(table.networks.iter().map(|&network| (network, upstream.clone())));
    }
    for (listen, mut routes) in routes {
        routes.sort_by_key(|(network, _)| Reverse(network.prefix_len()));
        add(listen, "transparent", Arc::default(), Kind::Transparent(Routes(routes)));
    }
    (frontends, tables)
}
