//! All that the `longhaul` binary needs beside the sockets. **None of it is a stable interface.**

pub use crate::gateway::Gateway;

/// The JSON documents of the local API.
pub mod api {
    pub use crate::api::{Class, ClassUse, Flow, Peer, Reload, Session, Status};
    pub use crate::http1::Problem;
}

/// The configuration file.
pub mod config {
    pub use crate::config::{Config, Datapath, Host, HostPort, Peer, Target};
}

/// The keys that identify gateways.
pub mod keys {
    pub use crate::keys::{PrivateKey, PublicKey};
}

/// What `longhaul doctor` learns from the datapath.
pub mod probe {
    pub use longhaul_datapath::probe::{
        Driver, Interface, MAX_XDP_MTU, Nic, Obstacle, Reachability, ReactorKind, UDP_BUFFER_BYTES, af_xdp,
        reach, reactor, shell_word,
    };

    /// The devices that a gateway with this configuration would use, or why there is none.
    pub fn interfaces(config: &crate::config::Config) -> Result<Vec<Interface>, String> {
        longhaul_datapath::probe::interfaces(&crate::gateway::settings(config))
    }
}
