//! include/taps.h is what cbindgen makes of src/ffi.

use std::path::Path;
use std::{env, fs};

#[test]
fn the_header_is_current() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let config = cbindgen::Config::from_file(root.join("cbindgen.toml")).unwrap();
    let bindings = cbindgen::Builder::new()
        .with_config(config)
        .with_src(root.join("src/ffi/mod.rs"))
        .generate()
        .unwrap();
    let mut wanted = Vec::new();
    bindings.write(&mut wanted);
    let path = root.join("include/taps.h");
    if env::var_os("TAPS_GENERATE").is_some() {
        fs::write(path, wanted).unwrap();
    } else {
        assert!(fs::read(path).unwrap() == wanted, "include/taps.h is stale; run scripts/generate");
    }
}
