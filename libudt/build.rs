//! Compiles the C++ shim, and has the linker give the library libudt's name and symbols.

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, str};

const SONAME: &str = "libudt.so.0";

fn main() {
    println!("cargo::rerun-if-changed=shim");
    cc::Build::new()
        .cpp(true)
        .std("c++17")
        .files(["calls", "controller", "exception", "packet"].map(|name| format!("shim/{name}.cpp")))
        .link_lib_modifier("+whole-archive")
        .compile("shim");

    // rustc's version script hides whatever Rust has not defined. LLD merges a second one; GNU ld refuses.
    if let Some(directory) = bundled_lld() {
        println!("cargo::rustc-cdylib-link-arg=-B{}", directory.display());
    }
    println!("cargo::rustc-cdylib-link-arg=-fuse-ld=lld");
    let exports = Path::new(&variable("CARGO_MANIFEST_DIR")).join("shim/exports.map");
    println!("cargo::rustc-cdylib-link-arg=-Wl,--version-script={}", exports.display());
    // Worker threads may outlive a dlclose, so the library stays mapped.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-soname,{SONAME},-z,nodelete");

    // Programs look for the soname. Without it, LD_LIBRARY_PATH=target/release would silently load stock.
    if variable("PROFILE") == "release"
        && let Some(artifacts) = Path::new(&variable("OUT_DIR")).ancestors().nth(3)
        && !artifacts.join(SONAME).is_symlink()
        && let Err(error) = symlink("libudt.so", artifacts.join(SONAME))
    {
        println!("cargo::warning=cannot link {SONAME} to libudt.so in {}: {error}", artifacts.display());
    }
}

/// Where rustup's toolchains keep their LLD. A distribution's Rust uses the system's.
fn bundled_lld() -> Option<PathBuf> {
    let sysroot = Command::new(variable("RUSTC")).args(["--print", "sysroot"]).output().ok()?.stdout;
    let tools = Path::new(str::from_utf8(&sysroot).ok()?.trim()).join("lib/rustlib").join(variable("HOST"));
    Some(tools.join("bin/gcc-ld")).filter(|directory| directory.exists())
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|_| panic!("Cargo sets {name}"))
}
