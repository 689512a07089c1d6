//! Longhaul's control plane: configuration, keys, peers and the local API.
