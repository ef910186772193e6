//! A peer's bytes, for each built-in framer. How they are cut into pieces must not change the messages.
#![no_main]

use std::io::Write;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};

use taps_fuzz::{Flow, MESSAGES, SHARED, with_kept};

const FRAMERS: [&str; 6] =
    ["'length8'", "'length16'", "'length32'", "'varint'", "'line'", "{delimiter: 'aab'}"];

/// Each on the socket that has its number.
fn listen() -> Vec<Flow<'static>> {
    let listen = |(place, framer)| {
        let properties =
            format!("{{transportAddress: '@{place}', framer: {framer}, recvMsgMaxLen: 300}}");
        let listener = SHARED.with(|context| context.flow(&properties));
        listener.listen(0);
        listener
    };
    FRAMERS.iter().enumerate().map(listen).collect()
}

fn messages(framer: usize, pieces: &[&[u8]]) -> Vec<Vec<u8>> {
    let context = SHARED.with(|context| *context);
    let address = SocketAddr::from_abstract_name(framer.to_string()).unwrap();
    let mut peer = UnixStream::connect_addr(&address).unwrap();
    let settle = || {
        let mut count = usize::MAX;
        while std::mem::replace(&mut count, MESSAGES.with_borrow(Vec::len)) != count {
            context.run(3);
        }
    };
    for piece in pieces {
        // It fails once the framer has refused a message.
        let _ = peer.write_all(piece);
        settle();
    }
    drop(peer);
    settle();
    MESSAGES.take()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| with_kept(u32::MAX, listen, |_| {
    let [framer, size, bytes @ ..] = data else { return true };
    let framer = usize::from(*framer) % FRAMERS.len();
    let pieces: Vec<_> = bytes.chunks((usize::from(*size) + 1).max(bytes.len() / 4)).collect();
    let whole = messages(framer, &[bytes]);
    assert!(whole.iter().all(|message| message.len() <= 300));
    assert_eq!(whole, messages(framer, &pieces));
    true
}));
