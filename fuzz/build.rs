//! Links the libtaps.so that cargo builds beside the targets.

use std::path::PathBuf;

fn main() {
    let out = PathBuf::from(std::env::var_os("OUT_DIR").unwrap());
    let deps = out.ancestors().nth(3).unwrap().join("deps");
    // It is there already after the first build.
    let _ = std::os::unix::fs::symlink("libtaps.so", deps.join("libtaps.so.0"));
    println!("cargo:rustc-link-search={}", deps.display());
    println!("cargo:rustc-link-arg=-Wl,-rpath,{}", deps.display());
    println!("cargo:rerun-if-changed=build.rs");
}
