//! What `longhaul doctor` learns from the datapath. This is not a stable interface.

use std::io::ErrorKind;
use std::sync::Arc;

pub use longhaul_datapath::survey::{
    Channels, Echo, Interface, MAX_XDP_MTU, UDP_BUFFER_BYTES, af_xdp, io_uring, knock,
};
use longhaul_datapath::{Answer, Resolver};

use crate::config::Config;
use crate::gateway::settings;

/// The interface that a gateway with this configuration would use, or why there is none.
pub fn interface(config: &Config) -> Result<Interface, String> {
    longhaul_datapath::survey::interface(&settings(config, Arc::new(NoNames)))
}

/// Only literal addresses bear on the choice of an interface.
struct NoNames;

impl Resolver for NoNames {
    fn resolve(&self, _: Arc<str>, answer: Answer) {
        answer(Err(ErrorKind::Unsupported.into()));
    }
}
