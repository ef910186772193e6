//! A peer's bytes, for each built-in framer. How they are cut into pieces must not change the messages.
#![no_main]

use std::io::Write;
use std::os::unix::net::UnixStream;

use taps_fuzz::{Context, MESSAGES, SHARED};

const FRAMERS: [&str; 6] =
    ["'length8'", "'length16'", "'length32'", "'varint'", "'line'", "{delimiter: 'aab'}"];

fn messages(context: &Context, framer: &str, pieces: &[&[u8]]) -> Vec<Vec<u8>> {
    let listener = context
        .flow(&format!("{{transportAddress: 'socket', framer: {framer}, recvMsgMaxLen: 300}}"));
    listener.listen(0);
    let mut peer = UnixStream::connect("socket").unwrap();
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

libfuzzer_sys::fuzz_target!(|data: &[u8]| SHARED.with(|context| {
    let [framer, size, bytes @ ..] = data else { return };
    let framer = FRAMERS[usize::from(*framer) % FRAMERS.len()];
    let pieces: Vec<_> = bytes.chunks((usize::from(*size) + 1).max(bytes.len() / 16)).collect();
    let whole = messages(context, framer, &[bytes]);
    assert!(whole.iter().all(|message| message.len() <= 300));
    assert_eq!(whole, messages(context, framer, &pieces));
}));
