//! A ticket store, from which a client then takes a session.
#![no_main]

use std::fs;
use std::net::TcpListener;
use std::os::unix::fs::PermissionsExt;
use std::sync::LazyLock;

static SERVER: LazyLock<TcpListener> =
    LazyLock::new(|| TcpListener::bind(("127.0.0.1", taps_fuzz::PORT)).unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| taps_fuzz::SHARED.with(|context| {
    let server = &*SERVER;
    fs::write("tickets", data).unwrap();
    fs::set_permissions("tickets", fs::Permissions::from_mode(0o600)).unwrap();
    let flow = context.flow(
        "{transport: 'TCP', ticketStore: 'tickets', verification: false, supportedGroup: 'x25519'}",
    );
    assert!(flow.open(c"127.0.0.1"));
    context.run(2);
    let (accepted, _) = server.accept().unwrap();
    assert!(flow.is("establishing"));
    taps_fuzz::reset(accepted);
}));
