//! A policy manager's reply.
#![no_main]

use std::io::Write;
use std::os::unix::net::UnixListener;
use std::sync::LazyLock;

static MANAGER: LazyLock<UnixListener> = LazyLock::new(|| {
    let _ = std::fs::remove_file("manager");
    UnixListener::bind("manager").unwrap()
});

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let manager = &*MANAGER;
    let flow = context.flow(r#"{"policyManager": "manager", "policyTimeout": "5s", "_size": 5}"#);
    assert!(flow.open(c"127.0.0.1"));
    context.run(1);
    let (mut asker, _) = manager.accept().unwrap();
    asker.write_all(data).unwrap();
    asker.shutdown(std::net::Shutdown::Write).unwrap();
    context.run(1);
    // It takes longer than the rest.
    if data.len().is_multiple_of(8) {
        flow.json("explanation");
    }
}));
