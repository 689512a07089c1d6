//! Compiles the XDP program to BPF with clang.

use std::env;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

const SOURCE: &str = "src/steer.c";
const HEADERS: [&str; 2] = ["src/lengths.h", "src/screen.h"];
const PACKAGES: &str = "on Debian or Ubuntu: apt-get install clang libbpf-dev linux-libc-dev";

fn main() -> ExitCode {
    for file in HEADERS.into_iter().chain([SOURCE]) {
        println!("cargo::rerun-if-changed={file}");
    }
    println!("cargo::rerun-if-env-changed=CLANG");
    match compile() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("{message}");
            ExitCode::FAILURE
        }
    }
}

fn compile() -> Result<(), String> {
    let clang = env::var("CLANG").unwrap_or_else(|_| "clang".into());
    let object = PathBuf::from(env::var_os("OUT_DIR").expect("set by cargo")).join("steer.o");
    let big_endian = env::var("CARGO_CFG_TARGET_ENDIAN").is_ok_and(|endian| endian == "big");

    let mut command = Command::new(&clang);
    command.args(["-target", if big_endian { "bpfeb" } else { "bpfel" }]);
    // -g emits the BTF that describes the maps.
    command.args(["-O2", "-g", "-Wall", "-Wextra", "-c", SOURCE, "-o"]).arg(object);
    if let Some(folder) = multiarch_includes(&clang) {
        command.arg("-idirafter").arg(folder);
    }

    let output = command.output().map_err(|error| {
        format!("cannot run `{clang}` ({error}): install clang ({PACKAGES}), or set CLANG to its path")
    })?;
    let diagnostics = String::from_utf8_lossy(&output.stderr);
    if !output.status.success() {
        return Err(format!(
            "{diagnostics}\n`{clang}` cannot compile {SOURCE}: it needs the BPF target and the headers of \
             libbpf and Linux ({PACKAGES})"
        ));
    }
    diagnostics.lines().for_each(|line| println!("cargo::warning={line}"));
    Ok(())
}

/// Debian keeps `asm/types.h` in a folder per architecture, which the BPF target does not search.
fn multiarch_includes(clang: &str) -> Option<PathBuf> {
    let reported = Command::new(clang).arg("-print-multiarch").output().ok()?.stdout;
    // Recent versions of clang no longer know that option.
    let usual = format!("{}-linux-gnu", env::consts::ARCH);
    [String::from_utf8_lossy(&reported).trim(), &usual]
        .into_iter()
        .map(|triple| PathBuf::from("/usr/include").join(triple))
        .find(|folder| folder.join("asm").is_dir())
}
