//! Gives the shared library its soname.

fn main() {
    println!("cargo:rustc-cdylib-link-arg=-Wl,-soname,libtaps.so.0");
    println!("cargo:rerun-if-changed=build.rs");
}
