//! A peer's lines and SDP descriptions, parted by form feeds.
#![no_main]

use taps_fuzz::{Flow, SHARED, with_kept};

fn begin() -> Flow<'static> {
    let flow = SHARED.with(|context| context.flow("{transport: 'WebRTC', local_ips: '127.0.0.1'}"));
    flow.rendezvous();
    flow
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| with_kept(50, begin, |flow| {
    let mut is_described = false;
    for text in data.split(|&byte| byte == 0x0c).take(8) {
        is_described |= flow.add_remote(text) && text.starts_with(b"v=");
        SHARED.with(|context| context.run(1));
    }
    // Nothing from the peer may make a line of its own in the answer.
    if is_described && let Some(answer) = flow.text("webrtc.localDescription") {
        assert_eq!(answer.matches("\na=fingerprint:").count(), 1);
        assert_eq!(answer.matches('\n').count(), answer.matches("\r\n").count());
    }
    !is_described && flow.is("establishing")
}));
