//! The library's name, symbols and layouts, against those of the installed package.

use std::collections::BTreeSet;
use std::path::Path;

use longhaul_bench::libudt::{Library, Program};
use longhaul_bench::{PATIENCE, Site};

use crate::support::{NO_ARGUMENTS, OURS, STOCK, STOCK_ARCHIVE, source};

fn inspect(tool: &str, options: &[&str], library: &Library) -> String {
    let file = library.path().unwrap();
    let arguments = options.iter().map(Path::new).chain([file.as_path()]);
    Site::HOST.spawn(tool, arguments).unwrap().finish(PATIENCE).unwrap()
}

/// Mangled names, with the sizes of data objects: programs copy those into themselves when they start.
fn exports(library: &Library) -> BTreeSet<(String, Option<String>)> {
    let table = inspect("nm", &["--dynamic", "--defined-only", "--format=posix"], library);
    let symbols = table.lines().map(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [name, "T" | "W", ..] => (name.to_owned(), None),
        [name, _, _, size] => (name.to_owned(), Some(size.to_owned())),
        _ => panic!("nm printed {line}"),
    });
    // A program that needs one of the standard library's templates has its own instance.
    symbols.filter(|(name, _)| !name.starts_with("_ZNSt")).collect()
}

#[test]
fn the_soname_is_libudts() {
    assert!(inspect("readelf", &["--dynamic"], &OURS).contains("Library soname: [libudt.so.0]"));
}

#[test]
fn the_symbols_are_stocks_and_cpackets() {
    let (ours, stock) = (exports(&OURS), exports(&STOCK));
    assert!(stock.len() > 100, "{stock:?}");
    assert_eq!(stock.difference(&ours).collect::<Vec<_>>(), [] as [&_; 0], "these are missing");
    let strays: Vec<_> = ours.difference(&stock).filter(|(name, _)| !name.contains("7CPacket")).collect();
    assert!(strays.is_empty(), "{strays:?}");
}

#[test]
fn the_shims_classes_are_laid_out_as_the_headers_are() {
    Program::compile_with(&source("layout.cpp"), ["-fno-access-control", "-Wno-invalid-offsetof"]).unwrap();
}

#[test]
fn cpacket_behaves_as_the_one_in_the_static_library() {
    let build = |library: &Path| Program::compile_with(&source("packets.cpp"), [library]).unwrap();
    let stock = build(Path::new(STOCK_ARCHIVE)).spawn(&Site::HOST, NO_ARGUMENTS).unwrap();
    let ours = build(&OURS.path().unwrap()).spawn_on(&OURS, &Site::HOST, NO_ARGUMENTS).unwrap();
    let expected = stock.finish(PATIENCE).unwrap();
    assert_eq!(expected.lines().count(), 12);
    assert_eq!(ours.finish(PATIENCE).unwrap(), expected);
}
