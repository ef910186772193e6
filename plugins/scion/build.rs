fn main() {
    // The thread for look-ups may still run when the program unloads the library.
    println!("cargo::rustc-cdylib-link-arg=-Wl,-z,nodelete");
}
