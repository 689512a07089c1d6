//! Each top-level module imports only those that lib.rs lists before it.

use std::fs;
use std::path::Path;

fn sources(path: &Path) -> String {
    match fs::read_dir(path) {
        Ok(entries) => entries.map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => fs::read_to_string(path.with_extension("rs")).unwrap(),
    }
}

#[test]
fn modules_import_only_from_below() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let lib = sources(&root.join("lib"));
    let modules: Vec<_> = lib
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    assert!(modules.len() > 10);
    for (rank, module) in modules.iter().enumerate() {
        for path in sources(&root.join(module)).split("crate::").skip(1) {
            let imported = path
                .split(|character: char| !character.is_alphanumeric() && character != '_')
                .next()
                .unwrap();
            assert!(
                modules[..=rank].contains(&imported),
                "{module} uses crate::{}",
                path.lines().next().unwrap()
            );
        }
    }
}
