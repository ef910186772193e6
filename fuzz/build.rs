//! Links the libtaps.so with coverage counters that scripts/fuzz has built.

fn main() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/../build/fuzz/lib");
    println!("cargo:rustc-link-search={folder}");
    println!("cargo:rustc-link-arg=-Wl,-rpath,{folder}");
    println!("cargo:rerun-if-changed=build.rs");
}
