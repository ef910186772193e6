//! Gives the shared library its soname, and keeps the environment from a set-uid program.

fn main() {
    println!("cargo:rustc-cdylib-link-arg=-Wl,-soname,libtaps.so.0");
    // BoringSSL, AWS-LC and c-ares call plain getenv. src/sys/mod.rs has what they get in its place.
    println!("cargo:rustc-cdylib-link-arg=-Wl,--wrap=getenv");
    // dlclose leaves it loaded: its dependencies have threads run their code as they exit.
    println!("cargo:rustc-cdylib-link-arg=-Wl,-z,nodelete");
    println!("cargo:rerun-if-changed=build.rs");
}
