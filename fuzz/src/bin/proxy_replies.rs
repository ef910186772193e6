//! A proxy's replies. The first byte picks the kind of proxy, and the second where the input is cut in two.
#![no_main]

use std::io::Write;
use std::net::TcpListener;
use std::sync::LazyLock;

use taps_fuzz::{MESSAGES, SHARED, reset};

const SCHEMES: [&str; 4] = ["http://", "socks5://", "socks5h://", "socks5h://user:word@"];
static PROXY: LazyLock<TcpListener> =
    LazyLock::new(|| TcpListener::bind("127.0.0.1:1080").unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| SHARED.with(|context| {
    let [scheme, cut, reply @ ..] = data else { return };
    let (proxy, scheme) = (&*PROXY, SCHEMES[usize::from(*scheme) % SCHEMES.len()]);
    let flow = context.flow(&format!("{{transport: 'TCP', proxy: '{scheme}127.0.0.1'}}"));
    assert!(flow.open(c"192.0.2.1"));
    context.run(2);
    let (mut client, _) = proxy.accept().unwrap();
    client.set_nodelay(true).unwrap();
    let (first, second) = reply.split_at(usize::from(*cut).min(reply.len()));
    for part in [first, second] {
        // It fails once the reply has been refused.
        let _ = client.write_all(part);
        context.run(2);
    }
    // Only what follows a good reply reaches the program.
    let read = MESSAGES.take().concat();
    assert!(reply.ends_with(&read));
    if flow.is("established") {
        assert!(reply.starts_with(if scheme == "http://" { b"HTTP/1." } else { &[5] }));
        assert!(read.len() < reply.len());
    } else {
        assert!(read.is_empty());
    }
    reset(client);
}));
