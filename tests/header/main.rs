//! include/taps.h is what cbindgen makes of src/ffi. docs/reference.md and the man pages are made from that.

mod items;
mod man;
mod reference;

use std::path::Path;
use std::{env, fs};

fn check(file: &str, wanted: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if env::var_os("TAPS_GENERATE").is_some() {
        fs::write(path, wanted).unwrap();
    } else {
        assert!(
            fs::read_to_string(path).unwrap() == wanted,
            "{file} is stale; run scripts/generate"
        );
    }
}

#[test]
fn the_header_is_current_with_its_reference() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(root.join("src/ffi/mod.rs"))
        .generate()
        .unwrap();
    let mut wanted = Vec::new();
    bindings.write(&mut wanted);
    let header = String::from_utf8(wanted).unwrap();
    check("include/taps.h", &header);
    let items = items::items(&header);
    check("docs/reference.md", &reference::page(&items));
    for (path, page) in man::pages(&header, &items) {
        check(&format!("docs/man/{path}"), &page);
    }
}
