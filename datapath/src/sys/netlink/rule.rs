//! The routing rules that look at more than a packet's addresses.

use std::io;

use netlink_packet_route::RouteNetlinkMessage::{GetRule, NewRule};
use netlink_packet_route::route::RouteAttribute;
use netlink_packet_route::rule::{RuleAttribute, RuleMessage};

use super::Netlink;

/// A mark and ports that make a packet match a rule.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Selectors(pub(super) Vec<RouteAttribute>);

impl Netlink {
    /// Those of each rule that has any.
    pub(crate) fn selectors(&mut self) -> io::Result<Vec<Selectors>> {
        let selector = |attribute| match attribute {
            RuleAttribute::FwMark(mark) => Some(RouteAttribute::Mark(mark)),
            RuleAttribute::SourcePortRange(ports) => Some(RouteAttribute::Sport(ports.start)),
            RuleAttribute::DestinationPortRange(ports) => Some(RouteAttribute::Dport(ports.start)),
            _ => None,
        };
        let rules = match self.dump(&GetRule(RuleMessage::default())) {
            Err(error) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => Vec::new(),
            rules => rules?,
        };
        let selectors = rules.into_iter().filter_map(|reply| match reply {
            NewRule(rule) => Some(Selectors(rule.attributes.into_iter().filter_map(selector).collect())),
            _ => None,
        });
        Ok(selectors.filter(|selectors| !selectors.0.is_empty()).collect())
    }
}
