//! The two libraries, and the programs that are written for these tests.

use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::time::Duration;

use longhaul_bench::libudt::Library;
use longhaul_bench::{Conditions, Lab, Rate};

pub(crate) static OURS: LazyLock<Library> = LazyLock::new(|| Library::drop_in().unwrap());
pub(crate) static STOCK: Library = Library::Stock;

/// Debian's shared library hides `CPacket`'s functions, so programs that call them need this too.
pub(crate) const STOCK_ARCHIVE: &str = "-l:libudt.a";

pub(crate) const NO_ARGUMENTS: [&str; 0] = [];

pub(crate) fn source(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/programs").join(name)
}

pub(crate) fn emulated_lab(loss: f64) -> Lab {
    let path = Conditions::wan(Rate::mbit(100), Duration::from_millis(4));
    Lab::builder().link(path.with_loss(loss)).build().unwrap()
}

/// Makes three tests of a function that takes the client's library and the server's.
macro_rules! in_every_pairing {
    ($test:ident) => {
        mod $test {
            use longhaul_bench::require_root;
            use $crate::support::{OURS, STOCK};

            #[test]
            fn ours_to_ours() {
                require_root!();
                super::$test(&OURS, &OURS);
            }

            #[test]
            fn ours_to_stock() {
                require_root!();
                super::$test(&OURS, &STOCK);
            }

            #[test]
            fn stock_to_ours() {
                require_root!();
                super::$test(&STOCK, &OURS);
            }
        }
    };
}
pub(crate) use in_every_pairing;
