//! What a load balancer sends first. The first byte says where the input is cut in two.
#![no_main]

use std::io::Write;
use std::net::TcpStream;
use std::sync::Once;

use taps_fuzz::{MESSAGES, PORT, SHARED, reset};

static LISTENING: Once = Once::new();

libfuzzer_sys::fuzz_target!(|data: &[u8]| SHARED.with(|context| {
    let [cut, sent @ ..] = data else { return };
    LISTENING.call_once(|| {
        let listener = context.flow("{transport: 'TCP', proxyProtocol: true}");
        listener.listen(PORT);
        std::mem::forget(listener);
    });
    let mut balancer = TcpStream::connect(("127.0.0.1", PORT)).unwrap();
    balancer.set_nodelay(true).unwrap();
    let (first, second) = sent.split_at(usize::from(*cut).min(sent.len()));
    for part in [first, second] {
        // It fails once the header has been refused.
        let _ = balancer.write_all(part);
        context.run(2);
    }
    reset(balancer);
    context.run(2);
    // Only what follows a header reaches the program.
    let read = MESSAGES.take().concat();
    let has_header = sent.starts_with(b"PROXY ") || sent.starts_with(b"\r\n\r\n\0\r\nQUIT\n");
    assert!(read.is_empty() || has_header && read.len() < sent.len() && sent.ends_with(&read));
}));
