//! Debian's GridFTP, which loads libudt with its UDT driver and waits in `select`.

use std::sync::LazyLock;

use longhaul_bench::PATIENCE;
use longhaul_bench::gridftp::{End, GridFtp};
use longhaul_bench::libudt::Library;

use crate::support::{emulated_lab, in_every_pairing};

static GRIDFTP: LazyLock<GridFtp> = LazyLock::new(|| GridFtp::new(2_000_000).unwrap());

in_every_pairing!(a_file_crosses_a_lossy_path);
fn a_file_crosses_a_lossy_path(client: &Library, server: &Library) {
    let [client, server] = [client, server].map(|library| End { library, environment: &[] });
    GRIDFTP.upload(&emulated_lab(0.01), client, server, PATIENCE).unwrap();
}
